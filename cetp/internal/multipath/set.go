package multipath

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"customeredge/internal/inet"
)

// How often a path is probed.
const (
	watchInterval   = 50 * time.Millisecond  // it carries payload, and there is another to move to
	standbyInterval = 250 * time.Millisecond // there is payload for the peer
	downInterval    = time.Second            // likewise, but this path is down and another is up
	idleInterval    = 10 * time.Second       // in use, with no payload; this holds a NAT open
	spareInterval   = 25 * time.Second       // not in use, with no payload

	// While an operator measures, each side sends this often on every path that is up.
	measureInterval = 2 * time.Millisecond
	measureEcho     = 250 * time.Millisecond // how long the peer goes on after each of ours

	// turnTime is how much longer each waits for the other to ask on an idle path.
	turnTime = 500 * time.Millisecond

	// After payload, a peer counts as busy for as long as payload had been coming,
	// within these. So a lone keep-alive, or a scan of an anchor, costs few probes.
	leastBusy   = 250 * time.Millisecond
	longestBusy = 5 * time.Second
)

// An Uplink is one of our ways out. It has no addresses while it is down.
type Uplink struct {
	Name  string
	Addrs []netip.Addr // of one family
}

// slotOf returns the slot of the uplink that has an address.
func slotOf(uplinks []Uplink, a netip.Addr) Slot {
	return Slot(1 + slices.IndexFunc(uplinks, func(u Uplink) bool { return slices.Contains(u.Addrs, a) }))
}

// A set is the paths to one peer. It does no I/O and reads no clock.
type set struct {
	clock clock
	port  uint16 // ours
	leads bool   // on a busy path we ask, and the peer's probes are mostly answers

	extended bool // the peer knows of trials, detours and ECN
	ceiling  int  // the device's MTU

	uplinks  []Uplink
	told     Slot                       // whose IPv6 address the last probe had
	locators [MaxUplinks]netip.AddrPort // the peer's
	private  bool                       // the peer was reached at a private address
	paths    []*path
	control  *path      // the pair of uplinks that the control connection is on, if any
	lastUDP  time.Time  // when some pair was last up
	echoes   []dispatch // of trials

	connected                 bool
	firstPayload, lastPayload time.Time // with no pause of longestBusy between
	lastLong                  time.Time // of payload that a narrow path could lose
	weMeasure, theyMeasure    time.Time // until when

	choice
	punching
}

// A dispatch is a probe to send.
type dispatch struct {
	probe
	leg leg
	ttl uint8 // zero for the usual
}

// path returns the path of a pair, which it makes if need be. Paths are never
// removed, as the peer's counts go on; there are at most 81 pairs.
func (s *set) path(pair Pair) *path {
	if p := s.find(leg{}, pair); p != nil {
		return p
	}
	p := &path{Pair: pair}
	s.paths = append(s.paths, p)
	return p
}

// connect notes the path of a new control connection. Only the side that dialed
// knows where to send; the other has a zero to, and waits to hear.
func (s *set) connect(now time.Time, pair Pair, w Way) {
	p := s.path(pair)
	s.connected, s.private = true, isPrivate(w.To.Addr())
	if w.To.Port() != 0 && p.state != Up {
		p.setWay(w)
		p.state, p.owed = Untried, nil
	}
	s.control = p
	p.noteConnection(s.clock.stamp(now), w)
	s.start(now, p)
}

// connectThrough notes a new control connection that is a circuit. relay is zero if
// that was opened by a direct path.
func (s *set) connectThrough(now time.Time, relay station) {
	s.connected, s.private, s.control = true, false, nil
	if p := s.find(leg{means: Relayed, relay: relay}, Pair{}); p != nil {
		if p.state != Up {
			p.state, p.owed = Untried, nil
		}
		s.start(now, p)
	}
}

// start probes the path that a connection has come by, and uses it if none is known to work.
func (s *set) start(now time.Time, p *path) {
	p.due = true
	if s.best == nil || s.best.state != Up {
		s.best = p
	}
	s.choose(now)
}

func isPrivate(a netip.Addr) bool { return inet.IsPrivate(a) || a.IsLoopback() }

func (s *set) setUplinks(now time.Time, uplinks []Uplink) {
	changed := !slices.EqualFunc(uplinks, s.uplinks, func(a, b Uplink) bool { return slices.Equal(a.Addrs, b.Addrs) })
	sources := make([]netip.Addr, len(s.paths))
	for i, p := range s.paths {
		sources[i] = p.way.From
	}
	for i, was := range s.uplinks[:min(len(s.uplinks), len(uplinks))] {
		for _, p := range s.paths {
			// The path may have used this address only because it was the uplink's first. If it no longer is,
			// pairUp gives the path the new first one.
			if len(was.Addrs) > 0 && p.way.From == was.Addrs[0] && slices.Index(uplinks[i].Addrs, p.way.From) > 0 {
				p.setWay(Way{To: p.way.To})
			}
		}
	}
	s.uplinks = uplinks
	s.pairUp()
	for i, was := range sources {
		if p := s.paths[i]; was.IsValid() && p.way.From != was {
			p.noteSource(s.clock.stamp(now), p.way.From)
		}
	}
	for _, p := range s.paths {
		p.due = p.due || changed || p.state != Up // each tells the peer of a change
	}
	s.choose(now)
}

// setLocators takes the peer's word for its uplinks.
func (s *set) setLocators(in *probe) {
	for i, raw := range in.Locators {
		var locator netip.AddrPort
		if a := netip.AddrFrom4(raw); a.IsGlobalUnicast() || a.IsLoopback() {
			locator = netip.AddrPortFrom(a, in.Port)
		}
		was := s.locators[i]
		switch a := netip.AddrFrom16(in.Locator6); {
		case in.Slots6&(1<<i) == 0:
		case in.Slot6 == Slot(i+1) && a.IsGlobalUnicast() && !a.Is4In6():
			locator = netip.AddrPortFrom(a, in.Port)
		case was.Addr().Is6():
			locator = was
		}
		s.locators[i] = locator
		if locator == was || !was.IsValid() {
			continue
		}
		for _, p := range s.paths {
			if p.Remote == Slot(i+1) {
				p.setWay(Way{From: p.way.From})
			}
		}
	}
}

// locator returns the address that the peer says an uplink has, if any.
func (s *set) locator(remote Slot) netip.Addr {
	if remote == 0 {
		return netip.Addr{}
	}
	return s.locators[remote-1].Addr()
}

// pairUp gives each pair of uplinks a path, and each path the addresses that it lacks.
func (s *set) pairUp() {
	for i, u := range s.uplinks {
		for j, locator := range s.locators {
			if len(u.Addrs) > 0 && locator.IsValid() && u.Addrs[0].Is6() == locator.Addr().Is6() {
				s.path(Pair{Slot(i + 1), Slot(j + 1)})
			}
		}
	}
	for _, p := range s.paths {
		w := p.way
		if p.Local != 0 && slotOf(s.uplinks, w.From) != p.Local {
			w.From = netip.Addr{}
			if int(p.Local) <= len(s.uplinks) && len(s.uplinks[p.Local-1].Addrs) > 0 {
				w.From = s.uplinks[p.Local-1].Addrs[0]
			}
		}
		if p.Remote != 0 && !w.To.IsValid() {
			w.To = s.guess(p.Remote, cmp.Or(w.From, s.locators[p.Remote-1].Addr()))
		}
		p.setWay(w)
	}
}

// guess returns where an uplink of the peer may be reached: where another path
// does so, since there may be a NAT in front of it, or else where the peer says
// that a relay sees it, or that it is.
func (s *set) guess(remote Slot, from netip.Addr) netip.AddrPort {
	for _, p := range s.paths {
		if p.Remote == remote && p.way.To.IsValid() && p.way.To.Addr().Is6() == from.Is6() {
			return p.way.To
		}
	}
	if seen := s.theirs[remote-1]; seen.IsValid() && !from.Is6() {
		return seen
	}
	if locator := s.locators[remote-1]; (s.private || !isPrivate(locator.Addr())) && locator.Addr().Is6() == from.Is6() {
		return locator
	}
	return netip.AddrPort{}
}

// hear takes an authentic probe. newest is whether none sent after it has come.
func (s *set) hear(at time.Time, by leg, in *probe, newest bool) {
	if newest {
		s.setLocators(in)
		s.hearPunching(at, in)
	}
	if in.Flags&flagMeasure != 0 {
		s.theyMeasure = at.Add(measureEcho)
	}
	if by.means != UDP {
		if p := s.find(by, Pair{}); p != nil && !p.closed {
			p.hear(at, s.clock, p.way, in)
		}
	} else if slotOf(s.uplinks, by.From) == in.To { // the peer may have taken one of our addresses for another uplink's
		p := s.path(Pair{in.To, in.From})
		if !p.overtaken(in) {
			p.noteProbe(in, by.Way, s.locator(in.From))
		}
		p.hear(at, s.clock, by.Way, in)
	}
	s.pairUp()
	s.choose(at)
}

// notePayload is called within a step of each packet of payload.
func (s *set) notePayload(now time.Time) {
	if now.Sub(s.lastPayload) > longestBusy {
		s.firstPayload = now
	}
	s.lastPayload = now
}

func (s *set) busy(now time.Time) bool {
	return now.Before(s.weMeasure) || now.Sub(s.lastPayload) < min(max(s.lastPayload.Sub(s.firstPayload), leastBusy), longestBusy)
}

// step sends the probes that are due, and returns when to call it again.
func (s *set) step(now time.Time, send func(dispatch)) time.Time {
	s.choose(now)
	wake := now.Add(spareInterval)
	wakeBy := func(times ...time.Time) {
		for _, t := range times {
			if !t.IsZero() && t.Before(wake) {
				wake = t
			}
		}
	}
	for _, echo := range s.echoes {
		send(echo)
	}
	s.echoes = s.echoes[:0]
	wakeBy(s.punch(now, send), s.streamWakes(now), s.nextReview())
	for _, p := range s.paths {
		if p.resting && p.answering { // the peer may have found UDP down before we have
			send(dispatch{leg: p.leg(), probe: s.describe(now, p.next(now, s.clock, false))})
		}
		if !p.usable() || s.shut(now, p) {
			continue
		}
		wakeBy(s.stepSize(now, p, send))
		if p.size.tooNarrow && p.state == Up {
			s.choose(now)
		}
		if ask := p.due || !now.Before(s.nextAsk(now, p)); ask || p.answering || !now.Before(s.nextUnasked(now, p)) {
			// An answer asks too if ours seem not to be arriving.
			send(dispatch{leg: p.leg(), probe: s.describe(now, p.next(now, s.clock, ask || p.state == Up && p.doubted(now)))})
		}
		wakeBy(s.nextAsk(now, p), s.nextUnasked(now, p), p.deadline())
	}
	return wake
}

// measure starts the figures afresh, and has them rest on many probes.
func (s *set) measure(until time.Time) {
	s.weMeasure = until
	for _, p := range s.paths {
		p.window, p.due = nil, true
	}
}

// nextUnasked returns when a probe is due that only adds to the counts of a measurement. These probes
// ask for no answer: they are milliseconds apart, so any stall would leave three unanswered and fail
// the path.
func (s *set) nextUnasked(now time.Time, p *path) time.Time {
	if p.state != Up || !now.Before(later(s.weMeasure, s.theyMeasure)) {
		return now.Add(forgiveTime)
	}
	return p.lastSent.Add(measureInterval)
}

func (s *set) describe(now time.Time, out probe) probe {
	if now.Before(s.weMeasure) {
		out.Flags |= flagMeasure
	}
	out.Port, out.Turn = s.port, s.turn
	for i, seen := range s.ours {
		if seen.Addr().Is4() {
			out.Outside[i] = outsideField{seen.Addr().As4(), seen.Port()}
		}
	}
	for i, u := range s.uplinks {
		switch {
		case len(u.Addrs) == 0:
		case u.Addrs[0].Is4():
			out.Locators[i] = u.Addrs[0].As4()
		default:
			out.Slots6 |= 1 << i
		}
	}
	for range len(s.uplinks) {
		s.told = s.told%Slot(len(s.uplinks)) + 1
		if out.Slots6&(1<<(s.told-1)) != 0 {
			out.Slot6, out.Locator6 = s.told, s.uplinks[s.told-1].Addrs[0].As16()
			break
		}
	}
	return out
}

// nextAsk returns when a path's next question is due.
func (s *set) nextAsk(now time.Time, p *path) time.Time {
	interval := s.interval(now, p)
	due := p.lastAsk.Add(interval)
	switch {
	case interval < longestHold && !s.leads:
		// While the peer keeps asking, our answers serve as our probes.
		due = later(due, p.lastSent.Add(interval), p.heard.Add(interval*3/2))
	case interval > longestHold && p.state == Up:
		// An answer held so long gives no round trip, so the two take turns to ask.
		waits := 2*oneIf(p.lastAsk.Equal(p.lastSent)) + oneIf(!s.leads)
		due = p.lastSent.Add(interval + turnTime*time.Duration(waits))
	}
	if n := len(p.owed); p.state != Down && n > 0 && n < strikes {
		// Settle a doubt quickly.
		if retry := later(p.owed[0].Add(p.patience()), p.lastAsk.Add(watchInterval)); retry.Before(due) {
			return retry
		}
	}
	return due
}

func later(times ...time.Time) time.Time { return slices.MaxFunc(times, time.Time.Compare) }

func (s *set) interval(now time.Time, p *path) time.Duration {
	switch busy := s.busy(now); {
	case !busy && !s.connected:
		return forgiveTime // dialing will find the peer first
	case !busy && p == s.best:
		return idleInterval
	case !busy:
		return spareInterval
	case s.best == nil || s.best.state == Down:
		return standbyInterval
	case p.state == Down:
		return downInterval
	case s.second != nil && (p == s.best || s.best.doubted(now)):
		return watchInterval
	}
	return standbyInterval
}
