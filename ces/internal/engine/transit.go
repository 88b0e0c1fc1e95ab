package engine

import (
	"cmp"
	"net/netip"
	"slices"

	"customeredge/cetp"
	"customeredge/internal/inet"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// An anchor lends each of some peers a range of ports on its first public address.
// It swaps the peer's tag for that address and back, and changes nothing else. So any
// packet can open a transit flow, which is only there to be counted and cached, and a
// restart loses nothing. The peer does the filtering, as it would on its own uplink.
//
// What a peer sends to one of the anchor's own public addresses is turned round, and
// meets the same rules as if it had come in from the Internet.

// A transit is one peer's share of the anchor.
type transit struct {
	cetp.Transit // with no Tag until the peer has connected
	zone         string
	// As for a host, a flood from outside does not stop what the peer starts.
	outbound, inbound nat.Owner
}

// anchoring is the transit that the site gives.
type anchoring struct {
	transits []*transit // in order of port
	byTag    map[netip.Addr]*transit
}

// transitAt returns the transit that has a public address and port, or nil.
func (e *Engine) transitAt(a netip.AddrPort) *transit {
	if len(e.transits) == 0 || a.Addr() != e.transits[0].Public {
		return nil
	}
	i, _ := slices.BinarySearchFunc(e.transits, a.Port(), func(t *transit, port uint16) int { return cmp.Compare(t.Last, port) })
	if i == len(e.transits) || !e.transits[i].Has(a) {
		return nil
	}
	return e.transits[i]
}

// reviewTransit brings the transits into line with the config and the uplinks, and
// tells the peers whose own has changed.
func (e *Engine) reviewTransit() {
	var public netip.Addr
	if len(e.uplinks) > 0 && len(e.uplinks[0].Addrs) > 0 {
		public = e.uplinks[0].Addrs[0].Addr()
	}
	old := e.transits
	e.transits = nil
	for _, p := range e.cfg.Peers {
		if p.Transit.First == 0 || !public.IsValid() {
			continue
		}
		want := cetp.Transit{Public: public, First: p.Transit.First, Last: p.Transit.Last}
		t := &transit{Transit: want, zone: p.Zone}
		if i := slices.IndexFunc(old, func(t *transit) bool { want.Tag = t.Tag; return t.zone == p.Zone && t.Transit == want }); i >= 0 {
			t = old[i]
			old = slices.Delete(old, i, i+1)
		}
		t.outbound.Limit, t.inbound.Limit = e.hostShare(), e.hostShare()
		t.inbound.Join(&e.group(outsiders).Group)
		e.transits = append(e.transits, t)
	}
	slices.SortFunc(e.transits, func(a, b *transit) int { return cmp.Compare(a.First, b.First) })
	for _, t := range old {
		e.setTag(t, netip.Addr{})
		e.tellTransit(t.zone)
	}
	for _, t := range e.transits {
		if !t.Tag.IsValid() {
			e.tellTransit(t.zone)
		}
	}
	e.ReservePorts(e.now, nat.ICMP, new(nat.PortSet)) // no socket has any, so no one else does this
}

// tellTransit tells a peer what it has, even if that is nothing.
func (e *Engine) tellTransit(zone string) {
	i := slices.IndexFunc(e.transits, func(t *transit) bool { return t.zone == zone })
	if i < 0 {
		e.sessions.Grant(zone, netip.Addr{}, 0, 0)
		return
	}
	t := e.transits[i]
	e.setTag(t, e.sessions.Grant(zone, t.Public, t.First, t.Last).Tag)
}

func (e *Engine) setTag(t *transit, tag netip.Addr) {
	if old := t.Tag; old.IsValid() && old != tag {
		e.endFlows(func(end *nat.End) bool {
			return end.Tuple().Src.Addr() == old || t.Has(end.Tuple().Src)
		})
		delete(e.byTag, old)
	}
	if t.Tag = tag; tag.IsValid() {
		e.byTag[tag] = t
	}
}

// transitFrom returns the transit whose peer sends packets that arrive so, or nil.
func (e *Engine) transitFrom(t nat.Tuple) *transit {
	if len(e.byTag) == 0 || e.tunnel == nil || t.Link != e.tunnel.id() {
		return nil
	}
	return e.byTag[t.Src.Addr()]
}

// transitOf returns the transit that carries a flow, or nil.
func (e *Engine) transitOf(f *nat.Flow) *transit {
	return cmp.Or(e.transitFrom(f.Ends[nat.Caller].Tuple()), e.transitFrom(f.Ends[nat.Callee].Tuple()))
}

// openTransit opens a flow for a packet that is in transit. It returns nil and no
// error for any other.
func (e *Engine) openTransit(a *arrival) (*nat.Flow, error) {
	var payer *nat.Owner
	back := nat.Tuple{Proto: a.Proto, Src: a.Dst, Dst: a.Src}
	if t := e.transitFrom(a.tuple()); t != nil {
		payer, back.Link, back.Dst = &t.outbound, e.uplinks[0].id(), netip.AddrPortFrom(t.Public, a.Src.Port())
		switch dst := a.Dst.Addr(); {
		case !t.Has(back.Dst):
			return nil, transitPort
		case !e.isOutside(dst), inet.IsPrivate(dst) && !inet.IsPrivate(t.Public):
			return nil, tunnelDestination
		}
	} else if t := e.transitAt(a.Dst); t != nil && a.link.kind == nat.Public {
		switch {
		case !e.isFar(a.Src):
			return nil, spoofedSource
		case !t.Tag.IsValid() || e.tunnel == nil:
			return nil, peerDown
		}
		payer, back.Link, back.Src = &t.inbound, e.tunnel.id(), netip.AddrPortFrom(t.Tag, a.Dst.Port())
	} else {
		return nil, nil
	}
	f := new(nat.Flow)
	f.Ends[nat.Caller].SetTuple(a.tuple())
	f.Ends[nat.Callee].SetTuple(back)
	if err := e.withRoom(payer, func() error { return e.flows.Room(payer) }); err != nil {
		return nil, limitReason(err, flowShare, flowLimit)
	}
	return f, e.enter(f, payer)
}

// turnIn makes a peer's packet for one of our public addresses arrive by the uplink.
// No real packet may pass for one.
func (e *Engine) turnIn(a *arrival) error {
	if a.link.kind == nat.Public && !a.FromGateway && e.transitAt(a.Src) != nil {
		return spoofedSource
	}
	t := e.transitFrom(a.tuple())
	if t == nil || !e.isOurs(a.Dst.Addr()) {
		return nil
	}
	src := netip.AddrPortFrom(t.Public, a.Src.Port())
	if !t.Has(src) {
		return transitPort
	}
	a.link = cmp.Or(e.linkWith(a.Dst.Addr()), e.uplinks[0])
	a.Link = a.link.id()
	a.Rewrite(src, a.Dst)
	return nil
}

// isTurned reports whether a flow has an end that turnIn and turnOut make, of which
// the cache knows nothing.
func (e *Engine) isTurned(f *nat.Flow) bool {
	return e.transitAt(f.Ends[nat.Caller].Tuple().Src) != nil || e.transitAt(f.Ends[nat.Callee].Tuple().Src) != nil
}

// A turner is the engine's Output, but for packets to a peer's ports, which it
// sends into the tunnel.
type turner struct {
	Output
	e *Engine
}

func (o turner) Forward(t Ticket, to nat.Link, b []byte) { o.Output.Forward(t, o.e.turnOut(to, b), b) }
func (o turner) Inject(to nat.Link, b []byte)            { o.Output.Inject(o.e.turnOut(to, b), b) }

func (e *Engine) turnOut(to nat.Link, b []byte) nat.Link {
	var v packet.View
	if len(e.byTag) == 0 || e.tunnel == nil || v.Parse(b) != nil {
		return to
	}
	t := e.transitAt(v.Dst)
	if t == nil || !t.Tag.IsValid() {
		return to
	}
	v.Rewrite(v.Src, netip.AddrPortFrom(t.Tag, v.Dst.Port()))
	return e.tunnel.id()
}
