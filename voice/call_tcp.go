package voice

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"customeredge/voice/internal/sip"
)

const (
	maxConnections = 1 << 16  // directions of TCP connections
	maxHeldBytes   = 64 << 20 // of unfinished messages, in all
)

// connections are the TCP connections that carried SIP lately. One that is
// forgotten is found again by its next message.
type connections struct {
	open    map[[2]netip.AddrPort]*connection
	held    int
	swept   time.Time
	refused int
}

type connection struct {
	sip.Stream
	last time.Time
}

func looksLikeSIP(datagram []byte) bool { return sip.Likely(datagram) }

// segment takes any TCP segment, and reports whether its connection carries
// SIP. It returns a leg for each call of which it completed a message.
func (t *Tracker) segment(at time.Time, src, dst netip.AddrPort, seq uint32, payload []byte) (legs []Leg, isSIP bool) {
	if len(payload) == 0 {
		return nil, false
	}
	ends := [2]netip.AddrPort{src, dst}
	c := t.tcp.open[ends]
	if c == nil {
		if !sip.Opens(payload) {
			return nil, false
		}
		c = t.tcp.add(ends)
	}
	c.last = at
	t.tcp.held -= c.Held()
	c.Add(seq, payload, func(message []byte) {
		leg := t.Message(at, src, dst, message)
		if leg.Call != 0 && !slices.ContainsFunc(legs, func(l Leg) bool { return l.Call == leg.Call }) {
			legs = append(legs, leg)
		}
	})
	if c.Held() > 0 && (t.tcp.open[ends] == nil || t.tcp.held+c.Held() > maxHeldBytes) {
		c.Stream = sip.Stream{}
		t.tcp.refused++
	}
	t.tcp.held += c.Held()
	return legs, true
}

// add returns a connection even if there is no room to keep it, so that whole messages still count.
func (cs *connections) add(ends [2]netip.AddrPort) *connection {
	if cs.open == nil {
		cs.open = map[[2]netip.AddrPort]*connection{}
	}
	c := new(connection)
	if len(cs.open) < maxConnections {
		cs.open[ends] = c
	}
	return c
}

func (cs *connections) expire(now time.Time) {
	if now.Sub(cs.swept).Abs() < transactionTimeout {
		return
	}
	cs.swept = now
	maps.DeleteFunc(cs.open, func(_ [2]netip.AddrPort, c *connection) bool {
		idle := now.Sub(c.last).Abs() >= transactionTimeout
		if idle {
			cs.held -= c.Held()
		}
		return idle
	})
}

func (t *Tracker) warnings() (all []string) {
	if t.refused > 0 {
		all = append(all, fmt.Sprintf("%d INVITEs were ignored, as %d calls were in progress", t.refused, maxCalls))
	}
	if t.tcp.refused > 0 {
		all = append(all, fmt.Sprintf("%d parts of SIP messages over TCP were dropped, past the limit of %d connections or %d MiB",
			t.tcp.refused, maxConnections, maxHeldBytes>>20))
	}
	return all
}
