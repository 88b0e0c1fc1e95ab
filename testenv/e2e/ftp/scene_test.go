package ftp

import (
	"context"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// TestMain runs more tests at once than there are cores, as most of them wait
// for timers. A -parallel flag still wins.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "12"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// A place is a realm of a gateway, or the Internet.
type place struct{ gateway, realm string }

var (
	office   = place{"gwa", "office"}
	internet = place{}
)

// A path is where the clients and the servers are.
type path struct {
	name             string
	clients, servers place
}

var (
	local    = path{"local", office, place{"gwa", "lab"}}
	sites    = path{"sites", office, place{"gwb", "office"}}
	outbound = path{"outbound", office, internet}
	inbound  = path{"inbound", internet, office}
	paths    = []path{local, sites, outbound, inbound}
)

// Every realm has these two, so an address that is not translated leads to the
// wrong host. The first grows in translation and the second mostly shrinks.
const firstAddr, secondAddr = "10.11.0.5", "10.11.100.200"

// The servers' hosts are named for what they usually run.
const vsftpd, pureFTPD = "vsftpd", "pure-ftpd"

var servers = []string{vsftpd, pureFTPD}

// topology has two hosts at each end of the path. The servers admit only their
// well-known port, and "client" and "stranger" admit nothing.
func (p path) topology(port string) *testbed.Topology {
	topo := &testbed.Topology{Networks: []*testbed.Network{{Name: testbed.PublicNetwork}}}
	add := func(at place, first, second string, publicAddr int) {
		if at == internet {
			topo.AddPublicHost(first, "198.51.100.100")
			topo.AddPublicHost(second, "198.51.100.102")
			return
		}
		if topo.Node(at.gateway) == nil {
			n := len(topo.Configs())
			topo.AddSite(at.gateway, at.gateway+".test", fmt.Sprint("198.51.100.", 1+n))
		}
		lan := topo.Site(at.gateway).AddRealm(at.realm, "10.11.0.1/16")
		for i, h := range []*testbed.HostConfig{lan.AddHost(first, firstAddr), lan.AddHost(second, secondAddr)} {
			if at == p.servers {
				h.Allow = []testbed.Rule{{From: []string{"local", "peers", "public"}, Ports: []string{port}}}
			}
			if p == inbound {
				h.PublicAddress = fmt.Sprint("198.51.100.", publicAddr+i)
			}
		}
	}
	add(p.clients, "client", "stranger", 0)
	add(p.servers, vsftpd, pureFTPD, 10)
	// Small tables and no resolver make a bed cheap.
	for _, c := range topo.Configs() {
		c.Limits = testbed.Limits{Flows: 4096, FlowsPerHost: 4096}
		for _, peer := range c.Peers {
			peer.Locators = []string{topo.Node(strings.TrimSuffix(peer.Zone, ".test")).Addr().String()}
		}
	}
	return topo
}

// A scene is a running bed for one path.
type scene struct {
	*testbed.Bed
	path
	client *testbed.Host
	addr   map[string]netip.Addr // of each server, as the clients know it
}

// start brings the path up for FTP, after any changes to its topology.
func (p path) start(t *testing.T, changes ...func(*testbed.Topology)) *scene {
	t.Helper()
	return p.startFor(t, "tcp/21", changes)
}

func (p path) startFor(t *testing.T, port string, changes []func(*testbed.Topology)) *scene {
	t.Helper()
	topo := p.topology(port)
	for _, change := range changes {
		change(topo)
	}
	bed := bedtest.Wire(t, topo)
	check(t, bed.Start(t.Context()))
	return p.enter(t, bed)
}

func (p path) enter(t *testing.T, bed *testbed.Bed) *scene {
	t.Helper()
	s := &scene{Bed: bed, path: p, client: bed.Host("client"), addr: map[string]netip.Addr{}}
	for _, name := range servers {
		switch p {
		case outbound:
			s.addr[name] = bed.Host(name).Addr()
		case inbound:
			s.addr[name] = netip.MustParseAddr(bed.Gateway("gwa").Config.Host(name).PublicAddress)
		default:
			check(t, testbed.Until(t.Context(), func() (err error) {
				s.addr[name], err = s.client.Lookup(t.Context(), name+"."+p.servers.gateway+".test")
				return err
			}))
		}
	}
	return s
}

// onEveryPath runs a test for each path at once.
func onEveryPath(t *testing.T, test func(*testing.T, path)) { onPaths(t, paths, test) }

func onPaths(t *testing.T, paths []path, test func(*testing.T, path)) {
	t.Parallel()
	for _, p := range paths {
		t.Run(p.name, func(t *testing.T) {
			t.Parallel()
			test(t, p)
		})
	}
}

// serve starts both FTP servers, with further settings for each.
func (s *scene) serve(t *testing.T, vsftpdSettings, pureArgs []string) []*testbed.Process {
	t.Helper()
	bedtest.Need(t, "vsftpd", testbed.PureFTPD)
	a, err := s.Host(vsftpd).StartFTP(t.Context(), vsftpdSettings...)
	check(t, err)
	b, err := s.Host(pureFTPD).StartPureFTP(t.Context(), pureArgs...)
	check(t, err)
	return []*testbed.Process{a, b}
}

// ask queries a gateway. It tries again, for a busy
// machine can keep a request waiting until the gateway hangs up.
func ask[T any](t *testing.T, g *testbed.Gateway, query func(context.Context) (T, error)) (answer T) {
	t.Helper()
	check(t, g.Daemon.Until(t.Context(), func() (err error) {
		answer, err = query(t.Context())
		return err
	}))
	return answer
}

func (s *scene) flows(t *testing.T, gateway string) []admin.Flow {
	t.Helper()
	g := s.Gateway(gateway)
	return ask(t, g, g.Flows)
}

// total adds up a figure over the gateways.
func (s *scene) total(t *testing.T, figure func(admin.Status) int) (n int) {
	t.Helper()
	for _, g := range s.Gateways() {
		n += figure(ask(t, g, g.Status))
	}
	return n
}

// counted adds up the counters of those names.
func (s *scene) counted(t *testing.T, names ...string) int {
	t.Helper()
	return s.total(t, func(status admin.Status) (n int) {
		for _, name := range names {
			n += int(status.Counters[name])
		}
		return n
	})
}

// held returns how many pinholes and leases there are.
func (s *scene) held(t *testing.T) int {
	t.Helper()
	return s.total(t, func(status admin.Status) int { return status.Pinholes + status.Leases })
}

func (s *scene) awaitNothingHeld(t *testing.T) {
	t.Helper()
	check(t, testbed.Until(t.Context(), func() error {
		n := s.held(t)
		if n == 0 {
			return nil
		}
		open := slices.DeleteFunc(s.flows(t, "gwa"), func(f admin.Flow) bool { return f.State == "closed" })
		return fmt.Errorf("%d pinholes and leases are left, and these flows: %+v", n, open)
	}))
}

var check = bedtest.Check
