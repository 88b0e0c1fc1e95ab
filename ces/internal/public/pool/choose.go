package pool

import (
	"net/netip"
	"slices"
	"time"
)

// Reserve holds one of addrs for a host, and returns it. After ErrWait, ask
// again when a hold has been claimed or time has passed.
func (p *Pool) Reserve(now time.Time, addrs []netip.Addr, o Offer, by Requester) (netip.Addr, error) {
	pressed := p.pressed(now) && len(o.Needs) > 0
	if pressed && !by.Verified {
		p.count("challenged")
		return netip.Addr{}, ErrChallenge
	}
	if addr, ok := p.repeat(now, addrs, o, by); ok {
		return addr, nil
	}
	p.narrow(now, o, by)

	h := &hold{Offer: o, by: by, standing: p.standingOf(by), made: now, asked: now, judged: now, queries: 1}
	p.fair = max(1, len(addrs)/2)
	addr, ok := p.choose(now, addrs, h)
	capped := pressed && !h.standing.good(now) && h.standing.open >= p.fair && (!ok || !p.holdsHost(addr, o))
	if !ok {
		p.press(now)
	}
	switch {
	case ok && !capped:
		p.place(now, addr, h)
		return addr, nil
	case !by.Verified:
		p.count("challenged")
		return netip.Addr{}, ErrChallenge
	case pressed && h.standing.bad(now):
		p.count("refused")
		return netip.Addr{}, ErrBusy
	}
	return netip.Addr{}, ErrWait
}

// repeat lets a query share the hold of the same one before it.
func (p *Pool) repeat(now time.Time, addrs []netip.Addr, o Offer, by Requester) (netip.Addr, bool) {
	for _, addr := range addrs {
		for _, h := range p.holds[addr] {
			if h.by != by || !h.same(o) || !h.firm(now) {
				continue
			}
			if now.Sub(h.judged) >= holdTime {
				p.waste(now, h) // otherwise a resolver could renew a hold for ever, at no cost to its standing
			}
			h.share(now)
			return addr, true
		}
	}
	return netip.Addr{}, false
}

// narrow takes back a query for a whole host when one for a service of it
// follows, as from a resolver that minimises its questions (RFC 9156).
func (p *Pool) narrow(now time.Time, o Offer, by Requester) {
	if o.Only.Proto == 0 {
		return
	}
	for addr, holds := range p.holds {
		for _, h := range holds {
			if h.by.Addr == by.Addr && h.same(Offer{Host: o.Host}) && !h.claimed && now.Sub(h.asked) < grace {
				h.queries--
				h.expect(h.queries > 0)
				p.release(now, addr, func(other *hold) bool { return other == h && h.queries == 0 })
				return
			}
		}
	}
}

func (p *Pool) holdsHost(addr netip.Addr, o Offer) bool {
	return slices.ContainsFunc(p.holds[addr], func(h *hold) bool { return h.Host == o.Host })
}

// blocks reports whether a client could be either hold's.
func blocks(a, b *hold) bool {
	return a.clashes(b.Offer) && (!a.by.Subnet.IsValid() || !b.by.Subnet.IsValid() || a.by.Subnet.Overlaps(b.by.Subnet))
}

// choose returns the address where h is least likely to send a client to the
// wrong host. In order, it prefers one that takes nothing from another hold, one
// where the host is held already, and one whose tied clients are the host's own
// or have long been quiet.
func (p *Pool) choose(now time.Time, addrs []netip.Addr, h *hold) (best netip.Addr, ok bool) {
	const displaces, shares = 1e6, -1e3 // far apart, and from any level of activity
	var least float64
	rank := p.rank(now, h)
	for _, addr := range addrs {
		cost, free := p.ties.risk(now, addr, h.Offer), true
		if p.holdsHost(addr, h.Offer) {
			cost += shares
		} else if len(p.holds[addr]) >= maxAddrHolds && len(h.Needs) > 0 {
			continue
		}
		for _, other := range p.holds[addr] {
			if !other.live(now) || !blocks(h, other) {
				continue
			}
			free = !other.firm(now) || rank > unverified && p.yields(now, other, rank) && other.standing != h.standing
			if !free {
				break
			}
			cost += displaces
		}
		if free && (!ok || cost < least) {
			best, least, ok = addr, cost, true
		}
	}
	return best, ok
}

// yields reports whether a hold gives way to one of the given rank.
func (p *Pool) yields(now time.Time, h *hold, to rank) bool {
	own := p.rank(now, h)
	return own < to && (own == bad || now.Sub(h.made) >= grace)
}

func (p *Pool) place(now time.Time, addr netip.Addr, h *hold) {
	p.release(now, addr, func(other *hold) bool { return blocks(h, other) })
	var newest *hold
	var own int
	for _, other := range p.holds[addr] {
		if other.Host == h.Host {
			// Keep the time of the host's first hold. Strangers could otherwise take turns at asking, so that the
			// address is always within its grace.
			own, newest = own+1, other
			if own == 1 && p.rank(now, h) < good {
				h.made = other.made
			}
		}
	}
	room := maxAddrHolds
	if len(h.Needs) == 0 {
		room /= 2 // it is only a hint, and must not crowd out real holds
	}
	if own >= maxHostHolds || len(p.holds[addr]) >= room {
		p.count("hold_limit")
		if newest != nil {
			newest.share(now)
		}
		return
	}
	h.expect(true)
	if h.open {
		p.remember(now, h.by, h.standing)
	}
	p.holds[addr] = append(p.holds[addr], h)
	p.count("held")
}
