package site

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A Link is an interface, and the realm behind it. A change makes a new Link.
type Link struct {
	config.Interface
	Name     string
	Kind     nat.Kind      // of the endpoints there: Local, Peer or Public
	Realm    *config.Realm // if Local
	pool     []netip.Addr  // if Public
	source   netip.Addr    // if Public, and all hosts leave from one address
	shadowed bool          // another link has some of its subnets

	// See absence.go.
	away      []netip.Prefix // if Public, addresses that it has only just lost
	lapsed    time.Time      // when it last lost one
	isMissing bool           // its interface has none now, or is not there
	before    nat.Link       // its last index, if it has been made anew
}

// ID returns the interface's index.
func (l *Link) ID() nat.Link { return nat.Link(l.Index) }

// Has reports whether a is the gateway's own address on the link.
func (l *Link) Has(a netip.Addr) bool { return anyIsAt(l.Addrs, a) }

// Subnet returns the gateway's address and prefix in the subnet that holds a.
func (l *Link) Subnet(a netip.Addr) (netip.Prefix, bool) {
	for _, p := range l.Addrs {
		if p.Contains(a) {
			return p, true
		}
	}
	return netip.Prefix{}, false
}

// IsRouted reports whether a lies behind a router on the link.
func (l *Link) IsRouted(a netip.Addr) bool {
	i, _ := slices.BinarySearchFunc(l.Routed, a.Next(), func(p netip.Prefix, next netip.Addr) int { return p.Addr().Compare(next) })
	return i > 0 && l.Routed[i-1].Contains(a)
}

// sameRealm reports whether addresses mean on next, which may be nil, what they did on l.
func (l *Link) sameRealm(next *Link) bool {
	return next != nil && next.Kind == l.Kind && (l.Kind != nat.Local || next.Realm.Name == l.Realm.Name)
}

// network is the gateway's interfaces as they are now.
type network struct {
	links   map[nat.Link]*Link
	realms  map[string]*Link // by realm name
	uplinks []*Link          // in order of preference
	tunnel  *Link
	pool    map[netip.Addr]bool // of every uplink
	subnets []netip.Prefix      // of every realm, each with the gateway's address
	routing []*Link             // the realms that have subnets behind routers
	local   []*Link             // every realm but the gateway's own, and the edge
	self    *Link               // nil unless the gateway's own machine is a host
}

// A Change is what has become of the links.
type Change struct {
	Lost    []nat.Link // they have gone, or lead to another realm now
	Moved   []Move
	Resized []nat.Link // they or their routes have a new MTU, or packets must be steered there another way
	Shrunk  bool       // a realm may have lost addresses

	Replaced []netip.Addr // that hosts left from, and no longer do
}

// SetInterfaces takes the machine's interfaces by name, and which is the tunnel.
func (s *Site) SetInterfaces(now time.Time, present map[string]config.Interface, tunnelName string) (c Change) {
	old, ifaces := s.network, s.withAbsent(now, present)
	s.network = newNetwork(s.Config, ifaces, tunnelName)
	s.carryOver(now, slices.Concat(old.uplinks, old.local), present)
	s.fillPools()
	s.Subnets.set(s.Config, present)
	s.linkAnchor()
	s.planTransits()
	s.linkSelf(SelfAddr(s.Config, ifaces))
	for id, was := range old.links {
		is := s.LinkOnceAt(id)
		if was.sameRealm(is) && is.ID() != id {
			c.Moved = append(c.Moved, Move{id, is.ID()})
		}
		if was.sameRealm(is) && was.source.IsValid() && is.source.IsValid() && is.source != was.source {
			c.Replaced = append(c.Replaced, was.source)
		}
		switch {
		case !was.sameRealm(is):
			c.Lost = append(c.Lost, id)
		case was.MTU != is.MTU, was.shadowed != is.shadowed, !slices.Equal(was.Narrows, is.Narrows):
			c.Resized = append(c.Resized, is.ID())
			fallthrough
		default:
			c.Shrunk = c.Shrunk || len(was.Routed) > 0 && !slices.Equal(was.Routed, is.Routed)
		}
	}
	return c
}

func newNetwork(cfg *config.Config, ifaces map[string]config.Interface, tunnelName string) network {
	n := network{links: make(map[nat.Link]*Link), realms: make(map[string]*Link), pool: make(map[netip.Addr]bool)}
	add := func(name string, kind nat.Kind) *Link {
		iface, ok := ifaces[name]
		if !ok {
			return nil
		}
		l := &Link{Interface: iface, Name: name, Kind: kind}
		n.links[l.ID()] = l
		return l
	}
	for i, r := range cfg.Realms {
		if l := add(r.Interface, nat.Local); l != nil {
			l.Realm = &cfg.Realms[i]
			n.realms[r.Name] = l
			n.subnets, n.local = append(n.subnets, l.Addrs...), append(n.local, l)
			if len(l.Routed) > 0 {
				n.routing = append(n.routing, l)
			}
		}
	}
	if cfg.IPv6 {
		if l := add(config.EdgeInterface, nat.Local); l != nil {
			l.Realm, n.realms[config.EdgeRealm] = &edgeRealm, l
			n.subnets, n.local = append(n.subnets, l.Addrs...), append(n.local, l)
		}
	}
	for _, u := range cfg.Uplinks {
		if l := add(u.Interface, nat.Public); l != nil {
			l.source, n.uplinks = SourceOf(cfg, u, l.Interface), append(n.uplinks, l)
		}
	}
	n.tunnel = add(tunnelName, nat.Peer)
	for _, l := range n.local {
		for _, other := range n.links {
			l.shadowed = l.shadowed || other != l && slices.ContainsFunc(other.Addrs, func(p netip.Prefix) bool {
				return slices.ContainsFunc(l.Addrs, p.Overlaps)
			})
		}
	}
	return n
}

func (s *Site) fillPools() {
	for _, u := range s.Config.Uplinks {
		if l := s.UplinkNamed(u.Interface); l != nil {
			l.pool = poolOf(u, l.publicAddrs())
			for _, a := range l.pool {
				s.pool[a] = true
			}
		}
	}
}

func poolOf(u config.Uplink, own []netip.Prefix) []netip.Addr {
	pool := slices.Clone(u.Pool)
	for _, p := range own {
		if u.PoolSelf && !slices.Contains(pool, p.Addr()) {
			pool = append(pool, p.Addr())
		}
	}
	return pool
}

// Link returns a link, or nil.
func (n *network) Link(id nat.Link) *Link { return n.links[id] }

// Realm returns the link of a realm, or nil while its interface is away.
func (n *network) Realm(name string) *Link { return n.realms[name] }

// Realms returns the links of the realms whose interfaces exist, in the config's order, and then the
// edge.
func (n *network) Realms() []*Link { return n.local }

// Links yields every link, in no order.
func (n *network) Links() iter.Seq[*Link] { return maps.Values(n.links) }

// Steers reports whether the gateway must itself direct packets to a realm's link, because the
// machine's routes might choose another.
func (s *Site) Steers(realm *Link) bool { return !s.Config.Coexist || realm.shadowed }

// Uplinks returns the uplinks whose interfaces exist, in order of preference.
func (n *network) Uplinks() []*Link { return n.uplinks }

// Tunnel returns the link to the peers, or nil.
func (n *network) Tunnel() *Link { return n.tunnel }

// MTU returns the size of the longest packet that a link takes.
func (n *network) MTU(id nat.Link) int {
	if l := n.links[id]; l != nil {
		return l.MTU
	}
	return packet.MaxLen
}

// RealmMTU returns the size of the longest packet that every realm takes.
func (n *network) RealmMTU() int {
	mtu := packet.MaxLen
	for _, l := range n.local {
		mtu = min(mtu, l.MTU)
	}
	return mtu
}
