package voice

import "time"

// This file is for setting a meter's counts against those taken elsewhere on the
// stream's way, while the stream runs.

// Counts are how far a stream has come.
type Counts struct {
	Highest        uint16 // sequence number
	Expected, Lost int64
	Jitter         time.Duration // the mean
	ToReceiver     time.Duration // the mean round trip, or zero if RTCP has shown none
	Heard          *Reception    // nil until the receiver has reported
}

// A Reception is a receiver's count of the packets lost up to a sequence number.
type Reception struct {
	Highest uint16
	Lost    int64 // less any duplicates
}

// Counts returns the figures so far. A packet that is missing counts as lost, though it may yet
// arrive.
func (m *Meter) Counts() Counts {
	t, c := m.whole(), &m.control
	p := Counts{m.sequence.number, t.expected, t.lost, t.jitter.mean(), t.toReceiver.mean(), nil}
	if t.toReceiver.n > 0 {
		p.ToReceiver = max(p.ToReceiver, time.Microsecond)
	}
	if c.answered {
		p.Heard = &Reception{uint16(c.highest), c.receiverLost()}
	}
	return p
}

// At returns the packets expected and lost up to a sequence number. It reports
// false unless that is among the last 1,024.
func (m *Meter) At(sequence uint16) (expected, lost int64, ok bool) {
	s := &m.sequence
	behind := int64(s.number - sequence)
	if !s.started || behind > min(maxMisorder, s.top-s.first) {
		return 0, 0, false
	}
	t := m.whole()
	for _, g := range s.gaps {
		t.lost -= max(g.to-max(g.from, s.top-behind+1), 0)
	}
	return t.expected - behind, t.lost, true
}

// Rate estimates the MOS for a receiver that loses a further share of the packets,
// from 0 to 1, at random. It is nil for a stream that is not voice.
func (m *Meter) Rate(further float64) *float64 {
	t := m.whole()
	more := int64(further*float64(t.expected) + 0.5)
	t.lost, t.bursts, t.onward = t.lost+more, t.bursts+more, 0
	return m.figures(&t, &t, m.mainCodec(), 0).MOS
}

// ReadHeader reads an RTP packet of the given size, of which head need have only
// the first 12 bytes.
func ReadHeader(at time.Time, head []byte, size int) (h Header, ssrc uint32, ok bool) {
	h, ssrc, _, ok = parseRTP(head, size)
	h.Time = at
	return h, ssrc, ok && !isRTCP(head)
}
