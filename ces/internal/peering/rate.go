package peering

import (
	"time"

	"customeredge/internal/packet"
)

// burst is how far ahead of its rate a host may send.
const burst = 200 * time.Millisecond

// peerBurst is wider. A peer that keeps to the rate must lose nothing here, though the
// network may bunch its packets, and the last may have left it as one large aggregate.
func peerBurst(rate uint32) time.Duration { return 2*burst + cost(packet.MaxLen, rate) }

// A policer holds one direction of a session to a rate. It is the time at which
// all that has passed will have been paid for, so a packet of any size can pass.
type policer struct{ paidUp time.Time }

// cost returns how long some bytes take at a rate in kilobits a second.
func cost(bytes int, rate uint32) time.Duration {
	return time.Duration(bytes) * 8 * time.Millisecond / time.Duration(rate)
}

func (p *policer) admit(now time.Time, cost, credit time.Duration) bool {
	if p.paidUp.Before(now) {
		p.paidUp = now
	}
	if p.paidUp.Sub(now) > credit {
		return false
	}
	p.paidUp = p.paidUp.Add(cost)
	return true
}
