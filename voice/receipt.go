package voice

import (
	"time"

	"github.com/pion/rtcp"
)

const (
	// maxStalls is after how many reports in a row that show no new packet a stream
	// counts as unheard. One may be the empty report that comes with a BYE.
	maxStalls = 2
	// leastSent is how much of a stream must pass before a report is held against it.
	leastSent = time.Second
)

// A receipt follows what a receiver's RTCP says has reached it.
type receipt struct {
	// fromStart means that we have seen all that the receiver counts.
	fromStart bool
	begun     bool

	// As of the last report.
	expected, ours, theirs int64
	// Sums: the packets reported on, and those of them that only the receiver lacked.
	covered, onward int64

	highest uint32
	heard   bool
	judged  time.Duration // how far the stream had come at the last report that counted
	stalls  int
}

func (r *receipt) lost() int64      { return max(min(r.onward, r.covered), 0) }
func (r *receipt) percent() float64 { return percentOf(r.lost(), r.covered) }

// compare sets the receiver's loss against ours at the same sequence number.
func (m *Meter) compare(b rtcp.ReceptionReport) {
	if !m.sequence.started {
		return
	}
	r, theirs := &m.receipt, m.control.receiverLost()
	expected, ours, ok := m.At(uint16(b.LastSequenceNumber))
	if !ok {
		t := m.whole()
		expected, ours = t.expected, t.lost
	}
	packets, more := expected-r.expected, theirs-r.theirs
	if !r.begun && !r.fromStart { // its total may be from before the capture, but not its share
		more = min(more, (int64(b.FractionLost)*packets+255)>>8)
	}
	if more -= ours - r.ours; packets > 0 && max(more, -more) <= packets { // or else it has started again, or cannot count
		r.covered, r.onward = r.covered+packets, r.onward+more
		m.current().onward += more
	}
	r.begun, r.expected, r.ours, r.theirs = true, expected, ours, theirs
}

// Reported tells the meter that the stream's receiver has sent a report. Call it after
// [ReadRTCP] has read that, even if the report does not name the stream: a receiver that gets
// nothing leaves it out, or repeats its last figures.
func (m *Meter) Reported() {
	switch r, c := &m.receipt, &m.control; {
	case c.answered && (!r.heard || c.highest != r.highest):
		r.heard, r.highest, r.judged, r.stalls = true, c.highest, m.last, 0
	case m.last-r.judged >= leastSent:
		r.judged, r.stalls = m.last, r.stalls+1
	}
}

func (m *Meter) unheard() bool { return m.receipt.stalls >= maxStalls && m.mainCodec().isVoice() }

func (m *Meter) end() time.Time { return m.start.Add(m.last) }
