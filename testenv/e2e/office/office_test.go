package office

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// The office:
//
//	                      ┌─ lan0  staff    10.1.0.0/24   pc, banned, private, laptop,
//	                      │                               inner ── 10.5.0.0/24  bench
//	hostd ── wan0 ── gwa ─┼─ lan1  servers  10.3.0.0/24   nas
//	                      ├─ lan2  guest    10.2.0.0/24   visitor
//	                      ├─ docker0        172.17.0.0/24 box
//	                      └─ wg0            10.8.0.0/24   branch, with 192.168.50.9 and the Internet's 192.0.2.9
type office struct {
	*testbed.Bed
	gw *testbed.Gateway
}

const (
	uplink = "198.51.100.1"
	second = "198.51.100.3" // the uplink's other address
	hostd  = "198.51.100.100"
)

var check = bedtest.Check

func sh(t *testing.T, h *testbed.Host, script string) string {
	t.Helper()
	return strings.TrimSpace(bedtest.Must(h.Run(t.Context(), "sh", "-ec", script))(t))
}

func topology(fast bool) *testbed.Topology {
	topo := testbed.Standard().Keep("dns", "hostd", "gwb", "hostb")
	topo.Networks = slices.DeleteFunc(topo.Networks, func(n *testbed.Network) bool { return strings.HasPrefix(n.Name, "gwa-") })
	site := topo.AddSite("gwa", "cesa.test", uplink)
	staff := site.AddRealm("staff", "10.1.0.1/24")
	staff.AddHost("pc", "10.1.0.10")
	staff.AddHost("banned", "10.1.0.120")
	staff.AddHost("private", "10.1.0.99")
	staff.AddDHCPClient("laptop")
	site.AddRealm("servers", "10.3.0.1/24").AddHost("nas", "10.3.0.10")
	guest := site.AddRealm("guest", "10.2.0.1/24")
	guest.Isolate()
	guest.AddHost("visitor", "10.2.0.10")

	join := func(node *testbed.Node, name, network string, addrs ...string) {
		ifc := testbed.Interface{Name: name, Network: network}
		for _, a := range addrs {
			ifc.Addrs = append(ifc.Addrs, netip.MustParsePrefix(a))
		}
		topo.Networks, node.Interfaces = append(topo.Networks, &testbed.Network{Name: network, Cable: true}), append(node.Interfaces, ifc)
	}
	inner, gwa := staff.AddStranger("inner", "10.1.0.2"), topo.Node("gwa")
	inner.Router = true
	join(inner, "eth1", "lab", "10.5.0.1/24")
	topo.AddHost("bench", "lab", "10.5.0.10/24", "10.5.0.1").DNS = netip.MustParseAddr("10.1.0.1")
	join(gwa, "veth0", "containers")
	topo.AddHost("box", "containers", "172.17.0.2/24", "172.17.0.1")
	join(gwa, "wg0", "vpn", "10.8.0.1/24")
	topo.AddHost("branch", "vpn", "10.8.0.2/24", "10.8.0.1")
	addSwitch(topo)

	c := gwa.Gateway
	c.Coexist, c.FastPath = true, fast
	c.Realms[0].Allow = []testbed.Rule{{From: []string{"servers"}}}
	c.Realms[1].Allow = []testbed.Rule{{From: []string{"staff"}}}
	return topo
}

const plumbing = `
sysctl -qw net.ipv4.ip_forward=1 net.ipv4.conf.all.rp_filter=1 net.ipv4.icmp_ratemask=0
ip address add ` + second + `/24 dev wan0
ip link add docker0 up type bridge; ip link set veth0 master docker0; ip address add 172.17.0.1/24 dev docker0
ip link add copy0 up type veth peer copy1; ip link set copy1 up
ip route add 10.5.0.0/24 via 10.1.0.2
ip route add 192.168.50.0/24 via 10.8.0.2

sysctl -qw net.ipv4.conf.wg0.rp_filter=2
ip route add default via 10.8.0.2 table 100
ip rule add priority 100 lookup main suppress_prefixlength 0
ip rule add priority 101 from 10.1.0.99 lookup 100
ip rule add priority 102 fwmark 0x64 lookup 100
`

// newOffice sets up all but the firewall, the shaping, dnsmasq and the gateways.
func newOffice(t *testing.T, topo *testbed.Topology) *office {
	t.Helper()
	bedtest.Need(t, "nft", "tc", "dnsmasq", "busybox", "ping", "conntrack", "dig")
	bed := bedtest.Wire(t, topo)
	o := &office{bed, bed.Gateway("gwa")}
	o.makeDevices(t)
	sh(t, o.gw.Host, plumbing)
	sh(t, o.Host("branch"), "ip address add 192.168.50.9/32 dev lo; ip address add 192.0.2.9/32 dev lo")
	for _, name := range []string{"gwa", "pc", "nas", "bench", "box", "branch", "hostd", "hostb", "visitor"} {
		serve(t, o.Host(name))
	}
	return o
}

func (o *office) nft(t *testing.T, script string) {
	t.Helper()
	bedtest.Must(o.gw.Run(t.Context(), "nft", script))(t)
}
