package engine

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/nat"
)

// This file chooses the uplink and the public address for a host.

// SetFailed names the uplinks that have a carrier, but lead nowhere.
func (e *Engine) SetFailed(now time.Time, names []string) {
	e.now, e.failed = now, names
	e.leaveDeadUplinks()
}

// IsOutside reports whether an address is reached by an uplink.
func (e *Engine) IsOutside(a netip.Addr) bool { return e.isOutside(a) }

func (l *link) isUp() bool { return l.Up && len(l.Addrs) > 0 }

// isLive reports whether l, which may be nil, leads to the Internet.
func (e *Engine) isLive(l *link) bool {
	return l != nil && l.isUp() && !slices.Contains(e.failed, l.name)
}

// isLeft reports whether l is an uplink that is dead while another lives.
func (e *Engine) isLeft(l *link) bool {
	return !e.isLive(l) && slices.Contains(e.uplinks, l) && slices.ContainsFunc(e.uplinks, e.isLive)
}

// leaveDeadUplinks ends the flows on an uplink that has been left. Their hosts would
// otherwise keep them alive, and never try the one that works.
func (e *Engine) leaveDeadUplinks() {
	if slices.ContainsFunc(e.uplinks, e.isLeft) {
		e.endFlows(func(end *nat.End) bool { return e.isLeft(e.links[end.Tuple().Link]) })
	}
}

// home returns the uplink of a host's public_address: the one whose subnet has it,
// or else the config's first. It is nil if the host has none, or that interface is gone.
func (e *Engine) home(h *host) *link {
	if !h.PublicAddress.IsValid() {
		return nil
	}
	for _, l := range e.uplinks {
		if _, ok := l.subnet(h.PublicAddress); ok {
			return l
		}
	}
	return e.uplinkNamed(e.cfg.Uplinks[0].Interface)
}

func (e *Engine) uplinkNamed(name string) *link {
	if i := slices.IndexFunc(e.uplinks, func(l *link) bool { return l.name == name }); i >= 0 {
		return e.uplinks[i]
	}
	return nil
}

// uplink returns the best of the site's own uplinks for a host, or nil.
func (e *Engine) uplink(h *host) *link {
	usable := func(l *link) bool { return l.isUp() && !e.isLeft(l) }
	if l := e.home(h); l != nil && usable(l) {
		return l
	}
	if i := slices.IndexFunc(e.uplinks, usable); i >= 0 {
		return e.uplinks[i]
	}
	return nil
}

// exit returns the link for a host's new public flows. With an anchor, only a
// public_address leaves by an uplink, and nothing falls back to one.
func (e *Engine) exit(h *host) (*link, error) {
	l := e.uplink(h)
	switch anchored := e.cfg.Anchor != "" && (l == nil || l != e.home(h)); {
	case anchored && e.anchor == nil:
		return nil, noAnchor
	case anchored:
		return e.anchor, nil
	case l == nil:
		return nil, noUplink
	}
	return l, nil
}

// exitAddr returns the public address of a host's new flows.
func (e *Engine) exitAddr(h *host) (netip.Addr, error) {
	l, err := e.exit(h)
	if err != nil {
		return netip.Addr{}, err
	}
	return e.publicAddr(h, l)
}

// publicAddr returns the address that a host has on an uplink. It is the same
// for all the host's flows: the paired pooling of RFC 4787, REQ-2.
func (e *Engine) publicAddr(h *host, uplink *link) (netip.Addr, error) {
	switch {
	case h.PublicAddress.IsValid() && (uplink == nil || uplink == e.home(h) || uplink.kind != nat.Public):
		return h.PublicAddress, nil
	case uplink == nil || len(uplink.Addrs) == 0:
		return netip.Addr{}, noUplink
	case uplink == e.anchor:
		return e.loan.Public, nil
	case !uplink.has(h.paired):
		h.paired = uplink.Addrs[uint32(h.id)%uint32(len(uplink.Addrs))].Addr()
	}
	return h.paired, nil
}

// linkWith returns the link by which one of our public addresses is reached, or nil.
func (e *Engine) linkWith(a netip.Addr) *link {
	if h := e.hosts.byPublic[a]; h != nil {
		return e.home(h)
	}
	for _, l := range e.uplinks {
		if l.has(a) || e.lent[a] && slices.Contains(l.pool, a) {
			return l
		}
	}
	if e.anchor != nil && a == e.loan.Public {
		return e.anchor
	}
	return nil
}

// canSendFrom reports whether a is a public address of ours that still leads out.
func (e *Engine) canSendFrom(a netip.Addr) bool {
	l := e.linkWith(a)
	return l != nil && !e.isLeft(l)
}
