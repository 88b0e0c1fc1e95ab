// Package terminal writes text for a person at a terminal.
package terminal

import (
	"cmp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Quote quotes text only if a terminal might act on it.
func Quote(text string) string {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

// Cell is Quote for a table, where a dash stands for no text.
func Cell(text string) string { return cmp.Or(Quote(text), "-") }

// Scrub replaces whatever a terminal might act on, and keeps the lines and tabs.
func Scrub(text string) string {
	return strings.Map(func(r rune) rune {
		if r == '\t' || r == '\n' || unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}
