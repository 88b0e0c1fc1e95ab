package cetp

import "strings"

const (
	maxLabel = 63
	maxName  = 253
	maxText  = 200
)

// isLabel reports whether s is one DNS label in lower case. Names from peers
// end up in DNS answers, SIP messages and logs, so nothing exotic passes.
func isLabel(s string) bool {
	return s != "" && len(s) <= maxLabel && !strings.ContainsFunc(s, func(c rune) bool {
		return (c < 'a' || c > 'z') && (c < '0' || c > '9') && c != '-' && c != '_'
	})
}

// isName reports whether s is one or more labels, with no final dot.
func isName(s string) bool {
	for label := range strings.SplitSeq(s, ".") {
		if !isLabel(label) {
			return false
		}
	}
	return len(s) <= maxName
}

// printable cuts s to maxText bytes and replaces all but printable ASCII.
func printable(s string) string {
	b := []byte(s[:min(len(s), maxText)])
	for i, c := range b {
		if c < ' ' || c > '~' {
			b[i] = '?'
		}
	}
	return string(b)
}
