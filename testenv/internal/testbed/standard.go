package testbed

import "net/netip"

const (
	// PublicNetwork is the network that stands for the Internet.
	PublicNetwork = "public"
	// PublicZone holds the names of the public hosts.
	PublicZone = "public.test"
	// FarMTU is the MTU of the link between "router" and "far".
	FarMTU = 1300

	resolverAddr = "198.51.100.53"
	routerAddr   = "198.51.100.254"
)

// Standard returns the topology that docs/testbed.md draws: sites A and B on
// the same private addresses, and a public network between them.
func Standard() *Topology {
	t := &Topology{Networks: []*Network{{Name: PublicNetwork}, {Name: "far", MTU: FarMTU}}}
	t.addInternet()

	open := func() []Rule {
		return []Rule{{
			From:  []string{"local", "peers"},
			Ports: []string{"tcp/21", "tcp/80", "tcp/8000-8100", "udp/8000-8100", "icmp"},
		}}
	}

	a := t.AddSite("gwa", "cesa.test", "198.51.100.1")
	office := a.AddRealm("office", "10.1.0.1/24")
	office.AddHost("hosta", "10.1.0.120").Allow = open()
	office.AddHost("hostc", "10.1.0.121").Allow = open()
	office.addSIPServer("sipa", "10.1.0.10", "198.51.100.10")
	a.AddRealm("lab", "10.1.0.1/24").AddHost("twin", "10.1.0.120").Allow = open()
	guest := a.AddRealm("guest", "10.2.0.1/24")
	guest.Isolate()
	guest.AddHost("guest1", "10.2.0.11").Allow = open()
	guest.AddHost("guest2", "10.2.0.12")

	b := t.AddSite("gwb", "cesb.test", "198.51.100.2")
	office = b.AddRealm("office", "10.1.0.1/24")
	office.AddHost("hostb", "10.1.0.120").Allow = open()
	office.addSIPServer("sipb", "10.1.0.10", "198.51.100.11")
	return t
}

func (t *Topology) addInternet() {
	t.AddPublicHost("dns", resolverAddr).Resolver = true
	t.AddPublicHost("hostd", "198.51.100.100", "198.51.100.101")
	t.AddPublicHost("sippub", "198.51.100.60").Public = "sip"

	router := t.AddPublicHost("router", routerAddr)
	router.Router, router.Routes = true, nil
	router.Interfaces = append(router.Interfaces, Interface{"eth1", "far", prefixes("203.0.113.1/24")})

	far := t.AddHost("far", "far", "203.0.113.80/24", "203.0.113.1")
	far.Public, far.DNS = "far", netip.MustParseAddr(resolverAddr)
	// Otherwise the handshake gives the small MTU away, and TCP has nothing
	// to discover.
	far.Routes[0].MSS = 1460
}

// AddHost adds a machine with one interface, eth0, that uses via as its router
// and DNS server. No gateway's configuration mentions it.
func (t *Topology) AddHost(name, network, prefix, via string) *Node {
	router := netip.MustParseAddr(via)
	n := &Node{
		Name:       name,
		Interfaces: []Interface{{"eth0", network, prefixes(prefix)}},
		Routes:     []Route{{To: netip.PrefixFrom(netip.IPv4Unspecified(), 0), Via: router}},
		DNS:        router,
	}
	t.Nodes = append(t.Nodes, n)
	return n
}

// AddPublicHost adds a machine on the public network, named in PublicZone.
func (t *Topology) AddPublicHost(name, addr string, more ...string) *Node {
	n := t.AddHost(name, PublicNetwork, addr+"/24", routerAddr)
	n.Public, n.DNS = name, netip.MustParseAddr(resolverAddr)
	for _, a := range more {
		n.Interfaces[0].Addrs = append(n.Interfaces[0].Addrs, netip.MustParsePrefix(a+"/24"))
	}
	return n
}

func prefixes(p string) []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix(p)} }
