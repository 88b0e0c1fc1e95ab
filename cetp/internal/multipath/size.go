package multipath

import (
	"slices"
	"time"

	"golang.zx2c4.com/wireguard/device"
)

// A path's MTU is the longest packet that the tunnel can carry on it. It is found as in
// RFC 8899, by trials: probes that are as long as such a packet would be, and may not be
// fragmented. ICMP has no part in it.

const (
	// sizeStep is what WireGuard pads a packet to, unless that would pass the device's MTU.
	sizeStep = device.PaddingMultiple
	// leastMTU is what a path of 576 bytes leaves.
	leastMTU = 512

	maxLosses   = 3 // of one size, before it counts as too long
	roundTrials = 8

	confirmInterval   = 2 * time.Second  // while long packets are being sent
	busyRaiseInterval = 30 * time.Second // likewise
	raiseInterval     = 10 * time.Minute
)

func roundDown(size int) int { return size / sizeStep * sizeStep }

// A sizer finds one path's MTU. A search first tries the size that it hopes for, and then
// narrows down on the answer in rounds of several sizes. Each round ends with a trial of
// no size, the witness. If that is lost too, the round says nothing about sizes.
type sizer struct {
	found     int  // zero until a search has ended
	tooNarrow bool // not even leastMTU passes

	goal              int // the most that is of any use
	raised, confirmed time.Time

	// The search, if there are sizes to try.
	sizes     []int // from the longest down
	passed    int   // the longest that has arrived
	gap       int   // between sizes; zero while there is only the one hoped for
	losses    int
	began     time.Time
	sent      time.Time // the latest round
	witnessed bool
}

// doubt has the next step search afresh. What was found stands until then.
func (z *sizer) doubt() { z.goal, z.sizes = 0, nil }

// step sends the trials that are due, and returns when to call it again. loaded is whether
// long packets have been sent lately, and silent whether a whole round has been lost.
func (z *sizer) step(now time.Time, goal int, patience time.Duration, loaded bool, try func(size int)) (wake time.Time, silent bool) {
	raiseAt := z.raised.Add(raiseInterval)
	if loaded || z.tooNarrow {
		raiseAt = z.raised.Add(busyRaiseInterval)
	}
	switch {
	case goal != z.goal || z.sizes == nil && !now.Before(raiseAt):
		z.goal, z.raised = goal, now
		z.begin(now, goal)
	case z.sizes == nil && loaded && !z.tooNarrow && now.Sub(z.confirmed) >= confirmInterval:
		z.begin(now, z.found)
	case z.sizes == nil:
		return raiseAt, false
	case now.Before(z.sent.Add(patience)):
		return z.sent.Add(patience), false
	case !z.witnessed:
		silent = true
	default:
		z.judge(now)
		if z.sizes == nil {
			return raiseAt, false
		}
	}
	for _, size := range z.sizes {
		try(size)
	}
	try(0)
	z.sent, z.witnessed = now, false
	return now.Add(patience), silent
}

func (z *sizer) begin(now time.Time, hope int) {
	z.sizes, z.began = []int{hope}, now
	z.passed, z.gap, z.losses = 0, 0, 0
}

// judge ends a round in which the sizes that are left were lost.
func (z *sizer) judge(now time.Time) {
	z.losses++
	if z.gap != 0 && z.losses < maxLosses {
		return
	}
	if z.gap == sizeStep {
		z.finish(now)
		return
	}
	// The shortest of them gets more tries, so that random loss seldom passes for a limit.
	low, high := max(z.passed, leastMTU-sizeStep), slices.Min(z.sizes)
	z.gap = max(roundDown((high-low)/roundTrials+sizeStep-1), sizeStep)
	z.sizes, z.losses = []int{high}, 0
	for size := roundDown(high + sizeStep - 1 - z.gap); size > low; size -= z.gap {
		z.sizes = append(z.sizes, size)
	}
}

func (z *sizer) finish(now time.Time) {
	z.found, z.tooNarrow = z.passed, z.passed == 0
	z.sizes, z.confirmed = nil, now
}

// arrived takes the peer's word for a trial.
func (z *sizer) arrived(now, sent time.Time, size int) {
	switch {
	case z.began.Sub(sent) >= time.Microsecond || size > z.goal:
	case size == 0:
		z.witnessed = z.witnessed || z.sent.Sub(sent) < time.Microsecond
	case size > z.passed && size >= min(leastMTU, z.goal):
		z.passed = size
		z.sizes = slices.DeleteFunc(z.sizes, func(s int) bool { return s <= size })
		if len(z.sizes) == 0 { // or the search had ended, and this was only late
			z.finish(now)
		}
	}
}

// goal returns the most that a path's MTU can be.
func (s *set) goal(p *path) int {
	if p.means == Relayed {
		return roundDown(s.ceiling - frameOverhead)
	}
	return s.ceiling
}

// mtu returns a path's MTU. Until that is known, it is taken to be as wide as the device.
func (s *set) mtu(p *path) int {
	if p.size.found == 0 {
		return s.goal(p)
	}
	return min(p.size.found, s.goal(p))
}

// stepSize returns when a path's next trials are due, or the zero time.
func (s *set) stepSize(now time.Time, p *path, send func(dispatch)) time.Time {
	if !s.extended || p.means == TCP || p.state != Up && (!p.size.tooNarrow || p.doubted(now)) {
		return time.Time{}
	}
	loaded := (p == s.best || p == s.direct()) && now.Sub(s.lastLong) < confirmInterval
	wake, silent := p.size.step(now, s.goal(p), p.patience(), loaded, func(size int) {
		send(dispatch{leg: p.leg(), probe: probe{Flags: flagTrial, From: p.Local, To: p.Remote, Sent: s.clock.stamp(now), Size: uint16(size)}})
	})
	p.due = p.due || silent // the path itself may be down
	return wake
}

// maxEchoes bounds the answers to trials that wait for the next step.
const maxEchoes = 8 * roundTrials

// hearTrial takes an authentic trial, or the echo of one of ours.
func (s *set) hearTrial(at time.Time, by leg, in *probe) {
	if in.Flags&flagTrial != 0 {
		if len(s.echoes) < maxEchoes {
			s.echoes = append(s.echoes, dispatch{leg: by, probe: probe{Flags: flagEcho, From: in.To, To: in.From, EchoSent: in.Sent, Size: in.Size}})
		}
	} else if p := s.find(by, Pair{in.To, in.From}); p != nil {
		wasNarrow := p.size.tooNarrow
		p.size.arrived(at, s.clock.time(in.EchoSent), int(in.Size))
		p.due = p.due || wasNarrow && !p.size.tooNarrow
	}
}
