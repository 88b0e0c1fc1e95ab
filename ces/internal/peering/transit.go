package peering

import (
	"cmp"
	"net/netip"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/inet"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// An anchor swaps a peer's tag for its own public address and back, and changes
// nothing else. So any packet can open a transit flow, which is only there to be
// counted and cached, and a restart loses nothing. The peer does the filtering, as
// it would on its own uplink.
//
// What a peer sends to one of the anchor's own public addresses is turned round, and
// meets the same rules as if it had come in from the Internet.

// A transit is one peer's share of the anchor.
type transit struct {
	site.Transit
	tag netip.Addr // zero until the peer has connected
	// As for a host, a flood from outside does not stop what the peer starts.
	outbound, inbound nat.Owner
}

// ReviewTransits follows what the site lends, and tells the peers whose own has changed.
func (p *Peers) ReviewTransits() {
	old := p.transits
	p.transits = make(map[string]*transit)
	for _, want := range p.site.Transits() {
		t := old[want.Zone]
		if t != nil && t.Transit == want {
			delete(old, want.Zone)
		} else {
			t = &transit{Transit: want}
		}
		t.outbound.Limit, t.inbound.Limit = p.site.Hosts.Share(), p.site.Hosts.Share()
		t.inbound.Join(p.site.Hosts.Outsiders())
		p.transits[want.Zone] = t
	}
	for zone, t := range old {
		p.setTag(t, netip.Addr{})
		p.tellTransit(zone)
	}
	for zone, t := range p.transits {
		if !t.tag.IsValid() {
			p.tellTransit(zone)
		}
	}
}

// tellTransit tells a peer what it has, even if that is nothing.
func (p *Peers) tellTransit(zone string) {
	if t := p.transits[zone]; t != nil {
		p.setTag(t, p.sessions.Grant(zone, t.Public, t.First, t.Last).Tag)
	} else {
		p.sessions.Grant(zone, netip.Addr{}, 0, 0)
	}
}

func (p *Peers) setTag(t *transit, tag netip.Addr) {
	if old := t.tag; old.IsValid() && old != tag {
		p.table.SweepEnds(func(end *nat.End) bool { return end.Tuple().Src.Addr() == old || t.Has(end.Tuple().Src) })
		delete(p.byTag, old)
	}
	t.tag = tag
	if tag.IsValid() {
		p.byTag[tag] = t
	}
}

func (p *Peers) transitAt(public netip.AddrPort) *transit {
	if t := p.site.TransitAt(public); t != nil {
		return p.transits[t.Zone]
	}
	return nil
}

func (p *Peers) transitFrom(t nat.Tuple) *transit {
	if tunnel := p.site.Tunnel(); len(p.byTag) == 0 || tunnel == nil || t.Link != tunnel.ID() {
		return nil
	}
	return p.byTag[t.Src.Addr()]
}

// TransitFrom returns the transit whose peer sends packets that arrive so, or nil.
func (p *Peers) TransitFrom(tuple nat.Tuple) *site.Transit {
	if t := p.transitFrom(tuple); t != nil {
		return &t.Transit
	}
	return nil
}

// IsInTransit reports whether a flow is a peer's own with the Internet.
func (p *Peers) IsInTransit(f *table.Flow) bool {
	return f.HasEnd(func(end *nat.End) bool { return p.transitFrom(end.Tuple()) != nil })
}

// OpenTransit opens a flow for a packet that is in transit. It returns nil and no
// error for any other.
func (p *Peers) OpenTransit(now time.Time, a *wire.Arrival) (*table.Flow, error) {
	var payer *nat.Owner
	var back nat.Tuple
	var err error
	if t := p.transitFrom(a.Tuple()); t != nil {
		payer = &t.outbound
		back, err = p.transitOut(t, a)
	} else if t := p.transitAt(a.Dst); t != nil && a.In.Kind == nat.Public {
		payer = &t.inbound
		back, err = p.transitIn(t, a)
	}
	if payer == nil || err != nil {
		return nil, err
	}
	if err := p.table.Room(now, payer); err != nil {
		return nil, err
	}
	f := new(table.Flow)
	f.Ends[nat.Caller].SetTuple(a.Tuple())
	f.Ends[nat.Callee].SetTuple(back)
	p.NoteTurns(f)
	return f, p.table.Add(now, f, payer)
}

// transitOut returns how the answers to a peer's packet will arrive.
func (p *Peers) transitOut(t *transit, a *wire.Arrival) (nat.Tuple, error) {
	public, dst := netip.AddrPortFrom(t.Public, a.Src.Port()), a.Dst.Addr()
	switch {
	case !t.Has(public):
		return nat.Tuple{}, reason.TransitPort
	case !p.site.IsOutside(dst), inet.IsPrivate(dst) && !inet.IsPrivate(t.Public):
		return nat.Tuple{}, reason.TunnelDestination
	}
	return nat.Tuple{Link: p.site.Uplinks()[0].ID(), Proto: a.Proto, Src: a.Dst, Dst: public}, nil
}

// transitIn returns how a peer's answers to the Internet's packet will arrive.
func (p *Peers) transitIn(t *transit, a *wire.Arrival) (nat.Tuple, error) {
	switch {
	case !p.site.IsFar(a.Src):
		return nat.Tuple{}, reason.SpoofedSource
	case !t.tag.IsValid() || p.site.Tunnel() == nil:
		return nat.Tuple{}, reason.PeerDown
	}
	return nat.Tuple{Link: p.site.Tunnel().ID(), Proto: a.Proto, Src: netip.AddrPortFrom(t.tag, a.Dst.Port()), Dst: a.Src}, nil
}

// TurnIn makes a peer's packet for one of our public addresses arrive by the uplink.
// No real packet may pass for one.
func (p *Peers) TurnIn(a *wire.Arrival) error {
	if a.In.Kind == nat.Public && !a.FromGateway && p.site.IsTransit(a.Src) {
		return reason.SpoofedSource
	}
	t := p.transitFrom(a.Tuple())
	if t == nil || !p.site.IsOurs(a.Dst.Addr()) {
		return nil
	}
	src := netip.AddrPortFrom(t.Public, a.Src.Port())
	if !t.Has(src) {
		return reason.TransitPort
	}
	a.In = cmp.Or(p.site.LinkWith(a.Dst.Addr()), p.site.Uplinks()[0])
	a.Link = a.In.ID()
	a.Rewrite(src, a.Dst)
	return nil
}

// TurnOut readdresses a packet for a peer's ports to go into the tunnel, and returns
// the link that any packet leaves by.
func (p *Peers) TurnOut(to nat.Link, b []byte) nat.Link {
	var v packet.View
	if len(p.byTag) == 0 || p.site.Tunnel() == nil || v.Parse(b) != nil {
		return to
	}
	t := p.transitAt(v.Dst)
	if t == nil || !t.tag.IsValid() {
		return to
	}
	v.Rewrite(v.Src, netip.AddrPortFrom(t.tag, v.Dst.Port()))
	return p.site.Tunnel().ID()
}

// NoteTurns keeps a new flow from the cache if it has an end that TurnIn and TurnOut
// make, of which the cache knows nothing.
func (p *Peers) NoteTurns(f *table.Flow) {
	if f.HasEnd(func(end *nat.End) bool { return p.site.IsTransit(end.Tuple().Src) }) {
		f.Attach(turned{})
	}
}

type turned struct{ table.Inert }

func (turned) MayOffload(*packet.Translation) bool { return false }
