package algs

import (
	"time"

	"customeredge/nat"
)

// lateMedia is how long after a call's end its packets may still come. A phone says
// goodbye in RTCP only once SIP has.
const lateMedia = 5 * time.Second

// hangUps remembers the pairs of media ports that have closed last. A pair displaces
// another with the same low bits. It only labels refusals, and admits nothing.
type hangUps [1024]struct {
	pair uint16
	at   time.Time
}

func (h *hangUps) note(now time.Time, hole *nat.Pinhole) {
	ports := []uint16{hole.Target.Port}
	if m := hole.Mapping(); m != nil {
		ports = append(ports, m.Public().Port())
	}
	for _, port := range ports {
		slot := &h[int(port/2)%len(h)]
		slot.pair, slot.at = port/2, now
	}
}

// IsLateMedia reports whether a datagram looks like RTP or RTCP of a call that has just ended.
func (a *ALGs) IsLateMedia(now time.Time, t nat.Tuple, payload []byte) bool {
	const shortestRTCP, version = 8, 2
	return len(payload) >= shortestRTCP && payload[0]>>6 == version && a.HasHungUp(now, t)
}

// HasHungUp reports whether a tuple has a media port of a call that has just ended.
func (a *ALGs) HasHungUp(now time.Time, t nat.Tuple) bool {
	closed := func(port uint16) bool {
		slot := &a.hangUps[int(port/2)%len(a.hangUps)]
		return slot.pair == port/2 && now.Sub(slot.at) < lateMedia
	}
	return t.Proto == nat.UDP && (closed(t.Src.Port()) || closed(t.Dst.Port()))
}
