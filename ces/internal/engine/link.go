package engine

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/cetp"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A link is an interface, and the realm behind it.
type link struct {
	config.Interface
	name      string
	kind      nat.Kind      // of the endpoints there: Local, Peer or Public
	realm     *config.Realm // if Local
	pool      []netip.Addr  // if Public: the addresses that it lends
	fragments packet.Reassembler[Ticket]

	// For senders that are not hosts of ours. Anyone can draw errors, and a flow
	// stalls without its "too big", so those are counted apart.
	errors, tooBig errorRate
}

func (l *link) id() nat.Link { return nat.Link(l.Index) }

// sameRealm reports whether addresses mean on next, which may be nil, what they did on l.
func (l *link) sameRealm(next *link) bool {
	return next != nil && next.kind == l.kind && (l.kind != nat.Local || next.realm.Name == l.realm.Name)
}

// has reports whether a is the gateway's own address on the link.
func (l *link) has(a netip.Addr) bool {
	return slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr() == a })
}

// subnet returns the gateway's address and prefix in the subnet that holds a.
func (l *link) subnet(a netip.Addr) (netip.Prefix, bool) {
	for _, p := range l.Addrs {
		if p.Contains(a) {
			return p, true
		}
	}
	return netip.Prefix{}, false
}

// network is the gateway's interfaces as they are now.
type network struct {
	links   map[nat.Link]*link
	realms  map[string]*link // by realm name
	uplinks []*link          // in order of preference
	tunnel  *link
	lent    map[netip.Addr]bool // every uplink's pool
	subnets []netip.Prefix      // of every realm, each with the gateway's address
}

// MTU returns the size of the longest packet that a link takes.
func (e *Engine) MTU(id nat.Link) int {
	if l := e.links[id]; l != nil {
		return l.MTU
	}
	return packet.MaxLen
}

// SetInterfaces tells the engine the machine's interfaces by name, and which
// is the tunnel. Flows end if a link or public address that they use has gone, or
// if the link now leads to another realm.
func (e *Engine) SetInterfaces(now time.Time, ifaces map[string]config.Interface, tunnel string) {
	e.now = now
	n := network{links: make(map[nat.Link]*link), realms: make(map[string]*link), lent: make(map[netip.Addr]bool)}
	add := func(name string, kind nat.Kind) *link {
		iface, ok := ifaces[name]
		if !ok {
			return nil
		}
		l := &link{Interface: iface, name: name, kind: kind}
		l.fragments.Release = e.release
		if old := e.links[l.id()]; old != nil {
			l.fragments = old.fragments
		}
		n.links[l.id()] = l
		return l
	}
	for i, r := range e.cfg.Realms {
		if l := add(r.Interface, nat.Local); l != nil {
			l.realm = &e.cfg.Realms[i]
			n.realms[r.Name] = l
			n.subnets = append(n.subnets, l.Addrs...)
		}
	}
	for _, u := range e.cfg.Uplinks {
		l := add(u.Interface, nat.Public)
		if l == nil {
			continue
		}
		n.uplinks, l.pool = append(n.uplinks, l), slices.Clone(u.Pool)
		for _, p := range l.Addrs {
			if u.PoolSelf && !slices.Contains(l.pool, p.Addr()) {
				l.pool = append(l.pool, p.Addr())
			}
		}
		for _, a := range l.pool {
			n.lent[a] = true
		}
	}
	n.tunnel = add(tunnel, nat.Peer)
	was := e.links
	e.network = n
	for id, l := range was {
		if e.links[id] == nil {
			l.fragments.Clear()
		}
	}
	e.linkAnchor()
	e.reviewTransit()

	e.endPortMaps(func(m *nat.Mapping, _ *portMap) bool { return !e.owns(m.Public()) })
	e.endFlows(func(end *nat.End) bool {
		id := end.Tuple().Link
		return !was[id].sameRealm(e.links[id]) || end.Mapping != nil && !e.owns(end.Mapping.Public())
	})
	e.leaveDeadUplinks()
	for f := range e.flows.All() {
		ends := tuples(f)
		if f.Cached && slices.ContainsFunc(ends[:], func(t nat.Tuple) bool { return was[t.Link].MTU != e.links[t.Link].MTU }) {
			e.offloadAgain(f)
		}
	}
}

// ReservePorts keeps NAT off the ports that the gateway's own sockets have or
// may be given, and off those that are forwarded or lent to peers. It ends the flows that are on
// them.
func (e *Engine) ReservePorts(now time.Time, proto nat.Proto, ports *nat.PortSet) {
	e.now = now
	reserved := *ports
	for port := range e.forwards {
		if port.proto == proto {
			reserved.Add(port.number)
		}
	}
	for _, p := range e.cfg.Peers {
		for port := int(p.Transit.First); port != 0 && port <= int(p.Transit.Last); port++ {
			reserved.Add(uint16(port))
		}
	}
	if evicted := e.ports.Reserve(proto, &reserved); len(evicted) > 0 {
		e.endPortMaps(func(m *nat.Mapping, _ *portMap) bool { return slices.Contains(evicted, m) })
		e.endFlows(func(end *nat.End) bool { return slices.Contains(evicted, end.Mapping) })
	}
}

// isUplinkAddr reports whether a is an address that the gateway shares with NAT.
func (e *Engine) isUplinkAddr(a netip.Addr) bool {
	return slices.ContainsFunc(e.uplinks, func(l *link) bool { return l.has(a) })
}

// isOurs reports whether a is one of the site's public addresses.
func (e *Engine) isOurs(a netip.Addr) bool {
	return e.isUplinkAddr(a) || e.hosts.byPublic[a] != nil || e.lent[a]
}

// isInner reports whether a has a meaning inside the site, and so can have none
// when an outsider uses it.
func (e *Engine) isInner(a netip.Addr) bool {
	return e.cfg.ProxyPool.Contains(a) || cetp.IsTag(a) ||
		slices.ContainsFunc(e.subnets, func(p netip.Prefix) bool { return p.Contains(a) })
}

// isOutside reports whether a can be someone on the Internet.
func (e *Engine) isOutside(a netip.Addr) bool {
	return a.Is4() && a.IsGlobalUnicast() && a.As4()[0] != 0 && a != nowhere && !e.isInner(a) && !e.isOurs(a)
}

// isHostAddr reports whether a host in l's realm can have the address a. It
// cannot share one with the gateway, even with the gateway's address in another
// realm, as the kernel would take its packets.
func (e *Engine) isHostAddr(l *link, a netip.Addr) bool {
	p, ok := l.subnet(a)
	if !ok || p.Bits() < 31 && (a == p.Masked().Addr() || !p.Contains(a.Next())) {
		return false
	}
	return !e.isOurs(a) && !slices.ContainsFunc(e.subnets, func(p netip.Prefix) bool { return p.Addr() == a })
}
