package multipath

import (
	"slices"
	"time"
)

// Besides its pairs of uplinks, a set may have detours: a path inside the control
// connection, and one through each relay. They are probed and chosen like the rest, at a
// higher cost.

// Means is how a path carries packets.
type Means uint8

// The means.
const (
	UDP Means = iota
	TCP
	Relayed
)

// streamDelay is how long no pair of uplinks must have been up before TCP is tried. A few
// lost probes must not put calls on it.
const streamDelay = 750 * time.Millisecond

// A leg is where a path's packets are handed over. Legs are comparable.
type leg struct {
	Way   // unless it is Relayed
	means Means
	relay station
}

func (l leg) isValid() bool { return l.means != UDP || l.To.IsValid() }

func (p *path) leg() leg { return leg{p.way, p.means, p.relay.station} }

// find returns the path by which a probe for a pair has come, or nil.
func (s *set) find(by leg, pair Pair) *path {
	for _, p := range s.paths {
		if p.means == by.means && p.relay.station == by.relay && (p.means != UDP || p.Pair == pair) {
			return p
		}
	}
	return nil
}

// detour returns the path by TCP or through a relay, which it makes if need be.
func (s *set) detour(means Means, relay name) *path {
	p := s.find(leg{means: means, relay: relay.station}, Pair{})
	if p == nil {
		p = &path{means: means, relay: relay, closed: true}
		s.paths = append(s.paths, p)
	}
	return p
}

func (s *set) stream() *path { return s.find(leg{means: TCP}, Pair{}) }

// openStream notes a control connection that can carry packets.
func (s *set) openStream(now time.Time, w Way) {
	p := s.detour(TCP, name{})
	if p.closed {
		s.lastUDP = now
	}
	p.setWay(w)
	p.closed, p.due = false, true
}

func (s *set) closeStream() {
	if p := s.stream(); p != nil {
		p.closed = true
	}
}

// setRelays replaces the relays that may be used. The path through one that is dropped
// stays, closed, as the peer's counts go on.
func (s *set) setRelays(now time.Time, relays []name) {
	for _, p := range s.paths {
		p.closed = p.closed || p.means == Relayed && !slices.Contains(relays, p.relay)
	}
	for _, relay := range relays {
		if p := s.detour(Relayed, relay); p.closed && s.extended {
			p.closed, p.due = false, true
		}
	}
	s.choose(now)
}

// restStream keeps the path by TCP out of use, and free of cost, while UDP works.
func (s *set) restStream(now time.Time) {
	if s.udpIsUp() {
		s.lastUDP = now
	}
	p := s.stream()
	if p == nil {
		return
	}
	p.resting = p != s.best && now.Sub(s.lastUDP) < streamDelay
	if p.resting {
		p.state, p.since = Untried, time.Time{}
		p.owed, p.answers = nil, nil
		p.due = true
	}
}

// streamWakes returns when the path by TCP is to be tried, or the zero time.
func (s *set) streamWakes(now time.Time) time.Time {
	if p := s.stream(); p == nil || !p.resting || s.udpIsUp() {
		return time.Time{}
	}
	return later(s.lastUDP.Add(streamDelay), now)
}

// nextReview returns when to weigh a detour that is in use against a direct path that is up,
// or the zero time. Between idle sites, no probe would prompt that for long.
func (s *set) nextReview() time.Time {
	if s.best == nil || s.best.means == UDP || !s.udpIsUp() {
		return time.Time{}
	}
	return s.reviewed.Add(reviewInterval)
}

func (s *set) udpIsUp() bool {
	return slices.ContainsFunc(s.paths, func(p *path) bool { return p.means == UDP && p.state == Up })
}

// direct returns the best path that needs no relay, or nil.
func (s *set) direct() *path {
	if s.best == nil || s.best.means != Relayed {
		return s.best
	}
	return s.cheapest(func(p *path) (time.Duration, bool) { return p.cost, p.means != Relayed && p.state == Up })
}
