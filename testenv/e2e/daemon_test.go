package e2e

import (
	"fmt"
	"net/netip"
	"syscall"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func status(t *testing.T, g *testbed.Gateway) admin.Status {
	t.Helper()
	s, err := g.Status(t.Context())
	check(t, err)
	return s
}

// flowsTo returns the flows that are delivered to a port.
func flowsTo(t *testing.T, g *testbed.Gateway, proto string, port uint16) (flows []admin.Flow) {
	t.Helper()
	all, err := g.Flows(t.Context())
	check(t, err)
	for _, f := range all {
		if f.Proto == proto && f.Delivered.Dst.Port() == port {
			flows = append(flows, f)
		}
	}
	return flows
}

func flowTo(t *testing.T, g *testbed.Gateway, proto string, port uint16) admin.Flow {
	t.Helper()
	flows := flowsTo(t, g, proto, port)
	if len(flows) != 1 {
		t.Fatalf("%s has %d flows to %s/%d, want 1: %+v", g.Name, len(flows), proto, port, flows)
	}
	return flows[0]
}

// queued returns the kernel's own count of the packets that await the daemon,
// and of all that it has handed over.
func queued(t *testing.T, g *testbed.Gateway) (waiting, total int) {
	t.Helper()
	for _, row := range procTable(t, g.Host, "netfilter/nfnetlink_queue") {
		waiting += number(t, row[2])
		total += number(t, row[7])
	}
	return waiting, total
}

func awaitQueued(t *testing.T, g *testbed.Gateway, n int) {
	t.Helper()
	bedtest.Until(t, func() error {
		if waiting, _ := queued(t, g); waiting < n {
			return fmt.Errorf("%d packets await the daemon on %s, want %d", waiting, g.Name, n)
		}
		return nil
	})
}

// frozen calls act while the daemon is stopped by SIGSTOP.
func frozen(t *testing.T, g *testbed.Gateway, act func()) {
	t.Helper()
	check(t, g.Daemon.Freeze(t.Context()))
	defer func() { check(t, g.Daemon.Signal(syscall.SIGCONT)) }()
	act()
}

// proxyOf returns the address that a gateway's hosts have for a name.
func proxyOf(t *testing.T, g *testbed.Gateway, name string) netip.Addr {
	t.Helper()
	bindings, err := g.Bindings(t.Context())
	check(t, err)
	for _, b := range bindings {
		if b.Name == name {
			return b.Proxy
		}
	}
	t.Fatalf("%s has no binding for %s: %+v", g.Name, name, bindings)
	return netip.Addr{}
}
