package multipath

import (
	"net/netip"
	"slices"
	"time"
)

// Between two NATs, a path opens when each side has sent to the other's outside address.
// A relay tells each its own, and they tell each other.
//
// A probe that reaches a NAT too early can spoil that. Linux, for one, remembers it, and
// then gives the answer another port. So such a path is not probed like the rest. The
// two sides take turns, which they count in their probes through the relay, and each
// turn's probes have a higher TTL. The first ones open the sender's NAT and die on the way.
//
// If the NATs are neighbours, no TTL is low enough, and the side that went first has
// spoilt the other's. So they rest until that is forgotten, while the first keeps its own
// NAT open with probes that go no further. Then the other goes first.

// reaches are the TTLs of an attempt. Zero is the usual one.
var reaches = [...]uint8{2, 3, 4, 6, 9, 0, 0}

const (
	attemptTurns = 2 * uint32(len(reaches))

	// natMemory is how long Linux remembers a datagram that had no answer.
	natMemory = 30 * time.Second
	shortRest = natMemory + 2*time.Second
	// longRest is for an idle peer, after eagerAttempts have failed.
	longRest      = 5 * time.Minute
	eagerAttempts = 4
	keepInterval  = natMemory / 3
)

// outside is where each of a side's uplinks is seen from, if a relay has said.
type outside [MaxUplinks]netip.AddrPort

// punching is how far a set has got in opening paths through NATs.
type punching struct {
	ours, theirs outside

	turn     uint32 // how many have been taken
	turned   time.Time
	kept     time.Time
	attempts uint32 // how many attempts had been made when there was last nothing to open
}

// setOurs takes what our relays say of our uplinks.
func (s *set) setOurs(o outside) {
	for _, p := range s.paths {
		if p.Local != 0 && o[p.Local-1] != s.ours[p.Local-1] {
			p.opened = time.Time{}
		}
		p.due = p.due || p.means == Relayed && o != s.ours // to tell the peer
	}
	s.ours = o
}

// hearPunching takes the peer's word for its outside addresses, and for whose turn it is.
func (s *set) hearPunching(at time.Time, in *probe) {
	if int32(in.Turn-s.turn) > 0 {
		s.turn, s.turned = in.Turn, at
	}
	for i, raw := range in.Outside {
		a := netip.AddrPortFrom(netip.AddrFrom4(raw.Addr), raw.Port)
		if raw.Port == 0 || !s.mayTry(a.Addr()) {
			a = netip.AddrPort{}
		}
		if a == s.theirs[i] {
			continue
		}
		s.theirs[i] = a
		for _, p := range s.paths {
			if p.Remote != Slot(i+1) || !a.IsValid() {
				continue
			}
			p.opened = time.Time{}
			if p.state != Up && p != s.control {
				p.setWay(Way{p.way.From, a})
			}
		}
	}
}

// mayTry reports whether the peer can have us send to an address, as its outside one.
// A private one will do if the relay sees us at one too.
func (s *set) mayTry(a netip.Addr) bool {
	if !a.IsGlobalUnicast() && !a.IsLoopback() {
		return false
	}
	return !isPrivate(a) || s.private || slices.ContainsFunc(s.ours[:], func(o netip.AddrPort) bool { return isPrivate(o.Addr()) })
}

func isBehindNAT(own netip.Addr, seen netip.AddrPort) bool {
	if !seen.IsValid() {
		return isPrivate(own)
	}
	return seen.Addr() != own
}

// shut reports whether a path lies between two NATs that have to be opened.
func (s *set) shut(now time.Time, p *path) bool {
	if p.Local == 0 || p.Remote == 0 || p.state == Up || p == s.control || s.private || now.Sub(p.opened) < natMemory {
		return false
	}
	return isBehindNAT(p.way.From, s.ours[p.Local-1]) && isBehindNAT(s.locators[p.Remote-1].Addr(), s.theirs[p.Remote-1]) &&
		slices.ContainsFunc(s.paths, func(r *path) bool { return r.means == Relayed && r.usable() && r.state != Down })
}

// isOurs reports whether a turn is ours. They alternate, and so does who begins an attempt.
func (s *set) isOurs(turn uint32) bool {
	return ((turn/attemptTurns+turn%attemptTurns)%2 == 0) == s.leads
}

// punch takes our turn if it has come, and returns when to call it again, or the zero time.
func (s *set) punch(now time.Time, send func(dispatch)) (wake time.Time) {
	relay := s.cheapest(func(p *path) (time.Duration, bool) { return p.cost, p.means == Relayed && p.state == Up })
	if relay == nil {
		return wake
	}
	knock := func(ttl uint8) {
		for _, p := range s.paths {
			if !s.shut(now, p) {
				continue
			}
			if to := s.theirs[p.Remote-1]; to.IsValid() {
				p.setWay(Way{p.way.From, to})
			}
			if p.usable() {
				send(dispatch{leg: p.leg(), ttl: ttl, probe: s.describe(now, p.next(now, s.clock, true))})
			}
		}
	}
	if s.turn%attemptTurns == 0 {
		switch {
		case !slices.ContainsFunc(s.paths, func(p *path) bool { return s.shut(now, p) }):
			s.attempts = s.turn / attemptTurns
			return wake
		case s.isOurs(s.turn) && now.Before(s.restEnd(now)):
			return s.restEnd(now)
		case s.isOurs(s.turn) || s.turn == 0:
		default: // we began the last attempt
			if !now.Before(later(s.turned, s.kept).Add(keepInterval)) {
				s.kept = now
				knock(1)
			}
			return later(s.turned, s.kept).Add(keepInterval)
		}
	}
	if s.isOurs(s.turn) {
		knock(reaches[s.turn%attemptTurns/2])
		s.turn, s.turned, relay.due = s.turn+1, now, true
	}
	return wake
}

func (s *set) restEnd(now time.Time) time.Time {
	if s.turn/attemptTurns-s.attempts < eagerAttempts || s.busy(now) {
		return s.turned.Add(shortRest)
	}
	return s.turned.Add(longRest)
}

// seenAt returns where the peer sees each of our uplinks.
func (s *set) seenAt() (o outside) {
	var heard [MaxUplinks]time.Time
	for _, p := range s.paths {
		seen := netip.AddrFrom16(p.latest.Seen)
		if i := p.Local - 1; p.Local != 0 && p.latest.SeenPort != 0 && seen.Is4In6() && p.heard.After(heard[i]) {
			o[i], heard[i] = netip.AddrPortFrom(seen.Unmap(), p.latest.SeenPort), p.heard
		}
	}
	return o
}
