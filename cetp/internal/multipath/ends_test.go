package multipath

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

// A change gives the first uplink of a side the nth of some new addresses.
type change struct {
	name     string
	own, nat bool // which addresses change
	behind   bool // whether there is a NAT
}

var (
	newAddress    = change{name: "own address", own: true}
	newInside     = change{name: "own address behind a NAT", own: true, behind: true}
	newOutside    = change{name: "the NAT's address", nat: true, behind: true}
	newBoth       = change{name: "own and the NAT's address", own: true, nat: true, behind: true}
	everyChange   = []change{newAddress, newInside, newOutside, newBoth}
	changesWeKnow = []change{newAddress, newInside, newBoth}
)

func (c change) apply(s *sim, n int) {
	if c.nat {
		s.a.wire(1).nat = addr(9, n)
	}
	if c.own {
		s.renumber(s.a, 1, addr(1, 100+n))
	}
	s.a.control.due, s.a.wake = true, s.now // only a probe shows a NAT's new address
}

// eachChange runs f on settled sims in which side a is to change. It does so with either side as the one
// that dials when f calls redial.
func eachChange(t *testing.T, changes []change, f func(t *testing.T, s *sim, c change, redial func())) {
	for _, c := range changes {
		for _, role := range []string{"dialer", "listener"} {
			t.Run(fmt.Sprintf("%s of the %s", c.name, role), func(t *testing.T) {
				s := newSim(0, 1, 1)
				if c.behind {
					s.a.wire(1).nat = addr(9, 0)
				}
				from, to := s.a, s.b
				if role == "listener" {
					from, to = to, from
				}
				s.dial(from, to)
				s.run(time.Second + 100*ms) // between two probes
				f(t, s, c, func() { s.dial(from, to) })
			})
		}
	}
}

func wantNoMove(t *testing.T, s *sim) {
	t.Helper()
	s.run(2 * time.Second)
	for name, x := range map[string]*side{"the side that changed": s.a, "its peer": s.b} {
		if p := placeOf(x.control); p.Moves != 0 || p.State != Up {
			t.Errorf("%s has %+v", name, p)
		}
	}
}

func wantMove(t *testing.T, s *sim, at ...*side) {
	t.Helper()
	s.run(20 * ms) // two and a half round trips
	if slices.ContainsFunc(at, func(x *side) bool { return x.control.moves == 0 }) {
		t.Errorf("the side that changed counts %d moves, and its peer %d", s.a.control.moves, s.b.control.moves)
	}
}

// The new connection is made before the first probe from the new address has arrived, before its
// answer has, or after both.
func TestChangeBeforeConnectingIsNoMove(t *testing.T) {
	for _, lead := range []time.Duration{2 * ms, 6 * ms, 20 * ms} {
		t.Run(lead.String(), func(t *testing.T) {
			eachChange(t, everyChange, func(t *testing.T, s *sim, c change, redial func()) {
				c.apply(s, 1)
				s.run(lead)
				redial()
				wantNoMove(t, s)
			})
		})
	}
}

func TestConnectionBeforeAnyProbeIsNoMove(t *testing.T) {
	eachChange(t, []change{newAddress}, func(t *testing.T, s *sim, c change, redial func()) {
		c.apply(s, 1)
		redial()
		wantNoMove(t, s)
	})
}

func TestStaleProbeIsNoMove(t *testing.T) {
	t.Run("from the old address", func(t *testing.T) {
		eachChange(t, changesWeKnow, func(t *testing.T, s *sim, c change, redial func()) {
			s.a.control.due, s.a.wake = true, s.now
			s.run(ms)
			c.apply(s, 1)
			s.run(ms)
			s.b.control.fail(s.now) // so that dialing gives the path the new address
			redial()
			wantNoMove(t, s)
		})
	})
	t.Run("from an address that was never heard", func(t *testing.T) {
		eachChange(t, changesWeKnow, func(t *testing.T, s *sim, c change, redial func()) {
			for n := range 2 {
				c.apply(s, 1+n)
				s.run(ms)
			}
			redial()
			wantNoMove(t, s)
		})
	})
}

func TestChangeAfterConnectingIsAMove(t *testing.T) {
	for _, lag := range []time.Duration{0, ms, 6 * ms, 20 * ms, time.Second} {
		t.Run(lag.String(), func(t *testing.T) {
			eachChange(t, everyChange, func(t *testing.T, s *sim, c change, redial func()) {
				redial()
				s.run(lag)
				c.apply(s, 1)
				if c == newInside && lag < 4*ms {
					wantMove(t, s, s.a) // to its peer, this is just like late news of an earlier change
				} else {
					wantMove(t, s, s.a, s.b)
				}
			})
		})
	}
}

// The news of the first change is still on its way when the second comes.
func TestNATChangesSoonAfterAMove(t *testing.T) {
	eachChange(t, []change{newInside, newOutside, newBoth}, func(t *testing.T, s *sim, c change, redial func()) {
		c.apply(s, 1)
		s.run(6 * ms)
		redial()
		newOutside.apply(s, 2)
		wantMove(t, s, s.a, s.b)
	})
}

func TestReturnToTheOldAddressIsAMove(t *testing.T) {
	eachChange(t, everyChange, func(t *testing.T, s *sim, c change, redial func()) {
		c.apply(s, 1)
		s.run(time.Second)
		c.apply(s, 2)
		s.run(ms)
		redial()
		s.run(20 * ms)
		c.apply(s, 1)
		wantMove(t, s, s.a, s.b)
	})
}
