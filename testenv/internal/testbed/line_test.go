package testbed_test

import (
	"regexp"
	"strconv"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestLine(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "ping")
	topo := unplugged().Keep("hosta", "hostc")
	topo.AddLine("hosta", "eth0")
	bed := bedtest.Wire(t, topo)
	line := bed.Line("hosta", "eth0")
	ping := func() string {
		out, _ := bed.Host("hosta").Run(t.Context(), "ping", "-c", "12", "-i", "0.02", "-W", "0.2", "10.1.0.121")
		return out
	}

	line.Out.Set(testbed.Fault{Every: 4})
	line.In.Set(testbed.Fault{Delay: 30 * time.Millisecond})
	out := ping()
	times := regexp.MustCompile(`time=(\d+)`).FindAllStringSubmatch(out, -1)
	if picked, lost := line.Out.Counts(); picked != 12 || lost != 3 || len(times) == 0 || len(times) > 9 {
		t.Errorf("lost %d of %d:\n%s", lost, picked, out)
	}
	for _, m := range times {
		if ms, _ := strconv.Atoi(m[1]); ms < 30 {
			t.Errorf("a reply took %d ms", ms)
		}
	}

	line.Set(testbed.Fault{Cut: true})
	bedtest.Contains(t, ping(), " 0 received")
	line.Set(testbed.Fault{Loss: 1, Only: func(p []byte) bool { return p[9] != 1 }})
	bedtest.Contains(t, ping(), " 12 received")
}
