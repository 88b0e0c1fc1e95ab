// Package words says what a search on the web page matches, so that it is the same in every table.
package words

import (
	"bytes"
	"slices"
	"strings"
)

// A Query is the words of a search, in lower case.
type Query [][]byte

// Parse splits the text of a search at its spaces.
func Parse(text string) Query { return bytes.Fields([]byte(strings.ToLower(text))) }

// Matches reports whether a row, which is in lower case, has every word.
func (q Query) Matches(row []byte) bool {
	return !slices.ContainsFunc(q, func(w []byte) bool { return !has(row, w) })
}

// MatchesAny reports whether it has at least one.
func (q Query) MatchesAny(row []byte) bool {
	return slices.ContainsFunc(q, func(w []byte) bool { return has(row, w) })
}

func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isInName(c byte) bool { return isDigit(c) || 'a' <= c && c <= 'z' || c == '-' }

// has finds a word that starts where a name or a number does, and ends within no number.
// So hosta is not in old-hosta, nor 10.1.0.12 in 10.1.0.120.
func has(row, word []byte) bool {
	for from := 0; ; {
		at := bytes.Index(row[from:], word)
		if at < 0 {
			return false
		}
		start, end := from+at, from+at+len(word)
		cutsName := start > 0 && isInName(row[start-1]) && isInName(word[0])
		cutsNumber := end < len(row) && isDigit(row[end]) && isDigit(row[end-1])
		if !cutsName && !cutsNumber {
			return true
		}
		from = start + 1
	}
}
