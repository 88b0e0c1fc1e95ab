package multipath

import (
	"math"
	"slices"
	"time"
)

const (
	// A path is down once this many questions in a row are overdue.
	strikes = 3
	// grace is what an answer may take beyond the usual round trip.
	grace = 50 * time.Millisecond
	// detourGrace lets TCP, which a relay may use too, repeat a segment.
	detourGrace = 500 * time.Millisecond
	// firstPatience stands in for both until there is a round trip.
	firstPatience = 400 * time.Millisecond
	// longestHold keeps the drift between two clocks out of a round trip.
	longestHold = time.Second
	// outage is how long a path must have been down to be measured afresh.
	outage = 2 * time.Second
	// maxOwed bounds the unanswered questions that are remembered.
	maxOwed = 64

	// A path that comes back waits before it is preferred again, and twice as
	// long each time that it fails within forgiveTime of its return.
	firstHoldDown   = 5 * time.Second
	longestHoldDown = 160 * time.Second
	forgiveTime     = 5 * time.Minute
)

// A Slot numbers an uplink from 1, in order of preference. Zero is any other way
// out that the machine's routes choose.
type Slot uint8

// MaxUplinks is the highest Slot.
const MaxUplinks = 8

// A Pair names a path by its two uplinks.
type Pair struct{ Local, Remote Slot }

// shared returns how many uplinks two paths have in common.
func (p Pair) shared(q Pair) (n int) {
	if p.Local == q.Local {
		n++
	}
	if p.Remote == q.Remote {
		n++
	}
	return n
}

// State is whether a path carries packets both ways.
type State uint8

// The states.
const (
	Untried State = iota
	Up
	Down
)

func (s State) String() string { return [...]string{"untried", "up", "down"}[s] }

// A path is one of our uplinks and one of the peer's, or else a detour.
type path struct {
	Pair
	means   Means
	relay   name  // if Relayed
	refusal error // the relay's, since the path was last up
	closed  bool  // a detour that there is no more
	resting bool  // by TCP, and not needed

	size   sizer
	opened time.Time // when it was last seen to be open through any NATs

	way   Way
	heard time.Time // when its way was last seen to be right
	ends

	state    State
	since    time.Time
	holdDown time.Duration
	cost     time.Duration

	// What we have sent.
	seq               uint32
	lastSent, lastAsk time.Time
	confirmed         time.Time   // when the latest that the peer has echoed was sent
	owed              []time.Time // the questions since then, and answers that were lost
	answers           []time.Time // the other answers since then
	due               bool        // one is to go at once
	answering         bool        // the peer has asked for it

	// What we have received.
	latest   probe
	received uint32

	srtt, spread time.Duration // as in RFC 6298
	window       window
}

func (p *path) usable() bool {
	if p.means != UDP {
		return !p.closed && !p.resting
	}
	return p.way.From.IsValid() && p.way.To.IsValid()
}

// patience returns how long an answer may take.
func (p *path) patience() time.Duration {
	least := grace
	if p.means != UDP {
		least = detourGrace
	}
	if p.srtt == 0 {
		return max(firstPatience, least)
	}
	return p.srtt + max(least, 4*p.spread)
}

// doubted reports whether an answer is overdue.
func (p *path) doubted(now time.Time) bool {
	return len(p.owed) > 0 && now.Sub(p.owed[0]) >= p.patience()
}

// deadline returns when the path is down unless an answer comes, or the zero time.
func (p *path) deadline() time.Time {
	if p.state == Down || len(p.owed) < strikes {
		return time.Time{}
	}
	return p.owed[strikes-1].Add(p.patience())
}

func (p *path) fail(now time.Time) {
	if p.state == Up {
		if now.Sub(p.since) > forgiveTime {
			p.holdDown = 0
		}
		p.holdDown = min(max(2*p.holdDown, firstHoldDown), longestHoldDown)
	}
	p.state, p.since = Down, now
}

// held reports whether the path has come back too lately to be trusted.
func (p *path) held(now time.Time) bool { return now.Sub(p.since) < p.holdDown }

// setWay moves the path to new addresses, and has it tried there at once.
func (p *path) setWay(w Way) {
	if w == p.way {
		return
	}
	if !p.heard.IsZero() && (w.From != p.way.From || w.To.Addr() != p.way.To.Addr()) {
		p.window = nil // it may be another line altogether
	}
	p.way, p.due, p.owed, p.answers = w, true, nil, nil
	p.size.doubt()
}

// next returns the probe to send now.
func (p *path) next(now time.Time, c clock, ask bool) probe {
	p.seq++
	p.lastSent, p.due, p.answering = now, false, false
	out := probe{From: p.Local, To: p.Remote, Seq: p.seq, Sent: c.stamp(now)}
	if p.means == UDP {
		out.Seen, out.SeenPort = p.way.To.Addr().As16(), p.way.To.Port()
	}
	if ask {
		out.Flags, p.lastAsk = flagAsk, now
		p.owed = appendFew(p.owed, now)
	} else {
		p.answers = appendFew(p.answers, now)
	}
	if p.received > 0 {
		out.EchoSeq, out.EchoSent, out.Received = p.latest.Seq, p.latest.Sent, p.received
		out.Held = uint32(min(now.Sub(p.heard).Microseconds(), math.MaxUint32))
	}
	return out
}

func appendFew(times []time.Time, t time.Time) []time.Time {
	if len(times) >= maxOwed {
		return times
	}
	return append(times, t)
}

// settle forgets the probes that the peer has echoed. An answer of ours that it should have echoed by
// now counts as an unanswered question. Otherwise we would miss a dead path while the peer does all
// the asking.
func (p *path) settle(at time.Time) {
	echoed := func(t time.Time) bool { return t.Sub(p.confirmed) < time.Microsecond }
	p.owed = slices.DeleteFunc(p.owed, echoed)
	p.answers = slices.DeleteFunc(p.answers, func(t time.Time) bool {
		lost := !echoed(t) && at.Sub(t) > p.srtt
		if lost {
			p.owed = appendFew(p.owed, t)
		}
		return lost || echoed(t)
	})
	slices.SortFunc(p.owed, time.Time.Compare)
}

// overtaken reports whether a later probe has been heard.
func (p *path) overtaken(in *probe) bool { return p.received > 0 && int32(in.Seq-p.latest.Seq) <= 0 }

// hear takes a probe that arrived by a way.
func (p *path) hear(at time.Time, c clock, by Way, in *probe) {
	overtaken := p.overtaken(in)
	p.received++
	if overtaken {
		return
	}
	p.setWay(by)
	p.heard, p.opened, p.latest = at, at, *in
	p.answering = p.answering || in.Flags&flagAsk != 0
	defer p.settle(at)

	sent := c.time(in.EchoSent)
	if in.Received == 0 || !sent.After(p.confirmed) || sent.After(p.lastSent) {
		p.due = p.due || p.state != Up && p.answering && !p.size.tooNarrow // it may be on its way back
		return
	}
	p.confirmed = sent
	if p.state != Up && !p.size.tooNarrow {
		if at.Sub(p.since) > outage {
			p.window = nil
			p.size.doubt()
		}
		p.state, p.since, p.refusal = Up, at, nil
	}
	s := sample{at: at, rtt: noRoundTrip, in: tally{in.Seq, p.received}, out: tally{in.EchoSeq, in.Received}}
	if held := time.Duration(in.Held) * time.Microsecond; held < longestHold {
		s.rtt = max(at.Sub(sent)-held, time.Microsecond)
		p.smooth(s.rtt)
	}
	p.window.add(s)
}

func (p *path) smooth(rtt time.Duration) {
	if p.srtt == 0 {
		p.srtt = rtt
	}
	p.spread += ((rtt - p.srtt).Abs() - p.spread) / 4
	p.srtt += (rtt - p.srtt) / 8
}

// A clock gives the timestamps in probes, which start at a time of our own.
type clock struct{ epoch time.Time }

func (c clock) stamp(t time.Time) uint64 { return uint64(t.Sub(c.epoch).Microseconds()) }

func (c clock) time(stamp uint64) time.Time {
	return c.epoch.Add(time.Duration(stamp) * time.Microsecond)
}
