// Package bedtest gives tests a testbed that is removed when they end, and
// whose logs are shown when they fail.
package bedtest

import (
	"os"
	"os/exec"
	"testing"

	"customeredge/testenv/internal/testbed"
)

// logLines is how much of each log a failed test shows.
const logLines = 40

// Start brings up a topology with its gateways and resolver running.
func Start(t testing.TB, topo *testbed.Topology) *testbed.Bed {
	t.Helper()
	Need(t, "unbound")
	bed := Wire(t, topo)
	if err := bed.Start(t.Context()); err != nil {
		t.Fatal(err)
	}
	return bed
}

// Wire brings up a topology with nothing running, for a test that prepares the
// machines first or starts the gateways itself.
func Wire(t testing.TB, topo *testbed.Topology) *testbed.Bed {
	t.Helper()
	Need(t)
	var opt testbed.Options
	if len(topo.Configs()) > 0 {
		opt.CES = CES(t)
	}
	bed, err := testbed.Up(topo, opt)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("logs of bed %s:\n%s", bed.Name, bed.Logs(logLines))
		}
		if err := bed.Close(); err != nil {
			t.Error(err)
		}
	})
	return bed
}

// Need skips the test unless it runs as root and the programs are installed.
// In CI it fails the test instead.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	lack := t.Skipf
	if os.Getenv("CI") == "true" {
		lack = t.Fatalf
	}
	if os.Geteuid() != 0 {
		lack("the testbed needs root")
	}
	for _, p := range programs {
		if _, err := exec.LookPath(p); err != nil {
			lack("%s is missing: \"make deps\" installs it", p)
		}
	}
}
