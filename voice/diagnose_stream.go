package voice

import (
	"fmt"
	"time"
)

// The least of each fault that a listener would notice.
const (
	audibleLoss       = 1 // percent of a stream
	audibleWindowLoss = 5 // percent of a window
	leastLost         = 3
	audibleLate       = 2 // percent
	leastLate         = 10
	audibleRoundTrip  = 500 * time.Millisecond
	poorMOS           = 3.6
)

// Diagnose says what is wrong with the stream. From is the side that sent it, or zero if that is
// not known.
func (m *Meter) Diagnose(from Side) (found []Finding) {
	t, main := m.whole(), m.mainCodec()
	f := m.figures(&t, &t, main, 0)
	what, receiver := "the stream", "the receiver"
	if from != 0 {
		what, receiver = "the "+from.String()+"'s audio", "the "+from.Other().String()
	}
	add := func(cause Cause, text, evidence, advice string) {
		if f.MOS != nil && cause != NotReceived {
			evidence += fmt.Sprintf(" The MOS is about %.1f.", *f.MOS)
		}
		found = append(found, Finding{cause, from, text, evidence, advice})
	}
	if m.inAnyPart(&t, audibleLoss, leastLost, func(t *tally) int64 { return t.lost }) {
		add(LossBefore, fmt.Sprintf("%.1f%% of %s was lost before this point.", f.LossPercent, what),
			fmt.Sprintf("%d of %d packets from %s never came, at most %d in a row.", t.lost, t.expected, m.source, t.longestBurst),
			fmt.Sprintf("Look for a full link, Wi-Fi or a bad cable between %s and here.", m.source.Addr()))
	}
	if r := &m.receipt; m.inAnyPart(&t, audibleLoss, leastLost, func(t *tally) int64 { return t.onward }) && r.lost() > 0 {
		add(LossAfter, fmt.Sprintf("%.1f%% of %s was lost after this point.", r.percent(), what),
			fmt.Sprintf("By its RTCP, %s lacks %d of %d packets that passed here.", receiver, r.lost(), r.covered),
			fmt.Sprintf("Look for a full link, Wi-Fi or a bad cable between here and %s.", m.destination.Addr()))
	}
	if m.inAnyPart(&t, audibleLate, leastLate, func(t *tally) int64 { return t.late }) {
		add(LatePackets, fmt.Sprintf("%.1f%% of %s came too late to be played.", percentOf(t.late, t.expected), what),
			fmt.Sprintf("%d packets from %s were over %v late, and jitter reached %.0f ms.", t.late, m.source, bufferDepth, inMs(t.jitter.most)),
			fmt.Sprintf("Give voice priority on the busy link between %s and here, or enlarge the jitter buffer.", m.source.Addr()))
	}
	if rtt := t.toSender.mean() + t.toReceiver.mean(); rtt >= audibleRoundTrip {
		add(LongDelay, fmt.Sprintf("The round trip takes %.0f ms, so people talk over each other.", inMs(rtt)),
			fmt.Sprintf("By RTCP, it is %.0f ms from here to %s and %.0f ms to %s.", inMs(t.toSender.mean()), m.source.Addr(), inMs(t.toReceiver.mean()), m.destination.Addr()),
			"Look on the slower side for a full queue, or for a detour through a distant relay.")
	}
	if found == nil && f.MOS != nil && *f.MOS < poorMOS && t.expected >= 50 {
		add(LowMOS, fmt.Sprintf("The codec %s leaves %s no room for small faults.", main.label(), what),
			fmt.Sprintf("Of %d packets, %d were lost and %d late.", t.expected, t.lost+m.receipt.lost(), t.late),
			"Prefer G.711, G.722 or Opus if the link has room.")
	}
	return found
}

// inAnyPart reports whether a count is high in the whole stream, or higher still in a window.
func (m *Meter) inAnyPart(whole *tally, percent, least int64, count func(*tally) int64) bool {
	if n := count(whole); n >= least && 100*n >= percent*whole.expected {
		return true
	}
	for i := range m.windows {
		w := m.windows[i].tally
		for _, g := range m.sequence.gaps {
			if g.window == m.omitted+i {
				w.lose(g)
			}
		}
		if n := count(&w); n >= leastLate && 100*n >= audibleWindowLoss*w.expected {
			return true
		}
	}
	return false
}
