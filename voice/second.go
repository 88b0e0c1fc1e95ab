package voice

import (
	"slices"
	"time"
)

const (
	maxSeconds     = int(4 * time.Hour / time.Second)
	maxHeldSeconds = 1 << 24 // of all streams in progress
)

// A Second is one second of a stream, counted from its first packet.
type Second struct {
	Packets  int32   `json:"packets,omitzero"`   // less duplicates
	Lost     int32   `json:"lost,omitzero"`      // just before those
	Late     int32   `json:"late,omitzero"`      // for a jitter buffer of 60 ms
	JitterMs float32 `json:"jitter_ms,omitzero"` // at its end
}

type seconds []Second

// reachSecond gives a stream the second of its newest packet, unless that is past a limit.
func (a *analyzer) reachSecond(t *track) bool {
	more := int(min(t.meter.last/time.Second, time.Duration(maxSeconds))) + 1 - len(t.seconds)
	if t.untimed = t.untimed || len(t.seconds)+more > maxSeconds || a.seconds+more > maxHeldSeconds; !t.untimed {
		t.seconds, a.seconds = append(t.seconds, make(seconds, more)...), a.seconds+more
	}
	return !t.untimed
}

// add counts the packet that m has just had. If it came in order, skipped is how many are
// missing just before it.
func (ss seconds) add(m *Meter, how arrival, skipped int64, c *codec) {
	if how == duplicate {
		return
	}
	s := &ss[len(ss)-1]
	s.Packets++
	s.JitterMs = float32(time.Duration(m.transit.jitter).Microseconds()) / 1000
	if c.role == roleMedia && c.isVoice() && m.transit.late() {
		s.Late++
	}
	switch how {
	case inOrder:
		s.Lost += int32(max(skipped, 0))
	case reordered:
		ss.found()
	}
}

// found takes back the latest loss, for a packet that has come after all.
func (ss seconds) found() {
	const longest = int(maxMisorder * 20 * time.Millisecond / time.Second)
	recent := ss[max(len(ss)-longest, 0):]
	for i, s := range slices.Backward(recent) {
		if s.Lost > 0 {
			recent[i].Lost--
			return
		}
	}
}
