package voice

import (
	"hash/maphash"
	"net/netip"
	"time"

	"customeredge/voice/internal/capture"
)

// A capture on "any", or from a mirror of two ports, has each packet twice. Those
// copies say nothing about the network, and are left out. Its duplicates are not.

const (
	copySlots = 1 << 10
	// copyWithin is far below the half second after which SIP is sent again.
	copyWithin = 20 * time.Millisecond
	// echoWithin is for copies that nothing tells apart.
	echoWithin = 2 * time.Millisecond
)

// A place is where a packet was captured.
type place struct {
	file    string
	vantage uint64
}

func placeOf(p *capture.Packet) place { return place{p.File, p.Vantage()} }

// isCopy reports whether a packet of t is the capture's second view of one, and not a duplicate
// on the network. It is if the first was seen at another place, or if nearly all of t's packets
// have come twice within a moment.
func (t *track) isCopy(h *Header, at place) bool {
	m := &t.meter
	if !m.sequence.has(h) {
		t.place = at
		return false
	}
	if at == t.place && (10*t.copies < 9*(m.sequence.top-m.sequence.first) || h.Time.Sub(m.end()).Abs() > echoWithin) {
		return false
	}
	t.copies++
	return true
}

// echoes remembers the last packets of SIP and RTCP.
type echoes [copySlots]struct {
	sum uint64
	at  time.Time
}

func (a *analyzer) isCopy(at time.Time, src, dst netip.AddrPort, payload []byte) bool {
	sum := maphash.Bytes(a.calls.seed, payload) ^ maphash.Comparable(a.calls.seed, [2]netip.AddrPort{src, dst})
	slot := &a.echoes[sum%copySlots]
	if slot.sum == sum && at.Sub(slot.at).Abs() < copyWithin {
		a.summary.Skipped.Copies++
		return true
	}
	slot.sum, slot.at = sum, at
	return false
}
