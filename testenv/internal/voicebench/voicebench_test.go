package voicebench

import (
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
)

// Bench fails unless ces and tshark find what was generated.
func TestBench(t *testing.T) {
	bedtest.Need(t, "tshark")
	var out strings.Builder
	bedtest.Check(t, Bench(t.Context(), &out, Options{CES: bedtest.CES(t), Megabytes: 5, Lines: 5}))
	bedtest.Contains(t, out.String(), "5 MB", "times tshark's", "Growth")
}
