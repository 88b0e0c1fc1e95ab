package site

import (
	"strings"
	"testing"
)

func FuzzLabel(f *testing.F) {
	for _, label := range []string{"id-0000002a", "ip-198-51-100-1", "tcp-8080", "ssh"} {
		f.Add(label)
	}
	f.Fuzz(func(t *testing.T, label string) {
		if id, ok := ParseIDLabel(label); ok && !strings.EqualFold(IDName(id, "z"), label+".z") {
			t.Errorf("read as %v", id)
		}
		if a, ok := ParseIPLabel(label); ok && IPName(a, "z") != label+".z" {
			t.Errorf("read as %v", a)
		}
		if s, ok := parseServiceLabel(label); ok && (s.Ports.First == 0 || s.Ports.First != s.Ports.Last) {
			t.Errorf("read as %v", s)
		}
	})
}
