package multipath

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"
)

const port = 7410

// A wire is what an uplink does to the packets that leave by it, and to those that arrive.
type wire struct {
	delay, jitter time.Duration
	loss          float64
	cutOut, cutIn bool
	nat           netip.Addr // the outside address of a NAT that forwards our port, if any
}

// A side is one gateway of a sim.
type side struct {
	set
	wires    map[netip.Addr]*wire
	slowness time.Duration // from a probe's arrival to the answer
	wake     time.Time
	sent     int
	changes  int // of the best path
}

type flight struct {
	due   time.Time
	to    *side
	by    Way
	probe probe
}

// A sim is two sets and the network between them, with a clock that steps by 1 ms.
type sim struct {
	now     time.Time
	a, b    *side
	busy    bool
	flights []flight
	random  *rand.Rand
}

func addr(site, uplink int) netip.Addr {
	return netip.AddrFrom4([4]byte{203, 0, byte(site), byte(uplink)})
}

// newSim connects two sides, with so many uplinks each, by their first ones.
func newSim(seed uint64, uplinksA, uplinksB int) *sim {
	s := &sim{now: time.Unix(1e9, 0), busy: true, random: rand.New(rand.NewPCG(seed, 0))}
	newSide := func(site, n int) *side {
		// The clocks have nothing in common.
		x := &side{set: set{clock: clock{s.now.Add(-time.Duration(site) * time.Hour)}, port: port, leads: uint64(site)%2 == seed%2}}
		x.wires = make(map[netip.Addr]*wire)
		for i := 1; i <= n; i++ {
			x.uplinks, x.wires[addr(site, i)] = append(x.uplinks, Uplink{Addrs: []netip.Addr{addr(site, i)}}), &wire{delay: 2 * time.Millisecond}
		}
		return x
	}
	s.a, s.b = newSide(1, uplinksA), newSide(2, uplinksB)
	s.dial(s.a, s.b)
	return s
}

// dial makes a control connection between the first uplinks.
func (s *sim) dial(from, to *side) {
	near, far := from.uplinks[0].Addrs[0], to.uplinks[0].Addrs[0]
	from.connect(s.now, Pair{1, 1}, Way{near, netip.AddrPortFrom(to.public(far), port)})
	to.connect(s.now, Pair{1, 1}, Way{far, netip.AddrPortFrom(from.public(near), 0)})
	from.wake, to.wake = s.now, s.now
}

// public returns where the other side sees one of x's addresses.
func (x *side) public(own netip.Addr) netip.Addr { return cmp.Or(x.wires[own].nat, own) }

// own is the inverse of public. It returns zero for an address that does not lead to x.
func (x *side) own(public netip.Addr) netip.Addr {
	for own := range x.wires {
		if x.public(own) == public {
			return own
		}
	}
	return netip.Addr{}
}

func (x *side) wire(slot Slot) *wire { return x.wires[x.uplinks[slot-1].Addrs[0]] }

// renumber gives an uplink a new address.
func (s *sim) renumber(x *side, slot Slot, to netip.Addr) {
	x.wires[to] = x.wire(slot)
	delete(x.wires, x.uplinks[slot-1].Addrs[0])
	uplinks := slices.Clone(x.uplinks)
	uplinks[slot-1].Addrs = []netip.Addr{to}
	x.setUplinks(s.now, uplinks)
	x.wake = s.now
}

func (s *sim) send(from, to *side, w Way, p probe) {
	from.sent++
	target := to.own(w.To.Addr())
	out, in := from.wires[w.From], to.wires[target]
	if out == nil || in == nil || out.cutOut || in.cutIn || s.random.Float64() < out.loss {
		return
	}
	delay := out.delay + in.delay + time.Duration(s.random.Int64N(int64(out.jitter)+1))
	s.flights = append(s.flights, flight{s.now.Add(delay), to, Way{target, netip.AddrPortFrom(from.public(w.From), port)}, p})
}

// until runs until done, and returns how long that took. It gives up after limit.
func (s *sim) until(limit time.Duration, done func() bool) time.Duration {
	start := s.now
	for s.now.Sub(start) < limit && !done() {
		s.now = s.now.Add(time.Millisecond)
		was := [2]*path{s.a.best, s.b.best}
		s.flights = slices.DeleteFunc(s.flights, func(f flight) bool {
			if f.due.Add(f.to.slowness).After(s.now) {
				return false
			}
			f.to.hear(f.due, leg{Way: f.by}, &f.probe, true)
			f.to.wake = s.now
			return true
		})
		for i, x := range []*side{s.a, s.b} {
			if s.busy {
				if !x.busy(s.now) {
					x.wake = s.now
				}
				x.notePayload(s.now)
			}
			if !s.now.Before(x.wake) {
				x.wake = x.step(s.now, func(d dispatch) { s.send(x, []*side{s.b, s.a}[i], d.leg.Way, d.probe) })
			}
			x.changes += oneIf(x.best != was[i] && was[i] != nil)
		}
	}
	return s.now.Sub(start)
}

func (s *sim) run(d time.Duration) { s.until(d, func() bool { return false }) }

// using returns whether both sides use the path from one uplink of a to one of b.
func (s *sim) using(a, b Slot) func() bool {
	return func() bool { return s.a.best.Pair == Pair{a, b} && s.b.best.Pair == Pair{b, a} }
}
