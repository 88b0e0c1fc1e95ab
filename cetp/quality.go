package cetp

import (
	"math"
	"net/netip"
	"slices"
	"time"
)

const (
	streamLen  = 43
	maxStreams = 512 // in a message that we send
)

// A StreamReport is what one gateway has seen of an RTP stream in the tunnel.
// The stream is named as this site knows it, whichever site made the report.
type StreamReport struct {
	Tag                   netip.Addr // the session's In
	LocalPort, RemotePort uint16
	Outbound              bool // our host is its source
	SSRC                  uint32

	Highest        uint16 // sequence number
	Expected, Lost uint32 // packets, up to that one
	Jitter         time.Duration
	RoundTrip      time.Duration // from that gateway to the stream's destination; zero if unknown

	// The destination's own reports cover Confirmed packets, of which LostOnward
	// passed that gateway and did not arrive.
	Confirmed, LostOnward uint32
}

// A streamItem is a report as its sender names it, with tags in place of Tag.
type streamItem struct {
	tags tagPair
	StreamReport
}

// Report tells each peer about the streams in its sessions.
func (t *Table) Report(reports []StreamReport) {
	items := make(map[*peer][]streamItem)
	for _, r := range reports {
		if s := t.sessions[tagOf(r.Tag)]; s != nil {
			p := t.peers[s.Peer]
			items[p] = append(items[p], streamItem{s.tags(), r})
		}
	}
	for p, all := range items {
		for some := range slices.Chunk(all, maxStreams) {
			t.send(p, Message{kind: kindStreams, streams: some})
		}
	}
}

func (t *Table) onStreams(p *peer, m *Message) {
	for _, it := range m.streams {
		s, r := t.named(p, it.tags), it.StreamReport
		if s == nil {
			t.site.Count("stream_unknown")
			continue
		}
		r.Tag, r.LocalPort, r.RemotePort, r.Outbound = s.In, r.RemotePort, r.LocalPort, !r.Outbound
		t.site.Measured(s, r)
	}
}

func appendStreams(b []byte, items []streamItem) []byte {
	micro := func(d time.Duration) uint32 { return uint32(min(max(d.Microseconds(), 0), math.MaxUint32)) }
	for _, it := range items {
		var outbound byte
		if it.Outbound {
			outbound = 1
		}
		b = appendItem(b, itemStream, streamLen)
		b = be.AppendUint32(be.AppendUint32(b, uint32(it.tags.sender)), uint32(it.tags.receiver))
		b = append(be.AppendUint16(be.AppendUint16(b, it.LocalPort), it.RemotePort), outbound)
		b = be.AppendUint16(be.AppendUint32(b, it.SSRC), it.Highest)
		for _, n := range []uint32{it.Expected, it.Lost, micro(it.Jitter), micro(it.RoundTrip), it.Confirmed, it.LostOnward} {
			b = be.AppendUint32(b, n)
		}
	}
	return b
}

func (m *Message) parseStream(v []byte) bool {
	if len(v) != streamLen {
		return false
	}
	micro := func(v []byte) time.Duration { return time.Duration(be.Uint32(v)) * time.Microsecond }
	it := streamItem{tagPair{tag(be.Uint32(v)), tag(be.Uint32(v[4:]))}, StreamReport{
		LocalPort: be.Uint16(v[8:]), RemotePort: be.Uint16(v[10:]), Outbound: v[12] == 1, SSRC: be.Uint32(v[13:]),
		Highest: be.Uint16(v[17:]), Expected: be.Uint32(v[19:]), Lost: be.Uint32(v[23:]), Jitter: micro(v[27:]), RoundTrip: micro(v[31:]),
		Confirmed: be.Uint32(v[35:]), LostOnward: be.Uint32(v[39:]),
	}}
	m.streams = append(m.streams, it)
	return it.tags.sender.valid() && it.tags.receiver.valid() && v[12] <= 1 && it.Lost <= it.Expected && it.LostOnward <= it.Confirmed
}
