package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// The tests here are of machines unlike the standard gateway.

func TestRealmOnABridge(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		// hostc moves to a second port of the bridge.
		topo := withFastPath(topology("hosta", "hostc", "twin", "hostd", "gwb", "hostb"), fast)
		node := topo.Node("gwa")
		topo.Networks = append(topo.Networks, &testbed.Network{Name: "port", Cable: true})
		topo.Node("hostc").Interfaces[0].Network = "port"
		node.Interfaces = append(node.Interfaces, testbed.Interface{Name: "port1", Network: "port"})
		node.Interfaces[1].Addrs, node.Gateway.Realms[0].Interface = nil, "br0"
		bed := bedtest.Wire(t, topo)
		gw := bed.Gateway("gwa")
		for _, command := range []string{
			"link add br0 up type bridge", "link set lan0 master br0", "link set port1 master br0", "address add 10.1.0.1/24 dev br0",
		} {
			run(t, gw.Host, "ip %s", command)
		}
		awaitUp(t, gw.Host, "br0")
		found := snapshotOf(t, gw)
		check(t, bed.Start(t.Context()))

		along(t, bed, []path{sameRealm, overlapping, publicOut, siteToSite}, func(t *testing.T, r trip) {
			testUDP(t, r, fast)
			testTraceroute(t, r, fast)
			works(t, r)
		})
		hosta, hostc := bed.Host("hosta"), bed.Host("hostc")
		if seen := connect(t, "tcp", hosta, hostc, hostc.Addr()).seenAs(); seen.Addr() != hosta.Addr() {
			t.Errorf("a bridged connection came from %s", seen)
		}
		connect(t, "tcp", hostc, gw.Host, officeA).exchange(t, 1000)
		down(t, gw)
		found.expect(t, snapshotOf(t, gw))
	})
}

func awaitUp(t *testing.T, h *testbed.Host, iface string) {
	t.Helper()
	bedtest.Until(t, func() error {
		if link := run(t, h, "ip link show %s", iface); !strings.Contains(link, "state UP") {
			return fmt.Errorf("not up: %s", link)
		}
		return nil
	})
}

// awaitPath pings until the gateway has caught up with a change.
func awaitPath(t *testing.T, from *testbed.Host, to netip.Addr) {
	t.Helper()
	bedtest.Until(t, func() error {
		_, err := from.Run(t.Context(), "ping", "-n", "-c", "1", "-W", "0.5", to.String())
		return err
	})
}

// TestRepairs undoes the gateway's work as a network manager might.
func TestRepairs(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "twin", "web", "hostd"))
	gw := bed.Gateway("gwa")
	commands := func(lines ...string) func(*testing.T) {
		return func(t *testing.T) {
			for _, line := range lines {
				run(t, gw.Host, "%s", line)
			}
		}
	}
	for name, damage := range map[string]func(*testing.T){
		"link bounced":           commands("ip link set lan1 down", "ip link set lan1 up"),
		"rules deleted":          commands("ip rule flush protocol 206"),
		"routes deleted":         commands("ip route flush table all protocol 206"),
		"public address deleted": commands("ip address delete 198.51.100.12/32 dev wan0"),
		"sysctls reloaded": func(t *testing.T) {
			bedtest.Sysctl(t, gw.Host, "ipv4/conf/all/rp_filter", "1")
			bedtest.Sysctl(t, gw.Host, "ipv4/conf/lan0/forwarding", "0")
		},
		"qdisc deleted": commands("tc qdisc delete dev lan1 clsact"),
	} {
		t.Run(name, func(t *testing.T) {
			frozen(t, gw, func() { damage(t) })
			run(t, bed.Host("hostd"), "ip neighbour flush all")
			along(t, bed, []path{overlapping, publicIn}, func(t *testing.T, r trip) {
				awaitPath(t, r.caller, r.at)
				works(t, r)
				bedtest.Until(t, func() error {
					if filters := run(t, gw.Host, "tc filter show dev lan1 ingress"); !strings.Contains(filters, "ces") {
						return fmt.Errorf("lan1 has no fast path: %q", filters)
					}
					return nil
				})
				testUDP(t, r, true)
			})
		})
	}
}

func TestStrictReversePathBeforehand(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bed := bedtest.Wire(t, withFastPath(topology(everyHost...), fast))
		for _, g := range bed.Gateways() {
			for _, ifc := range append([]testbed.Interface{{Name: "all"}, {Name: "default"}}, g.Interfaces...) {
				bedtest.Sysctl(t, g.Host, "ipv4/conf/"+ifc.Name+"/rp_filter", "1")
			}
		}
		check(t, bed.Start(t.Context()))
		along(t, bed, paths, works)
	})
}

// TestUnmanagedInterface gives the gateway an interface that is not in its
// config, as a VPN or a container bridge would be.
func TestUnmanagedInterface(t *testing.T) {
	t.Parallel()
	topo := topology("hosta", "hostd")
	node := topo.Node("gwa")
	topo.Networks = append(topo.Networks, &testbed.Network{Name: "side"})
	node.Interfaces = append(node.Interfaces, testbed.Interface{Name: "side0", Network: "side", Addrs: []netip.Prefix{netip.MustParsePrefix("172.17.0.1/24")}})
	topo.AddHost("container", "side", "172.17.0.2/24", "172.17.0.1")
	bed := bedtest.Wire(t, topo)
	gw, container, hosta, hostd := bed.Gateway("gwa"), bed.Host("container"), bed.Host("hosta"), bed.Host("hostd")
	bedtest.Sysctl(t, gw.Host, "ipv4/ip_forward", "1")
	connect(t, "tcp", container, hosta, hosta.Addr()) // the control
	check(t, gw.Start(t.Context()))

	w := newWatch(t, bed, "hosta")
	probe(t, container, container.Addr(), netip.AddrPortFrom(hosta.Addr(), firstPort), protocols...)
	connect(t, "tcp", container, gw.Host, container.DNS).exchange(t, 1000)
	w.sawNothing(t)
	connect(t, "tcp", hosta, hostd, hostd.Addr()).exchange(t, 1000)
}

func TestWithoutEBPF(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "setpriv", "unbound")
	bed := bedtest.Wire(t, topology(everyHost...))
	for _, g := range bed.Gateways() {
		check(t, g.WriteConfig(t.Context()))
		var err error
		g.Daemon, err = g.Host.Start("setpriv", "--bounding-set=-all,+net_admin,+net_raw,+net_bind_service", bedtest.CES(t), "run", "-c", testbed.ConfigFile)
		check(t, err)
		_, err = g.Daemon.WaitOutput(t.Context(), `(?s)WARN msg="no fast path; every packet goes through NFQUEUE" cause=.*msg=running`)
		check(t, err)
		if status(t, g).FastPath {
			t.Errorf("%s claims to have a fast path", g.Name)
		}
	}
	check(t, bed.StartResolvers(t.Context()))
	along(t, bed, paths, func(t *testing.T, r trip) {
		testUDP(t, r, false)
		works(t, r)
	})
}
