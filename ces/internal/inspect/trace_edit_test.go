package inspect

import (
	"strings"
	"testing"
)

func TestDifferenceLeavesOutPasswords(t *testing.T) {
	for _, c := range [][4]string{
		{"10.1.0.120:5060", "198.18.0.1:5060", "10.1.0.120:5060", "198.18.0.1:5060"},
		{"<sip:al:secret@10.1.0.1;pin=secret>", "<sip:al:secret@192.0.2.1;pin=secret>", "10.1.0.1", "192.0.2.1"},
		{"a <SIP:al:secret@h> a", "b <SIP:al:secret@h> b", "a <SIP:al:***@h> a", "b <SIP:al:***@h> b"},
		{"", ";rport", "", ";rport"},
		{"\x1b[2J\u202e", "x", `\x1b[2J\xe2\x80\xae`, "x"},
	} {
		before, after := difference(c[0], c[1])
		if got, want := [2]string{before, after}, [2]string(c[2:]); got != want {
			t.Errorf("%s: got %q, want %q", c[0], got, want)
		}
	}
}

func FuzzDifference(f *testing.F) {
	f.Add("<sip:al:pw@10.1.0.1;x>", "<sip:al:pw@192.0.2.1;x>")
	f.Add("a b\x1b", "a b")
	f.Fuzz(func(t *testing.T, a, b string) {
		before, after := difference(a, b)
		if text := before + after; len(text) > 2100 || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
			t.Errorf("got %q and %q", before, after)
		}
	})
}
