package scale

import (
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
)

// The figures are not checked here; that the whole load arrives is.
func TestASmallRun(t *testing.T) {
	bedtest.Need(t, "ip")
	var out strings.Builder
	bedtest.Check(t, Run(t.Context(), &out, Options{CES: bedtest.CES(t), Flows: 10000, Rounds: 1}))
	bedtest.Contains(t, out.String(), "A new flow", "A packet", "10040 flows, 1001 hosts, 1001 bindings and 20 calls")
}

func TestEveryProbeIsAnsweredThroughEachEvent(t *testing.T) {
	bedtest.Need(t, "ip")
	var out strings.Builder
	bedtest.Check(t, Waits(t.Context(), &out, WaitOptions{CES: bedtest.CES(t), Flows: 10000, Watch: 200 * time.Millisecond}))
	bedtest.Contains(t, out.String(), "ces flows", "a reload", "an MTU change", "an uplink failover")
}
