package extract

import (
	"time"

	"customeredge/voice"
)

const (
	tick = time.Second / clockRate
	// maxSkew is how far timestamps may stray before they count as a new series.
	maxSkew = 2 * time.Second
	// maxPause keeps a few packets from making a huge file.
	maxPause = 10 * time.Minute
	// maxLate is after how many late packets in a row a buffer starts afresh.
	maxLate = 10
)

// A playout places a stream's packets, in the order of their arrival, on two time lines.
//
// As sent, each is where its timestamp says. As heard, a jitter buffer holds
// the first packet of a talk spurt for a fixed time, plays the others in step
// with it, and drops those that come after their turn.
type playout struct {
	buffer time.Duration

	begun     bool
	index     int64 // of the packet furthest in the sequence
	timestamp uint32
	arrival   time.Time
	sent      time.Duration

	spurt time.Time     // when the buffer last started afresh
	base  time.Duration // where that packet is, as sent
	shift time.Duration // as heard, less as sent
	late  int           // in a row
}

// place returns where a packet starts on each line, or a negative time if it is not on it.
func (p *playout) place(h voice.Header, index int64) (sent, heard time.Duration) {
	if !p.begun {
		p.begun, p.index, p.timestamp, p.arrival, p.spurt = true, index, h.Timestamp, h.Time, h.Time
	}
	step, waited := time.Duration(int32(h.Timestamp-p.timestamp))*tick, h.Time.Sub(p.arrival)
	if index <= p.index {
		if step > 0 || step < -maxSkew {
			return -1, -1 // of an earlier series
		}
		return p.sent + step, p.hear(p.sent+step, h.Time)
	}
	jumped := step < 0 || step > waited+maxSkew || step > maxPause
	if jumped {
		step = min(max(waited, 0), maxPause).Truncate(tick)
	}
	p.index, p.timestamp, p.arrival, p.sent = index, h.Timestamp, h.Time, p.sent+step

	lag := p.lag(p.sent, h.Time)
	if jumped || h.Marker || lag < -maxSkew || lag > p.buffer && p.late >= maxLate {
		if !jumped {
			p.shift += min(max(lag, -step), maxPause).Truncate(tick)
		}
		p.spurt, p.base = h.Time, p.sent
	}
	return p.sent, p.hear(p.sent, h.Time)
}

// lag returns by how much a packet is behind the one that the buffer started with.
func (p *playout) lag(sent time.Duration, arrival time.Time) time.Duration {
	return arrival.Sub(p.spurt) - (sent - p.base)
}

func (p *playout) hear(sent time.Duration, arrival time.Time) time.Duration {
	if p.lag(sent, arrival) > p.buffer {
		p.late++
		return -1
	}
	p.late = 0
	return sent + p.shift
}
