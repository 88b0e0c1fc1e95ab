package scale

import (
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
)

// The figures are not checked here; that the whole load arrives is.
func TestASmallRun(t *testing.T) {
	bedtest.Need(t, "ip")
	var out strings.Builder
	bedtest.Check(t, Run(t.Context(), &out, Options{CES: bedtest.CES(t), Flows: 10000, Rounds: 1}))
	bedtest.Contains(t, out.String(), "A new flow", "A packet", "10040 flows, 1001 hosts, 1001 bindings and 20 calls")
}
