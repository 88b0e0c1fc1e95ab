package calls

import (
	"slices"
	"time"

	"customeredge/voice"
)

const (
	// maxStalls is after how many reports in a row that show no new packet a stream
	// counts as unheard. One may be the empty report that comes with a BYE.
	maxStalls = 2
	// leastSent is how much of a stream must pass before a report is held against it.
	leastSent = time.Second
	// replacedAfter is how long a stream has to be over, while its sender goes on, to no longer count.
	replacedAfter = 2 * time.Second
)

// A receipt follows whether a receiver's RTCP shows that a stream reaches it.
type receipt struct {
	heard  *voice.Reception // as last reported
	judged time.Duration    // how far the stream had come at the last report that counted
	stalls int
}

// reportsOn tells the RTCP of a stream's receiver from that of its other media.
func (l *lane) reportsOn(s *stream) bool {
	return s.lane.joins(l.back) && l.from.Address.Port()-s.lane.to.Address.Port() <= 1
}

// noteReport comes after each report from the stream's receiver. One that gets
// nothing leaves the stream out, or repeats itself.
func (s *stream) noteReport() {
	r, heard, sent := &s.receipt, s.meter.Counts().Heard, s.last.Sub(s.first)
	switch {
	case heard != nil && (r.heard == nil || heard.Highest != r.heard.Highest):
		*r = receipt{heard: heard, judged: sent}
	case sent-r.judged >= leastSent:
		r.judged, r.stalls = sent, r.stalls+1
	}
}

// unheard returns the side, if any, whose audio passes the gateway and does not arrive.
func (c *call) unheard() voice.Side {
	for _, s := range c.streams {
		replaces := func(other *stream) bool { return other.leg == s.leg && other.last.Sub(s.last) > replacedAfter }
		if s.receipt.stalls >= maxStalls && s.meter.Rate(0) != nil && !slices.ContainsFunc(c.streams, replaces) {
			return s.leg.From
		}
	}
	return 0
}
