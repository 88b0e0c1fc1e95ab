package uplinks

import (
	"fmt"
	"slices"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

const (
	fibre, mobile = "wan0", "wan1"
	fibreAddr     = "198.51.100.1"
	mobileAddr    = "192.0.2.1"
	anchorAddr    = "198.51.100.2"
)

var check = bedtest.Check

// topology gives site A a second uplink, and a line on each.
func topology(hosts ...string) *testbed.Topology {
	topo := testbed.Standard().Keep(append(hosts, "dns", "router", "gwa", "hosta")...)
	topo.Site("gwa").AddUplink(mobileAddr + "/24")
	topo.AddLine("gwa", fibre)
	topo.AddLine("gwa", mobile)
	return topo
}

// anchor makes site B the anchor of site A.
func anchor(topo *testbed.Topology) *testbed.Topology {
	topo.Node("gwa").Gateway.Anchor = "cesb.test"
	topo.Node("gwb").Gateway.Peers[0].Transit = "20000-20999"
	return topo
}

// A world is a running bed, and the test that it is for.
type world struct {
	*testbed.Bed
	t    *testing.T
	a, b *testbed.Gateway
}

// start waits until the sites have so many paths between them.
func start(t *testing.T, topo *testbed.Topology, paths int) world {
	t.Helper()
	bed := bedtest.Start(t, topo)
	w := world{bed, t, bed.Gateway("gwa"), bed.Gateway("gwb")}
	w.awaitPaths(paths)
	return w
}

func (w world) awaitPaths(n int) {
	w.t.Helper()
	for _, g := range []*testbed.Gateway{w.a, w.b} {
		w.await(g, fmt.Sprint(n, " paths"), func(p admin.PeerDetail) bool {
			return p.Connected && (p.Transit != nil || !p.IsAnchor) &&
				len(slices.DeleteFunc(slices.Clone(p.Paths), func(p admin.PeerPath) bool { return !p.Up })) == n
		})
	}
}

// await waits for something to hold of a gateway's first peer.
func (w world) await(g *testbed.Gateway, what string, holds func(admin.PeerDetail) bool) (p admin.PeerDetail) {
	w.t.Helper()
	bedtest.Until(w.t, func() error {
		if p = bedtest.Must(g.Peers(w.t.Context()))(w.t)[0]; !holds(p) {
			return fmt.Errorf("%s lacks %s: %+v", g.Name, what, p)
		}
		return nil
	})
	return p
}

// awaitUse waits until payload both ways, and the control connection, use one of
// site A's addresses.
func (w world) awaitUse(addr string) {
	w.t.Helper()
	w.await(w.a, "the use of "+addr, func(p admin.PeerDetail) bool { return p.Connected && inUse(p).From.String() == addr })
	w.await(w.b, "the use of "+addr, func(p admin.PeerDetail) bool {
		return inUse(p).To.Addr().String() == addr && p.Address.Addr().String() == addr
	})
}

func inUse(p admin.PeerDetail) admin.PeerPath {
	if i := slices.IndexFunc(p.Paths, func(p admin.PeerPath) bool { return p.InUse && p.Up }); i >= 0 {
		return p.Paths[i]
	}
	return admin.PeerPath{}
}

func (w world) run(host, name string, args ...string) string {
	w.t.Helper()
	return bedtest.Must(w.Host(host).Run(w.t.Context(), name, args...))(w.t)
}

func (w world) cutFibre()  { w.Line("gwa", fibre).Set(testbed.Fault{Cut: true}) }
func (w world) mendFibre() { w.Line("gwa", fibre).Set(testbed.Fault{}) }

// renumber does to the first uplink what a DHCP client does with a new lease.
func (w world) renumber(addr string) {
	w.t.Helper()
	check(w.t, w.a.WriteFile("renumber", fmt.Appendf(nil,
		"address flush dev %[1]s label %[1]s\naddress add %[2]s/24 dev %[1]s\nroute replace default via 198.51.100.254 dev %[1]s\n", fibre, addr)))
	w.run("gwa", "ip", "-4", "-batch", "renumber")
}

func (w world) counter(g *testbed.Gateway, name string) uint64 {
	w.t.Helper()
	return bedtest.Must(g.Status(w.t.Context()))(w.t).Counters[name]
}
