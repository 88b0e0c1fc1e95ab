package voice

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/pion/rtcp"

	"customeredge/voice/internal/capture"
)

const (
	// streamTimeout ends a silent stream, unless a call keeps it, as on hold.
	streamTimeout = 2 * time.Minute
	// handover is the pause after which a stream's ports may be another call's.
	handover = 200 * time.Millisecond
)

// takeJoined takes the RTP packets, of the given length, that p holds end to end.
func (a *analyzer) takeJoined(p *capture.Packet, ssrc uint32, length int) {
	part := *p
	for at := 0; at < len(p.Payload); at += length {
		part.Payload, part.Size = p.Payload[at:min(at+length, len(p.Payload))], min(length, p.Size-at)
		if h, own, payload, ok := parseRTP(part.Payload, part.Size); ok && own == ssrc {
			a.takeRTP(&part, &h, ssrc, payload)
		}
	}
}

func (a *analyzer) takeRTP(p *capture.Packet, h *Header, ssrc uint32, payload []byte) {
	h.Time = p.Time
	key := keyOf(p.Source, p.Destination, ssrc)
	t := a.streams.byKey[key]
	if t != nil && a.now.UnixNano()-t.seen.UnixNano() > int64(handover) { // Sub is slow for every packet
		a.follow(t)
	}
	if t == nil || t.ended {
		if t = a.discover(p, key, h, payload); t == nil {
			return
		}
	}
	a.measure(t, p, h, payload)
}

// discover starts a stream at once if a call expects it, and otherwise when
// enough packets bear it out.
func (a *analyzer) discover(p *capture.Packet, key streamKey, h *Header, payload []byte) *track {
	length := len(payload) + p.Size - len(p.Payload)
	wanted := length >= a.MinLength && (len(a.PayloadTypes) == 0 || slices.Contains(a.PayloadTypes, h.PayloadType))
	leg := a.calls.Leg(p.Source, p.Destination)
	expected := wanted && a.expects(leg, h.PayloadType)
	if !expected && !a.candidates.add(a.now, key, p, h, wanted, a.Packet != nil) {
		return nil
	}
	held := a.candidates.take(key)
	if a.streams.full() {
		a.summary.Skipped.OverLimit += int64(len(held)) + 1
		return nil
	}
	a.streams.lastID++
	t := &track{key: key, id: a.streams.lastID}
	t.meter = NewMeter(p.Source, p.Destination, key.ssrc, func(payloadType uint8) Format {
		return a.calls.Format(t.leg, payloadType)
	})
	if early := a.streams.nearest(key); early != nil && early.id == 0 {
		t.meter.control, t.meter.older = early.meter.control, early.meter.older
		a.streams.remove(early)
	}
	a.streams.add(t)
	a.streams.bind(t, leg)
	for i := range held {
		e := &held[i]
		a.measure(t, e.packet, &e.Header, e.payload)
	}
	return t
}

func (a *analyzer) expects(leg Leg, payloadType uint8) bool {
	static, _ := staticFormat(payloadType)
	return leg != Leg{} && (static != "" || a.calls.Format(leg, payloadType).Name != "")
}

// measure needs p and payload only if there is an Options.Packet.
func (a *analyzer) measure(t *track, p *capture.Packet, h *Header, payload []byte) {
	first := len(t.meter.windows) == 0
	index, how, c := t.meter.add(h)
	t.seen = a.now
	a.summary.RTP++
	if first {
		a.noteVoice(t)
	}
	if a.Packet == nil {
		return
	}
	if len(p.Payload) == p.Size && !c.Encrypted {
		payload = unpad(p.Payload, payload)
	}
	out := a.describe(p, KindRTP, t.leg)
	out.Stream, out.Payload, out.RTP, out.Format, out.Index, out.Duplicate = t.id, payload, *h, c.Format, index, how == duplicate
	out.ssrc, out.ttl = t.key.ssrc, p.TTL
	give(a, a.Packet, out)
}

func (a *analyzer) takeRTCP(p *capture.Packet) {
	key := keyOf(p.Source, p.Destination, binary.BigEndian.Uint32(p.Payload[4:]))
	sender := a.streams.nearest(key)
	// From a known source, even RTCP that we cannot read is its RTCP.
	packets, _ := parseRTCP(p.Payload)
	if sender == nil {
		if !opensWithReport(packets) {
			return
		}
		if a.streams.full() {
			a.summary.Skipped.OverLimit++
			return
		}
		sender = &track{key: key, meter: NewMeter(p.Source, p.Destination, key.ssrc, nil)}
		a.streams.add(sender)
	}
	a.summary.RTCP++
	sender.seen = a.now
	applyRTCP(p.Time, packets, func(ssrc uint32) *Meter {
		if ssrc == key.ssrc {
			return sender.meter
		}
		if heard := a.streams.nearest(keyOf(p.Destination, p.Source, ssrc)); heard != nil {
			return heard.meter
		}
		return nil
	})
	if a.Packet != nil {
		leg := sender.leg
		if sender.id == 0 {
			leg = a.calls.Leg(p.Source, p.Destination)
		}
		out := a.describe(p, KindRTCP, leg)
		out.Stream = sender.id
		give(a, a.Packet, out)
	}
}

func opensWithReport(packets []rtcp.Packet) bool {
	if len(packets) > 0 {
		switch packets[0].(type) {
		case *rtcp.SenderReport, *rtcp.ReceiverReport:
			return true
		}
	}
	return false
}

// follow gives a stream to a call that has named its ports since it began, or
// ends it if they have passed to a call placed since its last packet.
func (a *analyzer) follow(t *track) {
	switch leg := a.calls.Leg(t.meter.source, t.meter.destination); {
	case t.leg.Call == 0:
		a.streams.bind(t, leg)
	case leg.Call != 0 && leg.Call != t.leg.Call && !a.calls.callOf(leg).setup.invited.Before(t.seen):
		a.endStream(t)
	}
}

func (a *analyzer) sweepStreams() {
	for _, t := range a.streams.all {
		if t.seen.After(a.now) { // the clock was set back
			t.seen = a.now
		}
		switch idle := a.now.Sub(t.seen); {
		case t.ended:
		case t.leg.Call != 0:
			a.noteVoice(t)
		case idle > streamTimeout:
			a.endStream(t)
		case t.id != 0 && idle < 2*time.Second: // a later call is not to claim what has stopped
			a.follow(t)
		}
	}
	a.streams.compact()
}

func (a *analyzer) noteVoice(t *track) {
	if m := t.meter; t.leg.Call != 0 {
		a.calls.Voice(t.leg, m.start, m.start.Add(m.last))
	}
}

func (a *analyzer) endStreamsOf(call uint64) {
	for _, t := range slices.Clone(a.streams.byCall[call]) {
		a.endStream(t)
	}
}

func (a *analyzer) endStream(t *track) {
	if t.ended {
		return
	}
	a.noteVoice(t)
	a.streams.remove(t)
	s := t.meter.Stream()
	if t.id != 0 {
		s.ID, s.Call, s.From = t.id, t.leg.Call, t.leg.From
		give(a, a.Stream, s)
	} else if s.RTCP != nil {
		give(a, a.Reporter, Reporter{s.Source, s.Destination, s.SSRC, *s.RTCP})
	}
}
