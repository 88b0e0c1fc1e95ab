// Package bedtest gives tests a testbed that is removed when they end, and
// whose logs are shown when they fail.
package bedtest

import (
	"net/netip"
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

// OnAndOff runs a test twice in parallel: with the fast path, and without.
func OnAndOff(t *testing.T, test func(t *testing.T, fast bool)) {
	t.Parallel()
	for name, fast := range map[string]bool{"ebpf": true, "nfqueue": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, fast)
		})
	}
}

// Reload writes a gateway's config, and returns how "ces reload" ends.
func Reload(t *testing.T, g *testbed.Gateway) error {
	t.Helper()
	return g.Reload(t.Context())
}

// Sysctl sets a value under /proc/sys/net.
func Sysctl(t *testing.T, h *testbed.Host, path, value string) {
	t.Helper()
	Check(t, h.Do(func() error { return os.WriteFile("/proc/sys/net/"+path, []byte(value), 0) }))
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

// Swallow gives some absent neighbours a made-up hardware address, so that a host's packets
// to them just vanish. Otherwise the host would answer a flood with ICMP errors. All namespaces
// send those by one kernel socket, so a backlog of them would lose other tests' errors.
func Swallow(t *testing.T, h *testbed.Host, iface string, neighbours ...netip.Addr) {
	t.Helper()
	for _, a := range neighbours {
		Must(h.Run(t.Context(), "ip", "neighbour", "replace", a.String(), "dev", iface, "lladdr", "02:00:00:00:00:99"))(t)
	}
}
