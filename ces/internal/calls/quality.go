package calls

import (
	"cmp"
	"slices"

	"customeredge/internal/admin"
)

// addStreams completes a record with the call's media.
func (c *call) addStreams(record *admin.Call) {
	record.Streams = make([]admin.Stream, len(c.streams))
	for i, s := range c.streams {
		measured := s.meter.Stream()
		measured.ID, measured.Call, measured.From = i+1, c.number, s.leg.From
		out := &record.Streams[i]
		*out = admin.Stream{Stream: measured, Sender: s.lane.from.Name, Receiver: s.lane.to.Name, Segments: s.segments(&measured), Unmetered: s.unmetered}
		out.Windows, out.Stream.Windows = s.windows(measured.Windows), nil
	}
	for i, s := range c.streams {
		segments := record.Streams[i].Segments
		for j, other := range c.streams {
			back := record.Streams[j].Segments
			if rtt := back[len(back)-1].RTTMs; other.lane.joins(s.lane.back) && len(back) == len(segments) && rtt != nil {
				segments[0].RTTMs = rtt
			}
		}
		if s.meter.Counts().Expected > 1 { // a lone packet may be a probe for NATs
			record.Quality = worst(record.Quality, s.quality(&record.Streams[i]))
		}
	}
}

// quality is that of the whole way, as far as it is known.
func (s *stream) quality(out *admin.Stream) *admin.Quality {
	q := new(admin.Quality)
	if out.RTCP != nil && out.RTCP.SenderRTTMs != nil { // or it has only one half
		q.RTTMs = out.RTTMs
	}
	for _, segment := range out.Segments {
		q.LossPercent = min(rounded(q.LossPercent+valueOf(segment.LossPercent)), 100)
		q.JitterMs = pick(q.JitterMs, segment.JitterMs, +1)
	}
	if q.LossPercent > 0 {
		q.LostIn = slices.MaxFunc(out.Segments, func(a, b admin.Segment) int { return cmp.Compare(valueOf(a.LossPercent), valueOf(b.LossPercent)) }).Where
	}
	q.MOS = s.meter.Rate(max(q.LossPercent-out.LossPercent, 0) / 100)
	return q
}

func worst(a, b *admin.Quality) *admin.Quality {
	if a == nil {
		return b
	}
	if b.LossPercent > a.LossPercent {
		a.LossPercent, a.LostIn = b.LossPercent, b.LostIn
	}
	a.JitterMs, a.RTTMs, a.MOS = pick(a.JitterMs, b.JitterMs, +1), pick(a.RTTMs, b.RTTMs, +1), pick(a.MOS, b.MOS, -1)
	return a
}

// pick returns the greater of the figures that are known, or with -1 the lesser.
func pick(a, b *float64, order int) *float64 {
	if a == nil || b != nil && cmp.Compare(*b, *a) == order {
		return b
	}
	return a
}

func valueOf(x *float64) float64 {
	if x == nil {
		return 0
	}
	return *x
}
