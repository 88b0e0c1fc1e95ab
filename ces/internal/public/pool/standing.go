package pool

import (
	"math"
	"net/netip"
	"time"
)

const (
	maxStandings = 16384

	memory = 5 * time.Minute // the half-life of a requester's record
	// maxCredit keeps a long good record from paying for a long flood.
	maxCredit = 16

	// The pool is under pressure while, within about a half-life, this many holds
	// have been wasted or queries have found no address.
	pressureLimit = 6
	pressureLife  = 5 * time.Second
)

// A level is a count that halves with time.
type level struct {
	value float64
	at    time.Time
}

func (l level) read(now time.Time, halfLife time.Duration) float64 {
	if l.value == 0 {
		return 0
	}
	return l.value * math.Exp2(-float64(now.Sub(l.at))/float64(halfLife))
}

// raise adds one, up to a limit that lets the level fall soon after a burst.
func (l *level) raise(now time.Time, halfLife time.Duration, limit float64) {
	*l = level{min(l.read(now, halfLife)+1, limit), now}
}

// A standing is a requester's record.
type standing struct {
	claimed, wasted level
	open            int // holds that no client has come for
}

func (s *standing) credit(now time.Time) { s.claimed.raise(now, memory, maxCredit) }

// bad allows for honest waste, such as a browser's prefetching.
func (s *standing) bad(now time.Time) bool {
	return s.wasted.read(now, memory) > 2.5+4*s.claimed.read(now, memory)
}

func (s *standing) good(now time.Time) bool { return s.claimed.read(now, memory) > 0.5 && !s.bad(now) }

// standingKey keeps unverified queries apart, so that forging a resolver's
// address cannot spoil its name. The clients of a trusted one answer for
// themselves.
type standingKey struct {
	from     netip.Prefix
	verified bool
}

func keyOf(r Requester) standingKey {
	if r.Subnet.IsValid() {
		return standingKey{r.Subnet, r.Verified}
	}
	from, _ := r.Addr.Prefix(min(r.Addr.BitLen(), 64))
	return standingKey{from, r.Verified}
}

type standings struct {
	byKey    map[standingKey]*standing
	pressure level
	fair     int // how many open holds an unproven requester may keep under pressure
}

func newStandings() standings { return standings{byKey: make(map[standingKey]*standing)} }

func (t *standings) pressed(now time.Time) bool {
	return t.pressure.read(now, pressureLife) > pressureLimit
}

func (t *standings) waste(now time.Time, s *standing) {
	s.wasted.raise(now, memory, 8*maxCredit)
	t.press(now)
}

func (t *standings) press(now time.Time) { t.pressure.raise(now, pressureLife, 4*pressureLimit) }

// standingOf returns a requester's record, or a blank one for remember.
func (t *standings) standingOf(r Requester) *standing {
	if s := t.byKey[keyOf(r)]; s != nil {
		return s
	}
	return new(standing)
}

// remember keeps a record. To make room, it forgets the least proven of a few.
func (t *standings) remember(now time.Time, r Requester, s *standing) {
	const sample = 8
	key := keyOf(r)
	if t.byKey[key] == nil && len(t.byKey) >= maxStandings {
		var victim standingKey
		least, seen := math.Inf(1), 0
		for k, other := range t.byKey {
			if worth := other.claimed.read(now, memory) + float64(other.open); worth < least {
				victim, least = k, worth
			}
			seen++
			if seen == sample {
				break
			}
		}
		delete(t.byKey, victim)
	}
	t.byKey[key] = s
}

// A rank orders holds when there are not enough addresses.
type rank uint8

const (
	bad rank = iota
	unverified
	doubtful // unproven, and has wasted a hold or is over its fair share
	verified
	good
)

func (t *standings) rank(now time.Time, h *hold) rank {
	switch s := h.standing; {
	case s.bad(now):
		return bad
	case !h.by.Verified:
		return unverified
	case s.good(now):
		return good
	case s.open > t.fair, s.wasted.read(now, memory) > 0.5:
		return doubtful
	}
	return verified
}
