package multipath

import (
	"math"
	"net/netip"
	"testing"
	"time"
)

const ms = time.Millisecond

func TestEveryPairIsFound(t *testing.T) {
	s := newSim(0, 3, 2)
	s.busy = false
	s.run(time.Second)
	for _, x := range []*side{s.a, s.b} {
		up := 0
		for _, p := range x.paths {
			up += oneIf(p.state == Up)
		}
		if up != 6 || x.changes != 0 || x.second.Pair != (Pair{2, 2}) {
			t.Errorf("%d paths are up, after %d changes; the second is %v", up, x.changes, x.second.Pair)
		}
	}
}

// Whichever uplink is cut, at any moment and in either direction or both, each side
// moves once, soon, and to a path that works.
func TestFailover(t *testing.T) {
	for seed := range uint64(200) {
		s := newSim(seed, 2, 1+int(seed/2%2))
		for _, x := range []*side{s.a, s.b} {
			for slot := range x.uplinks {
				x.wire(Slot(slot + 1)).delay = time.Duration(1+10*slot+s.random.IntN(10)) * ms
			}
		}
		s.run(2*time.Second + time.Duration(s.random.IntN(300))*ms)
		w, how := s.a.wire(1), s.random.IntN(3)
		w.cutOut, w.cutIn = how != 0, how != 1
		took := s.until(time.Second, func() bool { return s.a.best.Local == 2 && s.b.best.Remote == 2 })
		if took > 300*ms || s.a.changes != 1 || s.b.changes != 1 {
			t.Errorf("seed %d, cut %d: %v, with %d and %d changes", seed, how, took, s.a.changes, s.b.changes)
		}
	}
}

func TestReturnWaitsLongerEachTime(t *testing.T) {
	s := newSim(0, 2, 1)
	s.run(time.Second)
	w := s.a.wire(1)
	for _, least := range []time.Duration{5 * time.Second, 10 * time.Second, 20 * time.Second} {
		w.cutIn = true
		s.run(4 * time.Second)
		w.cutIn = false
		if took := s.until(time.Minute, s.using(1, 1)); took < least || took > least+4*time.Second {
			t.Errorf("came back after %v, want a little over %v", took, least)
		}
	}
}

func TestFlappingUplinkIsLeftAlone(t *testing.T) {
	s := newSim(0, 2, 1)
	s.run(time.Second)
	for range 20 {
		s.a.wire(1).cutOut = !s.a.wire(1).cutOut
		s.run(3 * time.Second)
	}
	if s.a.changes != 1 || s.b.changes != 1 {
		t.Errorf("%d and %d changes, want one each", s.a.changes, s.b.changes)
	}
}

func TestChoice(t *testing.T) {
	for name, c := range map[string]struct {
		first, second wire
		want          Slot
	}{
		"alike":             {wire{delay: 5 * ms, jitter: 8 * ms}, wire{delay: 5 * ms, jitter: 8 * ms}, 1},
		"a little slower":   {wire{delay: 14 * ms}, wire{delay: 2 * ms}, 1},
		"much slower":       {wire{delay: 30 * ms}, wire{delay: 2 * ms}, 2},
		"lossy":             {wire{loss: 0.08}, wire{delay: 20 * ms}, 2},
		"jittery":           {wire{jitter: 60 * ms}, wire{delay: 2 * ms}, 2},
		"second is lossier": {wire{delay: 40 * ms}, wire{loss: 0.2}, 1},
	} {
		for seed := range uint64(4) {
			s := newSim(seed, 2, 1)
			*s.a.wire(1), *s.a.wire(2) = c.first, c.second
			s.run(20 * time.Second)
			before := s.a.changes + s.b.changes
			s.run(40 * time.Second)
			if !s.using(c.want, 1)() || s.a.changes+s.b.changes != before {
				t.Errorf("%s, seed %d: using %v and %v, with %d late changes", name, seed, s.a.best.Pair, s.b.best.Pair, s.a.changes+s.b.changes-before)
			}
		}
	}
}

func TestFigures(t *testing.T) {
	s := newSim(0, 2, 1)
	*s.a.wire(1), *s.a.wire(2) = wire{delay: 20 * ms, jitter: 30 * ms, loss: 0.03}, wire{delay: 400 * ms}
	s.b.wire(1).delay, s.a.slowness, s.b.slowness = 0, 7*ms, 15*ms
	s.run(40 * time.Second)
	near := func(what string, got, want, share float64) {
		t.Helper()
		if math.Abs(got-want) > share*want {
			t.Errorf("%s is %.3f, want %.3f", what, got, want)
		}
	}
	a, b := s.a.path(Pair{1, 1}).window.figures(), s.b.path(Pair{1, 1}).window.figures()
	for _, f := range []Figures{a, b} {
		near("RTT", f.RTT.Seconds(), 0.055, 0.1)
		near("IPDV", f.IPDV.Seconds(), 0.010, 0.15) // a third of an even spread
		near("PDV", f.PDV.Seconds(), 0.030, 0.1)
	}
	near("the loss out", a.Out.Share(), 0.03, 0.5) // as near as 600 random probes come
	near("the loss as the peer has it", b.In.Share(), a.Out.Share(), 0.1)
	if a.In.Lost != 0 || b.Out.Lost != 0 {
		t.Errorf("the way back lost %d and %d", a.In.Lost, b.Out.Lost)
	}
}

func TestMeasuringTellsRandomLossClosely(t *testing.T) {
	for seed := range uint64(10) {
		s := newSim(seed, 2, 1)
		s.busy = false
		s.a.wire(1).loss, s.b.wire(1).loss, s.a.wire(2).delay = 0.1, 0.15, 100*ms
		s.run(5 * time.Second)
		s.a.measure(s.now.Add(20 * time.Second))
		s.a.wake = s.now
		s.run(20 * time.Second)
		f := s.a.path(Pair{1, 1}).window.figures()
		if math.Abs(f.Out.Share()-0.1) > 0.01 || math.Abs(f.In.Share()-0.15) > 0.015 || f.Out.Sent < 9000 {
			t.Errorf("seed %d: lost %+v out and %+v in", seed, f.Out, f.In)
		}
		s.run(time.Second)
		s.a.sent, s.b.sent = 0, 0
		if s.run(5 * time.Second); s.a.sent+s.b.sent > 10 {
			t.Errorf("seed %d: %d and %d probes after the end", seed, s.a.sent, s.b.sent)
		}
	}
}

func TestProbeRates(t *testing.T) {
	for name, c := range map[string]struct {
		uplinks     int
		busy        bool
		least, most int // a minute, from each side
	}{
		"idle":          {1, false, 5, 6},
		"idle with two": {2, false, 7, 9},
		"busy":          {1, true, 235, 250},
		"busy with two": {2, true, 1400, 1500},
	} {
		s := newSim(0, c.uplinks, 1)
		s.busy = c.busy
		s.run(time.Minute)
		s.a.sent, s.b.sent = 0, 0
		s.run(time.Minute)
		if min(s.a.sent, s.b.sent) < c.least || max(s.a.sent, s.b.sent) > c.most || s.a.changes+s.b.changes != 0 {
			t.Errorf("%s: sent %d and %d, with %d changes", name, s.a.sent, s.b.sent, s.a.changes+s.b.changes)
		}
	}
}

func TestLonePacketCostsFewProbes(t *testing.T) {
	s := newSim(0, 2, 1)
	s.busy = false
	s.run(33 * time.Second)
	s.a.sent, s.b.sent, s.busy = 0, 0, true
	s.run(ms)
	s.busy = false
	if s.run(longestBusy); s.a.sent+s.b.sent > 20 {
		t.Errorf("sent %d and %d", s.a.sent, s.b.sent)
	}
}

func TestIdleSidesBothMeasureAndBothMove(t *testing.T) {
	for seed := range uint64(8) {
		s := newSim(seed, 2, 1)
		s.busy = false
		s.run(5 * time.Second)
		s.a.wire(1).delay = 8 * ms
		s.run(time.Minute + time.Duration(seed/4)*idleInterval)
		if a, b := s.a.best.window.figures().RTT, s.b.best.window.figures().RTT; a != 20*ms || b != 20*ms {
			t.Errorf("seed %d: the round trips are %v and %v", seed, a, b)
		}
		s.a.wire(1).cutOut, s.a.wire(1).cutIn = seed/2%2 == 0, seed/2%2 == 1
		if took := s.until(time.Minute, s.using(2, 1)); took > idleInterval+4*turnTime {
			t.Errorf("seed %d: took %v", seed, took)
		}
	}
}

func TestIdlePathIsFoundDownWhenPayloadComes(t *testing.T) {
	s := newSim(0, 2, 1)
	s.busy = false
	s.run(33 * time.Second)
	s.a.wire(1).cutOut, s.busy = true, true
	if took := s.until(time.Second, s.using(2, 1)); took > 300*ms {
		t.Errorf("took %v", took)
	}
}

func TestNewAddressIsLearnedAtOnce(t *testing.T) {
	for _, busy := range []bool{false, true} {
		s := newSim(0, 1, 2)
		s.busy = busy
		s.run(3 * time.Second)
		to := addr(1, 99)
		s.renumber(s.a, 1, to)
		took := s.until(time.Second, func() bool { return s.b.best.way.To.Addr() == to && s.b.second.way.To.Addr() == to })
		if s.run(time.Second); took > 10*ms || s.b.best.state != Up || s.b.best.moves == 0 || s.b.changes != 0 {
			t.Errorf("busy %v: after %v the peer has %+v", busy, took, placeOf(s.b.best))
		}
	}
}

func TestPrivateLocatorIsNotProbed(t *testing.T) {
	s := newSim(0, 2, 1)
	private := netip.MustParseAddr("10.1.0.120")
	s.renumber(s.a, 2, private)
	s.a.wire(2).cutOut = true
	s.run(time.Second)
	if p := s.b.path(Pair{1, 2}); p.seq != 0 || s.b.locators[1].Addr() != private {
		t.Errorf("sent %d probes to %v", p.seq, p.way.To)
	}
}

// It may well lead by the metered uplink.
func TestAnotherWayOutComesLast(t *testing.T) {
	s := newSim(0, 2, 1)
	a, b := netip.MustParseAddr("2001:db8::a"), netip.MustParseAddr("2001:db8::b")
	s.a.wires[a], s.b.wires[b] = &wire{}, &wire{}
	s.a.connect(s.now, Pair{}, Way{a, netip.AddrPortFrom(b, port)})
	s.b.connect(s.now, Pair{}, Way{b, netip.AddrPortFrom(a, 0)})
	for _, slot := range []Slot{1, 2} {
		if s.run(5 * time.Second); !s.using(slot, 1)() {
			t.Errorf("using %v and %v, want uplink %d", s.a.best.Pair, s.b.best.Pair, slot)
		}
		s.a.wire(slot).cutOut = true
	}
	if s.run(time.Second); !s.using(0, 0)() {
		t.Errorf("using %v and %v, with both uplinks cut", s.a.best.Pair, s.b.best.Pair)
	}
}

func TestReorderedUplinksAreMeasuredAfresh(t *testing.T) {
	s := newSim(0, 2, 1)
	s.a.wire(1).loss = 0.1
	s.run(40 * time.Second)
	s.a.setUplinks(s.now, []Uplink{s.a.uplinks[1], s.a.uplinks[0]})
	if s.run(4 * time.Second); !s.using(1, 1)() || s.a.best.window.figures().Out.Lost > 0 {
		t.Errorf("using %v and %v, with %+v", s.a.best.Pair, s.b.best.Pair, s.a.best.window.figures())
	}
}
