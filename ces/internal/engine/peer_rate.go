package engine

import (
	"time"

	"customeredge/cetp"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// burst is how far ahead of its rate a host may send.
const burst = 200 * time.Millisecond

// A meter holds one direction of a session to a rate. It is the time at which
// all that has passed will have been paid for, so a packet of any size can pass.
type meter struct{ paidUp time.Time }

// cost returns how long some bytes take at a rate in kilobits a second.
func cost(bytes int, rate uint32) time.Duration {
	return time.Duration(bytes) * 8 * time.Millisecond / time.Duration(rate)
}

func (m *meter) admit(now time.Time, cost, credit time.Duration) bool {
	if m.paidUp.Before(now) {
		m.paidUp = now
	}
	if m.paidUp.Sub(now) > credit {
		return false
	}
	m.paidUp = m.paidUp.Add(cost)
	return true
}

// tunnelOf returns the tunnel that a flow uses, or nil, and at which of its ends.
func (e *Engine) tunnelOf(f *nat.Flow) (*tunnel, nat.Side) {
	for i := range f.Ends {
		if tag := f.Ends[i].Tuple().Src.Addr(); cetp.IsTag(tag) {
			return e.tunnels[tag], nat.Side(i)
		}
	}
	return nil, 0
}

// policed reports whether a flow's session limits its rate.
func (e *Engine) policed(f *nat.Flow) bool {
	t, _ := e.tunnelOf(f)
	return t != nil && t.session.Limits.Rate != 0
}

// police charges a packet to its session's rate.
func (e *Engine) police(f *nat.Flow, from nat.Side, bytes int) error {
	t, peerSide := e.tunnelOf(f)
	if t == nil || t.session.Limits.Rate == 0 {
		return nil
	}
	rate := t.session.Limits.Rate
	if from != peerSide {
		if !t.sent.admit(e.now, cost(bytes, rate), burst) {
			return rateLimit
		}
		return nil
	}
	// A peer that keeps to the rate must lose nothing here, though the network may
	// bunch its packets, and the last may have left it as one large aggregate.
	if !t.received.admit(e.now, cost(bytes, rate), 2*burst+cost(packet.MaxLen, rate)) {
		return peerOverRate
	}
	return nil
}
