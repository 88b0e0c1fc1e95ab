package cetp

import (
	"net/netip"
	"slices"
	"testing"
	"time"
)

func (s *simSite) Measured(_ *Session, r StreamReport) { s.measured = append(s.measured, r) }

func TestReportsArriveInTheReceiversTerms(t *testing.T) {
	a, b := connectedSim(t)
	x := a.mustOpen(1, byID(2))
	var sent, want []StreamReport
	for n := range uint32(2*maxStreams + 1) {
		r := StreamReport{Tag: x.In, LocalPort: 1, RemotePort: 2, Outbound: true, SSRC: n, Highest: 9, Expected: 8, Lost: 7, Jitter: time.Millisecond, RoundTrip: time.Second}
		sent = append(sent, r)
		r.Tag, r.LocalPort, r.RemotePort, r.Outbound = x.Out, 2, 1, false
		want = append(want, r)
	}
	a.Report(append(sent, StreamReport{Tag: x.In.Next()}))
	if a.settle(); !slices.Equal(b.measured, want) {
		t.Errorf("got %d reports: %+v", len(b.measured), b.measured[:min(1, len(b.measured))])
	}
}

func TestOnlyASessionsPeerReportsOnIt(t *testing.T) {
	a, b := connectedSim(t)
	x := a.mustOpen(1, byID(2))
	a.Report([]StreamReport{{Tag: x.In}})
	for _, e := range []Event{
		{Kind: Up, Block: netip.MustParsePrefix("248.0.0.0/14")},
		{Kind: Received, Message: Message{kind: kindList}},
		{Kind: Received, Message: a.wire[0]},
	} {
		e.Peer = "c.test"
		b.Handle(*b.now, e)
	}
	if len(b.measured) > 0 || b.counts["stream_unknown"] != 1 {
		t.Errorf("a third site's report gave %+v, %v", b.measured, b.counts)
	}
}
