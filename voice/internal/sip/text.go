package sip

import "strings"

// headers visits each header, with its continuation lines, and returns what
// follows the empty line. A line that is cut off is left out.
func headers(text string, visit func(name, value string)) (body string) {
	for strings.Contains(text, "\n") {
		line, rest := cutLine(text)
		if line == "" {
			return rest
		}
		for rest != "" && (rest[0] == ' ' || rest[0] == '\t') {
			_, rest = cutLine(rest)
			line = text[:len(text)-len(rest)]
		}
		if name, value, ok := strings.Cut(line, ":"); ok {
			visit(strings.TrimSpace(name), strings.TrimSpace(value))
		}
		text = rest
	}
	return ""
}

func cutLine(text string) (line, rest string) {
	line, rest, _ = strings.Cut(text, "\n")
	return strings.TrimSuffix(line, "\r"), rest
}

func cutWord(text string) (word, rest string) {
	word = cutAny(text, " \t\r\n")
	return word, strings.TrimSpace(text[len(word):])
}

// cutAny returns text up to the first of chars.
func cutAny(text, chars string) string {
	if i := strings.IndexAny(text, chars); i >= 0 {
		return text[:i]
	}
	return text
}

// cutQuoted undoes the quoted string that text starts with. If that is not
// closed, there is none.
func cutQuoted(text string) (inner, rest string) {
	var b strings.Builder
	for i := 1; i < len(text); i++ {
		if text[i] == '"' {
			return b.String(), text[i+1:]
		}
		if text[i] == '\\' && i+1 < len(text) {
			i++
		}
		b.WriteByte(text[i])
	}
	return "", text[1:]
}

func beforeParams(value string) string { return strings.TrimSpace(cutAny(value, ";")) }

// param finds ";name" or ";name=value".
func param(text, name string) (value string, ok bool) {
	_, params, _ := strings.Cut(text, ";")
	for p := range strings.SplitSeq(params, ";") {
		if key, value, _ := strings.Cut(p, "="); is(strings.TrimSpace(key), name) {
			return strings.Trim(value, " \t\r\n\""), true
		}
	}
	return "", false
}

// is compares without regard to case. The lengths settle most comparisons.
func is(s, ascii string) bool { return len(s) == len(ascii) && strings.EqualFold(s, ascii) }

func isUpper(c byte) bool { return 'A' <= c && c <= 'Z' }
