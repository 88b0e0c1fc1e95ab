package upkeep

import (
	"fmt"
	"net/netip"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

var check = bedtest.Check

// topology is site A with "hosta", the resolver, and the hosts that are named.
func topology(hosts ...string) *testbed.Topology {
	return testbed.Standard().Keep(append(hosts, "dns", "gwa", "hosta")...)
}

// sh runs a script that must succeed.
func sh(t *testing.T, h *testbed.Host, script string) string {
	t.Helper()
	return bedtest.Must(h.Run(t.Context(), "sh", "-ec", script))(t)
}

func lookup(t *testing.T, h *testbed.Host, name string) netip.Addr {
	t.Helper()
	return bedtest.Must(h.Lookup(t.Context(), name))(t)
}

func awaitPeer(t *testing.T, g *testbed.Gateway) {
	t.Helper()
	bedtest.Until(t, func() error {
		s, err := g.Status(t.Context())
		if err == nil && !s.Peers[0].Connected {
			err = fmt.Errorf("%s has no connection to %s", g.Name, s.Peers[0].Zone)
		}
		return err
	})
}
