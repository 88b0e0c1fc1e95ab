package algs

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/cetp"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// This file decides which leases and flows belong to which call. The measuring is
// done elsewhere, so that no packet waits for it.

// A CallMonitor measures calls, which it knows by number. It must not block, call the
// engine or keep the bytes. False means that it has no room.
type CallMonitor interface {
	// Open starts a call, or resumes one from before a restart. Close always follows.
	// With no Call-ID, it will have only media.
	Open(now time.Time, call uint64, id string, resumed bool) bool
	Close(now time.Time, call uint64)
	// Message is SIP as its sender wrote it, with the ports that it is the first to offer.
	Message(now time.Time, call uint64, from, to CallEnd, msg []byte, offered []nat.Target) bool
	// Flow says whose the summaries from two ends are from now on.
	Flow(now time.Time, call uint64, ends [2]CallEnd) bool
	// Packet is for a packet that the cache did not forward.
	Packet(packet.Summary) bool
	// Unreachable is an ICMP error from an address, about a packet for the end whose own arrive as to.
	Unreachable(now time.Time, to nat.Tuple, from netip.Addr) bool
	// Measured is a peer's report on the stream that arrives as from, or leaves as
	// its mirror image.
	Measured(now time.Time, from nat.Tuple, r cetp.StreamReport) bool
}

// A CallEnd is one end of a flow that carries a call's signalling or media.
type CallEnd struct {
	Tuple       nat.Tuple // how its packets arrive
	Target      nat.Target
	Name        string
	Address     netip.AddrPort // for a peer's host, its proxy address
	Site, Realm string         // as far as it has them
}

const maxCallID = 256 // bytes that tell calls apart

type calls struct {
	monitor CallMonitor
	byID    map[string]*call
	last    uint64

	byPort      map[nat.Target]*call // those that scouts have found
	secureLines map[nat.ID]int       // how many each host has

	// Of the message being edited.
	signalled *call
	offered   []nat.Target
}

func newCalls(m CallMonitor) calls {
	return calls{monitor: m, byID: make(map[string]*call), byPort: make(map[nat.Target]*call), secureLines: make(map[nat.ID]int)}
}

func (c *calls) len() int { return len(c.byID) + len(c.byPort) }

func (c *calls) startMessage() { c.signalled, c.offered = nil, c.offered[:0] }

// A call lasts while any lease is part of it, or if a scout found it, until it falls silent.
type call struct {
	number uint64
	id     string // the Call-ID, or empty
	payer  *site.Account
	leases int
	flows  map[*table.Flow]struct{}

	// For one that a scout found.
	packets        uint64
	heard, checked time.Time
}

// A membership is a lease's place in a call.
type membership struct {
	call      *call
	claimed   int  // how many of its pinholes know of that
	unmetered bool // there was no room, and half a call is of no use
}

// Meter implements alg.Lease.
func (l *lease) Meter(callID string) bool {
	if !l.live() || l.call == nil && !l.join(callID) {
		return false
	}
	a := l.a
	a.calls.signalled = l.call
	for _, hole := range l.holes[l.claimed:] {
		if g := a.grants[hole]; g.purpose == alg.Media && hole.Proto == nat.UDP {
			g.calls = append(g.calls, l.call)
			a.calls.offered = append(a.calls.offered, hole.Target)
			a.assignFlows(hole)
		}
	}
	l.claimed = len(l.holes)
	return true
}

func (l *lease) join(id string) bool {
	a := l.a
	if !l.unmetered && a.isMetering() {
		id = strings.ToValidUTF8(id[:min(len(id), maxCallID)], "?") // as it will come back from the disk
		l.call = a.callWithID(id, l)
	}
	if l.call == nil {
		l.unmetered = true
		return false
	}
	l.call.leases++
	l.touch()
	return true
}

func (a *ALGs) isMetering() bool { return a.calls.monitor != nil && a.site.Config.MeterCalls }

// callWithID opens a call for a lease if need be. It returns nil past a limit.
func (a *ALGs) callWithID(id string, l *lease) *call {
	c := a.calls.byID[id]
	if c == nil {
		if c = a.openCall(strings.Clone(id), l.payer, l.follower == nil); c != nil {
			a.calls.byID[c.id] = c
		}
	}
	return c
}

// openCall returns nil past a limit.
func (a *ALGs) openCall(id string, payer *site.Account, resumed bool) *call {
	c := &call{number: a.calls.last + 1, id: id, payer: payer, flows: make(map[*table.Flow]struct{})}
	switch err := payer.Room(site.Call, CallShare, MaxCalls, a.calls.len()); {
	case errors.Is(err, nat.ErrShare):
		a.counters.Event("calls", "call_share")
	case err != nil:
		a.counters.Event("calls", "call_limit")
	case a.took(a.calls.monitor.Open(a.now, c.number, id, resumed)):
		a.calls.last = c.number
		payer.Count(site.Call, +1)
		return c
	}
	return nil
}

func (a *ALGs) closeCall(c *call) {
	c.payer.Count(site.Call, -1)
	a.calls.monitor.Close(a.now, c.number)
}

// leaveCall is for a lease that has ended and let go of its pinholes, or that may
// no longer be metered.
func (l *lease) leaveCall() {
	a, c := l.a, l.call
	if c == nil {
		return
	}
	for _, hole := range l.holes[:l.claimed] {
		if g := a.grants[hole]; g != nil {
			if i := slices.Index(g.calls, c); i >= 0 {
				g.calls = slices.Delete(g.calls, i, i+1)
				a.assignFlows(hole)
			}
		}
	}
	l.membership = membership{unmetered: true}
	l.touch()
	c.leases--
	if c.leases > 0 {
		return
	}
	for _, f := range slices.Collect(maps.Keys(c.flows)) {
		a.assign(f)
	}
	delete(a.calls.byID, c.id)
	a.closeCall(c)
}

func (l *lease) callID() string {
	if l.call == nil {
		return ""
	}
	return l.call.id
}

// callOf returns the call whose media a flow carries, or nil. A port may be in
// several calls at once, so an end whose port is in one decides, and else the newest.
func (a *ALGs) callOf(f *table.Flow) (best *call) {
	bestShared := true
	for i := range f.Ends {
		g := a.grants[f.Ends[i].Pinhole]
		if g == nil || len(g.calls) == 0 {
			continue
		}
		c := g.calls[len(g.calls)-1]
		shared := slices.ContainsFunc(g.calls, func(other *call) bool { return other != c })
		if best == nil || bestShared && !shared || bestShared == shared && c.number > best.number {
			best, bestShared = c, shared
		}
	}
	return best
}

func (a *ALGs) assignFlows(hole *nat.Pinhole) {
	for _, fe := range hole.Flows() {
		a.assign(table.Of(fe.Flow))
	}
}

// assign starts, moves or stops the metering of a flow.
func (a *ALGs) assign(f *table.Flow) {
	c := a.callOf(f)
	if s, ok := table.Attached[*scout](f); ok && c == nil {
		c = s.call
	} else if ok {
		s.dismiss(f)
	}
	old, was := table.Attached[*tap](f)
	if !was && c == nil || was && old.call == c {
		return
	}
	if was {
		f.Detach(old)
		delete(old.call.flows, f)
	}
	is := c != nil && a.took(a.calls.monitor.Flow(a.now, c.number, [2]CallEnd{a.callEnd(&f.Ends[nat.Caller]), a.callEnd(&f.Ends[nat.Callee])}))
	if is {
		f.Attach(&tap{algs: a, monitor: a.calls.monitor, call: c})
		c.flows[f] = struct{}{}
	}
	if is != was {
		a.table.OffloadAgain(f)
	}
}

func (a *ALGs) took(ok bool) bool {
	if !ok {
		a.counters.Event("calls", "backlog_full")
	}
	return ok
}

func (a *ALGs) callEnd(end *nat.End) CallEnd {
	ep := end.Target().Endpoint
	c := CallEnd{Tuple: end.Tuple(), Target: end.Target(), Name: a.table.NameOf(ep), Address: end.Tuple().Src, Site: ep.Zone}
	if h := a.site.Hosts.Of(ep); h != nil {
		c.Site, c.Realm = a.site.Config.Zone, h.Realm
		if m, ok := a.site.Faces.Mapping(c.Address.Addr()); ok {
			c.Address = netip.AddrPortFrom(m.V6, c.Address.Port())
		}
	} else if end.Binding != nil {
		c.Address = netip.AddrPortFrom(end.Binding.Proxy, c.Address.Port())
	}
	return c
}

// recordMessage adds a message that will pass to its call, if its ALG named one.
func (f *follower) recordMessage(from alg.Side, msg []byte) {
	if a, c := f.a, f.a.calls.signalled; c != nil {
		a.took(a.calls.monitor.Message(a.now, c.number, a.callEnd(f.end(from)), a.callEnd(f.end(from.Other())), msg, a.calls.offered))
	}
}

// Unreachable takes an ICMP error about a packet for one end of a flow, which may be a call's.
func (a *ALGs) Unreachable(now time.Time, f *table.Flow, to nat.Side, from netip.Addr) {
	_, media := table.Attached[*tap](f)
	_, followed := table.Attached[*follower](f)
	if (media || followed) && a.isMetering() {
		a.took(a.calls.monitor.Unreachable(now, f.Ends[to].Tuple(), from))
	}
}

// Measured implements peering.Media.
func (a *ALGs) Measured(now time.Time, from nat.Tuple, r cetp.StreamReport) {
	if a.calls.monitor != nil {
		a.took(a.calls.monitor.Measured(now, from, r))
	}
}

// A tap is attached to a metered flow. It does for the engine's packets what
// flows.c does for the cache's.
type tap struct {
	algs    *ALGs
	monitor CallMonitor
	call    *call
	missed  [2]int // as in a summary, for each end
}

func (t *tap) Packet(now time.Time, _ *table.Flow, a *wire.Arrival, from nat.Side) (bool, error) {
	s := packet.Summary{At: now, From: a.Tuple(), Size: len(a.Payload()), Missed: t.missed[from], Head: packet.MediaHead(a.Payload())}
	switch {
	case s.Head == nil:
	case t.monitor.Packet(s):
		t.missed[from] = 0
	case !s.IsRTCP():
		t.missed[from]++
	}
	return false, nil
}

func (*tap) MayOffload(x *packet.Translation) bool {
	x.Metered = true
	return true
}

// Moved implements table.Mover.
func (t *tap) Moved(now time.Time, f *table.Flow) {
	a := t.algs
	a.took(t.monitor.Flow(now, t.call.number, [2]CallEnd{a.callEnd(&f.Ends[nat.Caller]), a.callEnd(&f.Ends[nat.Callee])}))
}

func (t *tap) Ended(_ time.Time, f *table.Flow) { delete(t.call.flows, f) }
