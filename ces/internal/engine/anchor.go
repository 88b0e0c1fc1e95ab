package engine

import (
	"net/netip"

	"customeredge/alg"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/state"
	"customeredge/cetp"
	"customeredge/nat"
)

// A site with an anchor does its own NAT and runs its own ALGs, on ports of the
// anchor's address that are lent to it. To the rest of the engine, that is one more
// uplink. Only its packets differ: in the tunnel, a tag stands for the address.
// transit.go is the anchor's side.

// anchored is what a site has from its anchor.
type anchored struct {
	loan   cetp.Transit
	lender string // the anchor's zone
	anchor *link  // shares the tunnel's interface; nil with no loan or no tunnel
}

// reviewLoan takes the anchor's latest word. Until it has one, a stored loan stands.
func (e *Engine) reviewLoan() {
	t, told := e.sessions.Granted(e.cfg.Anchor)
	if t != (cetp.Transit{}) && !e.isOutside(t.Public) {
		e.events[event{"anchor", "address_unusable"}]++
		t = cetp.Transit{}
	}
	if told || e.lender != e.cfg.Anchor {
		e.setLoan(e.cfg.Anchor, t)
	}
}

func (e *Engine) setLoan(zone string, t cetp.Transit) {
	old, same := e.loan, t == e.loan && (zone == e.lender || t == cetp.Transit{})
	if e.lender = zone; same {
		return
	}
	e.endPortMaps(func(m *nat.Mapping, _ *portMap) bool { return old.Has(m.Public()) })
	e.endFlows(func(end *nat.End) bool { return end.Mapping != nil && old.Has(end.Mapping.Public()) })
	for hole := range e.grants {
		if m := hole.Mapping(); m != nil && old.Has(m.Public()) && !t.Has(m.Public()) {
			hole.SetMapping(nil)
		}
	}
	e.loan = t
	e.ports.Confine(t.Public, t.First, t.Last)
	e.out.Store(state.Loan{Zone: zone, Tag: t.Tag, Public: t.Public, First: t.First, Last: t.Last})
	e.linkAnchor()
	for _, h := range e.hosts.byName {
		e.allot(h)
	}
	e.leaveUplinksForAnchor()
}

// leaveUplinksForAnchor takes from registrations the ports that they got before the
// site had an anchor. Each renewal would otherwise go by them, for ever.
func (e *Engine) leaveUplinksForAnchor() {
	for hole, g := range e.grants {
		m, h := hole.Mapping(), e.hostOf(hole.Target.Endpoint)
		if m == nil || h == nil || g.purpose != alg.Signalling || e.loan.Has(m.Public()) {
			continue
		}
		if l, err := e.exit(h); err == nil && l == e.anchor {
			hole.SetMapping(nil)
		}
	}
}

// restoreLoan brings a stored loan back, or forgets it if the site has another anchor now.
func (e *Engine) restoreLoan(l state.Loan) {
	if l.Zone == e.cfg.Anchor {
		e.setLoan(l.Zone, cetp.Transit{Tag: l.Tag, Public: l.Public, First: l.First, Last: l.Last})
	} else if l.Zone != "" {
		e.out.Store(state.Loan{})
	}
}

func (e *Engine) linkAnchor() {
	if e.anchor = nil; e.tunnel != nil && e.loan.Public.IsValid() {
		addrs := []netip.Prefix{netip.PrefixFrom(e.loan.Public, 32)}
		e.anchor = &link{Interface: config.Interface{Index: e.tunnel.Index, MTU: e.tunnel.MTU, Up: true, Addrs: addrs}, kind: nat.Public}
	}
}

// isFromAnchor reports whether packets that arrive so are the Internet's, by the tunnel.
func (e *Engine) isFromAnchor(t nat.Tuple) bool {
	return e.anchor != nil && t.Dst.Addr() == e.loan.Tag && !cetp.IsTag(t.Src.Addr())
}

// linkOf returns the link of packets that arrive so, or nil.
func (e *Engine) linkOf(t nat.Tuple) *link {
	if e.isFromAnchor(t) && t.Link == e.anchor.id() {
		return e.anchor
	}
	return e.links[t.Link]
}

// called returns the address that the sender of a packet gave as its destination.
func (e *Engine) called(t nat.Tuple) netip.AddrPort {
	if e.isFromAnchor(t) && t.Link == e.anchor.id() {
		return netip.AddrPortFrom(e.loan.Public, t.Dst.Port())
	}
	return t.Dst
}

// onWire returns how one of our public addresses is written in the packets of its link.
func (e *Engine) onWire(l *link, public netip.AddrPort) netip.AddrPort {
	if l == e.anchor {
		return netip.AddrPortFrom(e.loan.Tag, public.Port())
	}
	return public
}

// An anchor shares one address with its peers, so whose it is depends on the port.

// owns reports whether a public address and port is the site's.
func (e *Engine) owns(a netip.AddrPort) bool {
	return e.loan.Has(a) || e.isOurs(a.Addr()) && e.transitAt(a) == nil
}

// isFar reports whether an address and port can be someone else's on the Internet.
func (e *Engine) isFar(a netip.AddrPort) bool {
	return e.isOutside(a.Addr()) && !e.loan.Has(a) || e.transitAt(a) != nil
}
