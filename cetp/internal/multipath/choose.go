package multipath

import (
	"cmp"
	"time"
)

// A path's cost is a time: its round trip, twice its jitter, and these.
const (
	lossCost = 20 * time.Millisecond // for each percent, in the worse direction
	rankCost = 20 * time.Millisecond // for each uplink that either side prefers to its own
	// A detour ranks below every uplink, and costs this too. A relay's line is someone else's.
	streamCost = 100 * time.Millisecond
	relayCost  = 200 * time.Millisecond

	// Traffic leaves a path that is up only for one that has been this much
	// cheaper, and a tenth, for this long.
	margin     = 10 * time.Millisecond
	marginTime = 2 * time.Second

	reviewInterval = 250 * time.Millisecond
	// doubtCost is far above the cost of any path that could carry a call.
	doubtCost = time.Minute
)

var meansCost = [...]time.Duration{TCP: streamCost, Relayed: relayCost}

// choice is the paths that a set uses.
type choice struct {
	best   *path // carries everything
	second *path // takes over, or a copy of media; nil if there is no other

	reviewed     time.Time
	challenger   *path
	challengedAt time.Time
}

func (s *set) choose(now time.Time) {
	s.restStream(now)
	for _, p := range s.paths {
		unfit := !p.usable() || p.size.tooNarrow
		if deadline := p.deadline(); unfit && p.state == Up || !deadline.IsZero() && !now.Before(deadline) {
			p.fail(now)
		}
	}
	review := now.Sub(s.reviewed) >= reviewInterval
	if review {
		s.reviewed = now
		for _, p := range s.paths {
			p.cost = cost(p.Pair, p.window.figures()) + meansCost[p.means]
		}
	}
	switch {
	case s.best == nil || !s.best.usable() || s.best.state == Down || s.best.means == TCP && s.best.state != Up:
		s.replace(now)
	case review:
		s.challenge(now)
	}
	s.second = s.cheapest(func(p *path) (time.Duration, bool) {
		if p == s.best || p.confirmed.IsZero() {
			return 0, false
		}
		return p.cost + doubtCost*time.Duration(p.shared(s.best.Pair)+4*oneIf(p.state != Up)), true
	})
}

func cost(pair Pair, f Figures) time.Duration {
	// One lost probe among a few says little.
	f.In.Lost, f.Out.Lost = max(f.In.Lost-1, 0), max(f.Out.Lost-1, 0)
	loss := time.Duration(100 * max(f.In.Share(), f.Out.Share()) * float64(lossCost))
	return f.RTT + 2*f.jitter + loss + rankCost*time.Duration(pair.Local.rank()+pair.Remote.rank())
}

// rank puts slot zero last, as it may lead by any of the uplinks.
func (s Slot) rank() int { return cmp.Or(int(s), MaxUplinks+1) }

func oneIf(b bool) int {
	if b {
		return 1
	}
	return 0
}

// cheapest returns the usable path with the least price, of those that have one.
func (s *set) cheapest(price func(*path) (time.Duration, bool)) (found *path) {
	var least time.Duration
	for _, p := range s.paths {
		if !p.usable() {
			continue
		}
		if c, ok := price(p); ok && (found == nil || c < least) {
			found, least = p, c
		}
	}
	return found
}

// replace finds a successor to a path that has failed.
func (s *set) replace(now time.Time) {
	old := s.best
	s.challenger = nil
	s.best = s.cheapest(func(p *path) (time.Duration, bool) {
		doubts := oneIf(p.held(now))
		// A path that shares an uplink with the old may have died with it, and we
		// not know it yet.
		if old != nil && !p.confirmed.After(old.confirmed.Add(2*watchInterval)) {
			doubts += 2 * (1 + p.shared(old.Pair))
		}
		return p.cost + doubtCost*time.Duration(doubts), p.state == Up
	})
	if s.best == nil {
		s.best = s.cheapest(func(p *path) (time.Duration, bool) { return now.Sub(p.heard), true })
	}
}

// challenge moves to a path that has proved better than the one in use.
func (s *set) challenge(now time.Time) {
	bar := s.best.cost - margin - s.best.window.figures().RTT/10
	p := s.cheapest(func(p *path) (time.Duration, bool) {
		// While a detour is in use, a path that has come back waits only the shortest hold-down.
		held := p.held(now) && (s.best.means == UDP || now.Sub(p.since) < firstHoldDown)
		return p.cost, p.state == Up && !held && p.cost <= bar
	})
	if s.challenger == nil {
		s.challengedAt = now
	}
	s.challenger = p
	if p != nil && now.Sub(s.challengedAt) >= marginTime {
		s.best, s.challenger = p, nil
	}
}
