package soak

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"customeredge/testenv/internal/testbed"
)

// A restart would wipe out the evidence of a leak, so only one site and the pair have any.
// Those can still leak through their disks, their eBPF maps and what they replicate.
const (
	steady    = "gwa"
	restarted = "gwb"
	paired    = "gwp" // and gwp2
	hidden    = "gwr" // behind a firewall that lets it reach only the relay and DNS
	relay     = "relay"

	hiddenZone = "cesr.test"
	relayZone  = "relay.test"
	relayAddr  = "198.51.100.5"
)

func topology() *testbed.Topology {
	t := testbed.Standard().Keep("dns", "gwa", "gwb", "hosta", "hostc", "twin", "hostb", "hostd", "sipa", "sipb", "sippub")
	for _, c := range t.Configs() {
		server := c.Host("sip")
		server.Allow[0].Ports = append(server.Allow[0].Ports, "tcp/21", "tcp/80")
	}
	t.AddSite(paired, "cesp.test", "198.51.100.3").AddRealm("office", "10.1.0.1/24").AddHost("hostp", "10.1.0.120").Allow = allow("peers")
	addIPv6(t)
	addHiddenSite(t)
	for _, c := range t.Configs() {
		c.Web.Listen = "8053"
		// Short, so that entries come and go all the time, and are gone soon after.
		c.Timeouts = testbed.Timeouts{UDP: 20 * time.Second, ICMP: 5 * time.Second, TCP: 30 * time.Second, TCPTransitory: 10 * time.Second}
		c.Policy.Idle = 20 * time.Second
	}
	t.AddStandby(paired, paired+"2")
	for _, gateway := range []string{steady, restarted, relay} {
		t.AddLine(gateway, "wan0")
	}
	t.AddLine("hosta", "eth0")
	return t
}

func allow(from ...string) []testbed.Rule {
	return []testbed.Rule{{From: from, Ports: []string{"tcp/21", "tcp/80", fmt.Sprint("tcp/", echoPort)}}}
}

// addIPv6 gives each site a host with only IPv6. The hosts hosta, hostb, hostd and hostp have both families.
func addIPv6(t *testbed.Topology) {
	var realms []testbed.LAN
	for gateway, host := range map[string]string{steady: "sixa", restarted: "sixb", paired: "sixp"} {
		realm := t.Site(gateway).AddRealm("six", "10.6.0.1/24")
		realm.AddHost(host, "10.6.0.6").Allow = allow("local", "peers", "public")
		realms = append(realms, realm)
	}
	t.AddIPv6().DropIPv6("hostc", "twin", "sipa", "sipb", "sippub")
	for _, realm := range realms {
		realm.MakeIPv6Only()
	}
}

// ipv6Neighbours is how many IPv6 addresses exist in a gateway's realms, apart from its own. Two realms
// have a host with a global and a link-local address. In the pair, the partner has as many again.
func ipv6Neighbours(g *testbed.Gateway) int {
	const ofHosts = 2 * 2
	if g.Config.Standby != nil {
		return 2 * ofHosts
	}
	return ofHosts
}

// addHiddenSite adds the relay, and a site that meets all the others through it.
func addHiddenSite(t *testbed.Topology) {
	t.AddSite(hidden, hiddenZone, "198.51.100.4").AddRealm("office", "10.1.0.1/24").AddHost("hostr", "10.1.0.120").Allow = allow("peers")
	for _, c := range t.Configs() {
		for _, p := range c.Peers {
			if c.Zone == hiddenZone || p.Zone == hiddenZone {
				p.Via = []string{relayZone}
			}
		}
	}
	t.AddSite(relay, relayZone, relayAddr)
	for _, p := range t.Node(relay).Gateway.Peers {
		p.Relay = true
	}

	inside := func(name, prefix string) testbed.Interface {
		return testbed.Interface{Name: name, Network: "inside", Addrs: []netip.Prefix{netip.MustParsePrefix(prefix)}}
	}
	t.Networks = append(t.Networks, &testbed.Network{Name: "inside"})
	gateway := t.Node(hidden)
	firewall := t.AddPublicHost("firewall", gateway.Addr().String())
	firewall.Router, firewall.Interfaces = true, append(firewall.Interfaces, inside("eth1", "100.64.0.1/24"))
	gateway.Interfaces[0], gateway.Routes[0].Via = inside("wan0", "100.64.0.2/24"), netip.MustParseAddr("100.64.0.1")
}

const firewallRules = `table ip firewall {
	chain pass { type filter hook forward priority 0; policy drop; ip saddr { %[1]s, %[2]s } accept; ip daddr { %[1]s, %[2]s } accept; }
	chain leave { type nat hook postrouting priority srcnat; oifname eth0 masquerade; }
}`

// start starts the firewall and every gateway.
func start(ctx context.Context, bed *testbed.Bed) (testbed.Pair, error) {
	if _, err := bed.Host("firewall").Run(ctx, "nft", fmt.Sprintf(firewallRules, relayAddr, bed.Host("dns").Addr())); err != nil {
		return testbed.Pair{}, err
	}
	return bed.StartWithPair(ctx)
}
