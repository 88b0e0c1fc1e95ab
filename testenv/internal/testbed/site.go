package testbed

import (
	"fmt"
	"net/netip"
	"os"
)

// A Site adds realms to a gateway, in the topology and in its configuration.
type Site struct {
	topo *Topology
	node *Node
}

// A LAN adds hosts to a realm, in the topology and in the gateway's
// configuration.
type LAN struct {
	site    Site
	realm   *Realm
	network *Network
	router  netip.Prefix
}

// AddSite adds a gateway with the uplink wan0 on the public network, and makes
// it a peer of every other.
func (t *Topology) AddSite(gateway, zone, uplink string) Site {
	c := &Config{
		Zone:      zone,
		Uplinks:   []*Uplink{{Interface: "wan0"}},
		ProxyPool: "198.18.0.0/16",
		DNS:       DNSConfig{Upstreams: []string{resolverAddr}},
		FastPath:  true,
		Coexist:   os.Getenv("CES_COEXIST") != "", // to try any test with that key
	}
	for _, other := range t.Configs() {
		other.Peers = append(other.Peers, &Peer{Zone: zone})
		c.Peers = append(c.Peers, &Peer{Zone: other.Zone})
	}
	n := t.AddPublicHost(gateway, uplink)
	n.Interfaces[0].Name, n.Public, n.Gateway = "wan0", "", c
	return Site{t, n}
}

// Site returns the site of a gateway that is already in the topology.
func (t *Topology) Site(gateway string) Site { return Site{t, t.Node(gateway)} }

// AddUplink adds the next of wan1, wan2, ..., on a network of its own behind "router",
// which is .254 there.
func (s Site) AddUplink(prefix string) {
	c, router := s.node.Gateway, s.topo.Node("router")
	name := fmt.Sprint("wan", len(c.Uplinks))
	network, own := s.node.Name+"-"+name, netip.MustParsePrefix(prefix)
	via := own.Addr().As4()
	via[3] = 254
	s.topo.Networks = append(s.topo.Networks, &Network{Name: network})
	s.node.Interfaces = append(s.node.Interfaces, Interface{name, network, []netip.Prefix{own}})
	s.node.Routes = append(s.node.Routes, Route{To: s.node.Routes[0].To, Via: netip.AddrFrom4(via), Metric: len(c.Uplinks)})
	router.Interfaces = append(router.Interfaces, Interface{
		fmt.Sprint("eth", len(router.Interfaces)), network, []netip.Prefix{netip.PrefixFrom(netip.AddrFrom4(via), own.Bits())},
	})
	c.Uplinks = append(c.Uplinks, &Uplink{Interface: name})
}

// AddRealm adds a realm in which the gateway has the address prefix. Its
// interface is the next of lan0, lan1, ..., and its network is GATEWAY-REALM.
func (s Site) AddRealm(name, prefix string) LAN {
	c := s.node.Gateway
	realm := &Realm{Name: name, Interface: fmt.Sprint("lan", len(c.Realms))}
	network := &Network{Name: s.node.Name + "-" + name}
	c.Realms = append(c.Realms, realm)
	s.topo.Networks = append(s.topo.Networks, network)
	s.node.Interfaces = append(s.node.Interfaces, Interface{realm.Interface, network.Name, prefixes(prefix)})
	return s.Realm(name)
}

// Realm returns a realm that the site already has, and panics if it has not.
func (s Site) Realm(name string) LAN {
	realm := find(s.node.Gateway.Realms, func(r *Realm) bool { return r.Name == name })
	for _, ifc := range s.node.Interfaces {
		if realm != nil && ifc.Name == realm.Interface {
			return LAN{s, realm, s.topo.Network(ifc.Network), ifc.Addrs[0]}
		}
	}
	panic(fmt.Sprintf("testbed: %s has no realm %q", s.node.Name, name))
}

// Isolate makes the realm's hosts meet only through the gateway.
func (l LAN) Isolate() { l.realm.Isolated, l.network.Isolated = true, true }

// AddStranger adds a machine that the gateway's configuration does not list.
func (l LAN) AddStranger(name, addr string) *Node {
	return l.site.topo.AddHost(name, l.network.Name, fmt.Sprintf("%s/%d", addr, l.router.Bits()), l.router.Addr().String())
}

// AddHost adds a machine, and returns its entry in the gateway's configuration.
func (l LAN) AddHost(name, addr string) *HostConfig {
	l.AddStranger(name, addr)
	h := &HostConfig{Name: name, Realm: l.realm.Name, Address: addr}
	c := l.site.node.Gateway
	c.Hosts = append(c.Hosts, h)
	return h
}

// addSIPServer adds the machine that is sip.ZONE.
func (l LAN) addSIPServer(name, addr, public string) {
	h := l.AddHost(name, addr)
	h.Name, h.SIPServer, h.PublicAddress = "sip", true, public
	h.Allow = []Rule{{
		From:  []string{"local", "peers", "public"},
		Ports: []string{"udp/5060", "tcp/5060", "udp/50600", "tcp/50600"},
	}}
}
