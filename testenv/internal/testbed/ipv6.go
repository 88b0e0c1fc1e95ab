package testbed

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
)

// AddIPv6 gives every machine IPv6 beside its IPv4, and sets "ipv6" at each gateway. The public
// network is 2001:db8::/64, and the site at 198.51.100.N has 2001:db8:N:R::/64 for its Rth realm.
// An address ends as its IPv4 one does, so hosta is 2001:db8:1:1::120.
func (t *Topology) AddIPv6() *Topology {
	networks := map[string]string{PublicNetwork: "2001:db8::"}
	var sites []Route
	for _, n := range t.Nodes {
		if n.Gateway == nil {
			continue
		}
		n.Gateway.IPv6 = true
		site := lastOctet(n.Addr())
		for r, ifc := range n.Interfaces[1:] {
			networks[ifc.Network] = fmt.Sprintf("2001:db8:%d:%d::", site, r+1)
		}
		sites = append(sites, Route{To: netip.MustParsePrefix(fmt.Sprintf("2001:db8:%d::/48", site)), Via: netip.MustParseAddr(fmt.Sprint("2001:db8::", site))})
	}
	for _, n := range t.Nodes {
		for i, ifc := range n.Interfaces {
			if prefix := networks[ifc.Network]; prefix != "" {
				n.Interfaces[i].Addrs = append(n.Interfaces[i].Addrs, netip.MustParsePrefix(fmt.Sprint(prefix, lastOctet(ifc.Addrs[0].Addr()), "/64")))
			}
		}
		prefix := networks[n.Interfaces[0].Network]
		if prefix != "" && len(n.Routes) > 0 {
			n.Routes = append(n.Routes, Route{To: netip.PrefixFrom(netip.IPv6Unspecified(), 0), Via: netip.MustParseAddr(fmt.Sprint(prefix, lastOctet(n.Routes[0].Via)))})
		}
		for _, r := range sites {
			if n.Interfaces[0].Network == PublicNetwork && r.Via != n.Addr6() {
				n.Routes = append(n.Routes, r)
			}
		}
	}
	return t
}

func lastOctet(a netip.Addr) byte { return a.As4()[3] }

// Addr6 returns the first IPv6 address of the node's first interface, if it has one.
func (n *Node) Addr6() netip.Addr {
	if i := slices.IndexFunc(n.Interfaces[0].Addrs, is6); i >= 0 {
		return n.Interfaces[0].Addrs[i].Addr()
	}
	return netip.Addr{}
}

func is6(p netip.Prefix) bool { return p.Addr().Is6() }

func (n *Node) hasIPv6() bool {
	return slices.ContainsFunc(n.Interfaces, func(i Interface) bool { return slices.ContainsFunc(i.Addrs, is6) })
}

// family returns what to add to "tcp" or "udp" for a socket that serves every family that the node has.
func (n *Node) family() string {
	switch {
	case n.Addr().Is6() && len(n.Interfaces) == 1:
		return "6"
	case n.hasIPv6():
		return ""
	}
	return "4"
}

// DropIPv6 takes IPv6 from the first interfaces of some nodes.
func (t *Topology) DropIPv6(names ...string) {
	for _, name := range names {
		t.Node(name).drop(is6)
	}
}

// DropIPv4 is DropIPv6 for IPv4. A gateway's config then knows such a host by its hardware address.
func (t *Topology) DropIPv4(names ...string) {
	for _, name := range names {
		n := t.Node(name)
		if entry := t.entryOf(n); entry != nil {
			own := n.Addr6().As16()
			n.MAC = net.HardwareAddr{2, 0, own[5], own[7], own[14], own[15]}
			entry.Address, entry.MAC = "", n.MAC.String()
		}
		n.drop(func(p netip.Prefix) bool { return !is6(p) })
		if n.Gateway == nil {
			n.DNS = n.Routes[0].Via
		}
	}
}

func (n *Node) drop(unwanted func(netip.Prefix) bool) {
	n.Interfaces[0].Addrs = slices.DeleteFunc(n.Interfaces[0].Addrs, unwanted)
	n.Routes = slices.DeleteFunc(n.Routes, func(r Route) bool { return unwanted(r.To) })
}

func (t *Topology) entryOf(n *Node) *HostConfig {
	for _, g := range t.Nodes {
		for i := 0; g.Gateway != nil && i < len(g.Gateway.Hosts); i++ {
			if h := g.Gateway.Hosts[i]; h.Address == n.Addr().String() && g.Name+"-"+h.Realm == n.Interfaces[0].Network {
				return h
			}
		}
	}
	return nil
}

// MakeIPv6Only leaves a realm no IPv4, and gives it NAT64.
func (l LAN) MakeIPv6Only() {
	t := l.site.topo
	for _, e := range t.ends(l.network.Name) {
		if e.node != l.site.node.Name {
			t.DropIPv4(e.node)
		}
	}
	for i, ifc := range l.site.node.Interfaces {
		if ifc.Name == l.realm.Interface {
			l.site.node.Interfaces[i].Addrs = slices.DeleteFunc(ifc.Addrs, func(p netip.Prefix) bool { return !is6(p) })
		}
	}
	l.ServeNAT64()
}

// ServeNAT64 sets the realm's "nat64" key.
func (l LAN) ServeNAT64() { l.realm.NAT64 = true }

// Literal returns an address as a URL has it.
func Literal(a netip.Addr) string {
	if a.Is6() {
		return "[" + a.String() + "]"
	}
	return a.String()
}
