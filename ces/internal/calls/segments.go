package calls

import (
	"math"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/nat"
	"customeredge/voice"
)

// A stream is counted at up to three points: each gateway, and the receiver.
//
//	sender ──▶ first gateway ── path ──▶ second gateway ──▶ receiver
//
// A segment's loss is the count at its end less that at its start. Counts come at
// different times, so each is set against ours at the same sequence number.

// sameStart is by how many packets two counts of a stream may differ in where they
// began, and still both be taken to cover all of it.
const sameStart = 250

// A tally is a count of packets.
type tally struct{ expected, lost int64 }

// A difference follows our count and another's over the packets that both cover.
type difference struct {
	begun                bool
	ours, theirs         tally // sums
	lastOurs, lastTheirs tally
}

// add takes the two counts at one packet. Unless they carry on from the last
// ones, or from zero, they only set the mark for the next.
func (d *difference) add(ours, theirs tally, carriesOn bool) {
	if carriesOn {
		d.ours.add(ours, d.lastOurs)
		d.theirs.add(theirs, d.lastTheirs)
	}
	d.begun, d.lastOurs, d.lastTheirs = true, ours, theirs
}

func (t *tally) add(now, before tally) {
	t.expected += now.expected - before.expected
	t.lost += now.lost - before.lost
}

// possible is the loss within bounds, which duplicates or a false report can take it past.
func (t tally) possible() int64 { return max(min(t.lost, t.expected), 0) }

func (t tally) percent() float64 {
	return rounded(100 * float64(t.possible()) / float64(max(t.expected, 1)))
}

// beyond returns the loss after us: the packets that we had and they lacked.
func (d *difference) beyond() tally {
	return tally{d.ours.expected, d.theirs.lost - d.ours.lost}
}

// before returns the loss between them and us: the packets that they had and we lacked.
func (d *difference) before() tally { return tally{d.ours.expected, d.ours.lost - d.theirs.lost} }

// peer is what a stream in the tunnel has from the other gateway.
type peer struct {
	difference
	pending    *cetp.StreamReport // not yet compared, perhaps as its packets are still on their way
	last, sent cetp.StreamReport
	ping       time.Duration
}

func (s *stream) compareReceiver() {
	heard := s.meter.Counts().Heard
	if heard == nil {
		return
	}
	if expected, lost, ok := s.meter.At(heard.Highest); ok {
		// The receiver has been counting since before any restart of ours.
		s.receiver.add(tally{expected, lost}, tally{lost: heard.Lost}, s.receiver.begun || !s.lane.call.resumed)
		s.noteOnward()
	}
}

// comparePeer uses the peer's latest report, if we have come as far. At the end of a
// call we never may: the last packets found our pinhole closed.
func (s *stream) comparePeer(ended bool) {
	p := &s.peer
	if p.pending == nil {
		return
	}
	expected, lost, ok := s.meter.At(p.pending.Highest)
	if !ok && ended {
		own := s.meter.Counts()
		ahead := int64(p.pending.Highest - own.Highest)
		expected, lost, ok = own.Expected+ahead, own.Lost, ahead <= sameStart
	}
	if !ok {
		return
	}
	p.last, p.pending = *p.pending, nil
	ours, theirs := tally{expected, lost}, tally{int64(p.last.Expected), int64(p.last.Lost)}
	since := ours.expected - p.lastOurs.expected
	switch drift := theirs.expected - p.lastTheirs.expected - since; {
	case !p.begun:
		p.add(ours, theirs, max(drift, -drift) <= sameStart && !s.lane.call.resumed)
	case drift != 0 && theirs.expected < since && s.lane.peerEnd() == &s.lane.from:
		// The peer has restarted. What it missed meanwhile never took the path.
		p.lastTheirs = tally{expected: theirs.expected - since}
		p.add(ours, theirs, true)
	default:
		p.add(ours, theirs, drift == 0)
	}
	s.noteOnward()
}

// report returns what the peer should know, if the stream is in the tunnel.
func (s *stream) report() (r cetp.StreamReport, changed bool) {
	far := s.lane.peerEnd()
	if far == nil {
		return r, false
	}
	own, onward := s.meter.Counts(), s.receiver.beyond()
	r = cetp.StreamReport{
		Tag: far.Tuple.Src.Addr(), LocalPort: far.Tuple.Dst.Port(), RemotePort: far.Tuple.Src.Port(), Outbound: far == &s.lane.to, SSRC: s.ssrc,
		Highest: own.Highest, Expected: uint32(own.Expected), Lost: uint32(own.Lost), Jitter: own.Jitter, RoundTrip: own.ToReceiver,
		Confirmed: uint32(max(onward.expected, 0)), LostOnward: uint32(onward.possible()),
	}
	changed, s.peer.sent = r != s.peer.sent, r
	return r, changed
}

// segments tells what befell the stream in each part of its way, but for the round
// trip to its sender, which the stream in the other direction shows.
func (s *stream) segments(measured *voice.Stream) []admin.Segment {
	l, own, far, onward := s.lane, s.meter.Counts(), s.peer.last, s.onward()
	first := admin.Segment{Part: admin.SenderSide, Where: place(&l.from, &l.to), JitterMs: measured.JitterMs}
	last := admin.Segment{Part: admin.ReceiverSide, Where: place(&l.to, &l.from), RTTMs: inMs(own.ToReceiver)}
	setLoss(&first, tally{own.Expected, own.Lost})
	setLoss(&last, onward[1])
	if measured.RTCP != nil {
		last.JitterMs = measured.RTCP.ReceiverJitterMs
	}
	outbound := l.peerEnd() == &l.to
	switch {
	case l.peerEnd() == nil:
		return []admin.Segment{first, last}
	case s.peer.ours.expected == 0:
		beyond := &first
		if outbound {
			beyond = &last
		}
		beyond.Part, beyond.Where = admin.Unsplit, "the path or "+beyond.Where
		return []admin.Segment{first, last}
	}

	path := admin.Segment{Part: admin.Path, Where: "the path", RTTMs: inMs(s.peer.ping)}
	fromFirst, fromSecond := far.RoundTrip, own.ToReceiver
	if outbound {
		fromFirst, fromSecond = fromSecond, fromFirst
		setLoss(&path, onward[0])
		path.JitterMs, last.RTTMs = inMs(far.Jitter), inMs(far.RoundTrip)
	} else {
		setLoss(&first, s.peer.theirs)
		setLoss(&path, s.peer.before())
		path.JitterMs, first.JitterMs = measured.JitterMs, inMs(far.Jitter)
	}
	if fromFirst > 0 && fromSecond > 0 { // which took the media's own way, as a ping may not
		path.RTTMs = inMs(max(fromFirst-fromSecond, time.Microsecond))
	}
	return []admin.Segment{first, path, last}
}

// place names the network between the gateway and one end of a stream.
func place(end, other *algs.CallEnd) string {
	switch {
	case end.Target.Endpoint.IsPublic():
		return "the Internet"
	case end.Site != other.Site || end.Target.Endpoint.Kind != nat.Local:
		return end.Site
	case end.Realm != other.Realm:
		return end.Realm
	}
	return end.Name
}

func setLoss(s *admin.Segment, t tally) {
	if t.expected > 0 {
		s.Lost, s.LossPercent = new(t.possible()), new(t.percent())
	}
}

// inMs is nil for zero, which stands for a time that is not known.
func inMs(d time.Duration) *float64 {
	if d == 0 {
		return nil
	}
	return new(rounded(d.Seconds() * 1000))
}

func rounded(x float64) float64 { return math.Round(x*1000) / 1000 }
