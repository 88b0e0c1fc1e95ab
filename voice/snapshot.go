package voice

import "time"

// Stream returns all that is known so far. It shares nothing with the meter.
func (m *Meter) Stream() Stream {
	whole, main := m.whole(), m.mainCodec()
	length := m.length(&whole)
	s := Stream{
		Source: m.source, Destination: m.destination, SSRC: m.ssrc, Start: m.start, End: m.start.Add(m.last),
		Figures:  m.figures(&whole, &whole, main, length),
		Restarts: m.restarts, Events: m.events, Silences: m.cadence.silences, SilenceMs: inMs(m.cadence.silence),
		RTCP:    m.control.report(&whole, main),
		Codecs:  make([]CodecUse, len(m.codecs)),
		Windows: make([]Window, len(m.windows)), WindowsOmitted: m.omitted,
	}
	if r := &m.receipt; r.covered > 0 {
		s.LostAfter, s.LostAfterPercent = new(r.lost()), r.percent()
	}
	if main != nil {
		s.Codec = main.label()
	}
	for i, c := range m.codecs {
		s.Codecs[i] = CodecUse{c.payloadType, c.label(), c.ClockRate, c.packets}
		if c.role == roleNoise {
			s.ComfortNoise += c.packets
		}
	}
	for i, w := range m.windows {
		for _, g := range m.sequence.gaps {
			if g.window == m.omitted+i {
				w.lose(g)
			}
		}
		figures := m.figures(&w.tally, &whole, w.codec, min(length-w.start, windowLength))
		s.Windows[i] = Window{m.start.Add(w.start), w.codec.label(), figures}
	}
	return s
}

func (m *Meter) whole() tally {
	t := m.older
	for i := range m.windows {
		t.merge(&m.windows[i].tally)
	}
	for _, g := range m.sequence.gaps {
		t.lose(g)
	}
	return t
}

// length includes the time that the last packet stands for.
func (m *Meter) length(whole *tally) time.Duration {
	if m.cadence.packetTime > 0 {
		return m.last + m.cadence.packetTime
	}
	return m.last + m.last/time.Duration(max(whole.expected-1, 1))
}

// mainCodec prefers media to events and noise. It is nil before any packet.
func (m *Meter) mainCodec() (main *codec) {
	for _, c := range m.codecs {
		if main == nil || c.role < main.role || c.role == main.role && c.packets > main.packets {
			main = c
		}
	}
	return main
}

// figures returns those of t, which is all or part of whole, with the round trip and the MOS. A
// window with no RTCP of its own is rated with the delay of the whole stream.
func (m *Meter) figures(t, whole *tally, c *codec, length time.Duration) Figures {
	f := t.figures(length)
	rtt := t.toReceiver.or(whole.toReceiver).mean() + t.toSender.or(whole.toSender).mean()
	if t.toReceiver.n > 0 {
		f.RTTMs = new(inMs(rtt))
	}
	if t.expected > 0 && c.isVoice() {
		single := t.late + max(t.onward, 0) // taken to fall at random
		if t == whole && t.onward > 0 {     // the receiver has yet to report on the last packets
			single = t.late + m.receipt.lost()*t.expected/max(m.receipt.covered, 1)
		}
		unplayed := min(float64(t.lost+single)/float64(t.expected), 1)
		meanBurst := float64(t.lost+single) / float64(max(t.bursts+single, 1))
		f.MOS = new(rounded(estimateMOS(c.Name, unplayed, meanBurst, rtt/2+m.cadence.packetTime+bufferDepth), 2))
	}
	return f
}
