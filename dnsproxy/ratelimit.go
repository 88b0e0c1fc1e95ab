package dnsproxy

import (
	"hash/maphash"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"
)

const limiterSlots = 1 << 15

type rate struct{ perSecond, burst int }

// take spends one reply from a token bucket, which is kept as the time when it will be full again.
func (r rate) take(full *time.Duration, now time.Duration) bool {
	cost := time.Second / time.Duration(r.perSecond)
	next := max(*full, now) + cost
	if next-now > cost*time.Duration(r.burst) {
		return false
	}
	*full = next
	return true
}

type verdict int

const (
	pass verdict = iota
	slip         // reply with a challenge, which is about as small as the query
	drop
)

// A limiter keeps forged queries from making us flood a network. Networks that hash alike share a
// slot, so there is nothing to fill up or to evict. Sharing costs an honest sender only a challenge.
type limiter struct {
	answers, slips rate
	seed           maphash.Seed
	start          time.Time

	mu    sync.Mutex
	slots [limiterSlots]struct{ answers, slips time.Duration }
}

func newLimiter(set settings) *limiter {
	return &limiter{answers: set.answers, slips: set.slips, seed: maphash.MakeSeed(), start: set.now()}
}

func (l *limiter) judge(from netip.Addr, now time.Time) verdict {
	bits := 24
	if from.Is6() {
		bits = 56
	}
	network, _ := from.Prefix(bits) // the length suits the family
	slot, t := &l.slots[maphash.Comparable(l.seed, network)%limiterSlots], now.Sub(l.start)
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.answers.take(&slot.answers, t):
		return pass
	case l.slips.take(&slot.slips, t), rand.N(2) == 0: // so that no flood shuts out the network's real resolver
		return slip
	}
	return drop
}
