package engine

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/alg"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// This file decides which leases and flows belong to which call. The measuring is
// done elsewhere, so that no packet waits for it.

// A CallMonitor measures calls, which it knows by number. Like an Output, it must
// not block, call the engine or keep the bytes. False means that it has no room.
type CallMonitor interface {
	// Open starts a call, or resumes one from before a restart. Close always follows.
	Open(now time.Time, call uint64, id string, resumed bool) bool
	Close(now time.Time, call uint64)
	// Message is SIP as its sender wrote it, with the ports that it is the first to offer.
	Message(now time.Time, call uint64, from, to admin.CallEnd, msg []byte, offered []nat.Target) bool
	// Flow says whose the summaries from two ends are from now on.
	Flow(now time.Time, call uint64, ends [2]admin.CallEnd) bool
	// Packet is for a packet that the cache did not forward.
	Packet(packet.Summary) bool
	// Measured is a peer's report on the stream that arrives as from, or leaves as
	// its mirror image.
	Measured(now time.Time, from nat.Tuple, r cetp.StreamReport) bool
}

const maxCallID = 256 // bytes that tell calls apart

type metering struct {
	monitor  CallMonitor
	calls    map[string]*call // by Call-ID
	lastCall uint64
	metered  map[*nat.Flow]*meteredFlow

	// Of the message being edited.
	signalled *call
	offered   []nat.Target
}

// A call lasts while any lease is part of it.
type call struct {
	number uint64
	id     string
	payer  *account
	leases int
	flows  map[*nat.Flow]struct{}
}

// A membership is a lease's place in a call.
type membership struct {
	call      *call
	claimed   int  // how many of its pinholes know of that
	unmetered bool // there was no room, and half a call is of no use
}

type meteredFlow struct {
	call   *call
	missed [2]int // as in a summary, for each end
}

// Meter implements alg.Lease.
func (l *lease) Meter(callID string) bool {
	if !l.live() || l.call == nil && !l.join(callID) {
		return false
	}
	l.e.signalled = l.call
	for _, hole := range l.holes[l.claimed:] {
		if g := l.e.grants[hole]; g.purpose == alg.Media && hole.Proto == nat.UDP {
			g.calls, l.e.offered = append(g.calls, l.call), append(l.e.offered, hole.Target)
			l.e.assignFlows(hole)
		}
	}
	l.claimed = len(l.holes)
	return true
}

func (l *lease) join(id string) bool {
	e := l.e
	if l.unmetered = l.unmetered || e.monitor == nil || !e.cfg.MeterCalls; l.unmetered {
		return false
	}
	id = strings.ToValidUTF8(id[:min(len(id), maxCallID)], "?") // as it will come back from the disk
	c := e.calls[id]
	if c == nil {
		c = &call{number: e.lastCall + 1, id: strings.Clone(id), payer: l.payer, flows: make(map[*nat.Flow]struct{})}
		if why := e.openCall(c, l.follower == nil); why != "" {
			e.events[event{"calls", why}]++
			l.unmetered = true
			return false
		}
	}
	l.call = c
	c.leases++
	return true
}

// openCall returns the counter of the limit that it met, if any.
func (e *Engine) openCall(c *call, resumed bool) string {
	switch err := c.payer.room(callTable, callShare, maxCalls, len(e.calls)); {
	case errors.Is(err, nat.ErrShare):
		return "call_share"
	case err != nil:
		return "call_limit"
	case !e.monitor.Open(e.now, c.number, c.id, resumed):
		return "backlog_full"
	}
	e.calls[c.id], e.lastCall = c, c.number
	c.payer.count(callTable, +1)
	return ""
}

// leaveCall is for a lease that has ended, and has let go of its pinholes.
func (l *lease) leaveCall() {
	e, c := l.e, l.call
	if c == nil {
		return
	}
	for _, hole := range l.holes[:l.claimed] {
		if g := e.grants[hole]; g != nil {
			if i := slices.Index(g.calls, c); i >= 0 {
				g.calls = slices.Delete(g.calls, i, i+1)
				e.assignFlows(hole)
			}
		}
	}
	l.membership = membership{unmetered: true}
	if c.leases--; c.leases > 0 {
		return
	}
	for _, f := range slices.Collect(maps.Keys(c.flows)) {
		e.assign(f)
	}
	delete(e.calls, c.id)
	c.payer.count(callTable, -1)
	e.monitor.Close(e.now, c.number)
}

func (l *lease) callID() string {
	if l.call == nil {
		return ""
	}
	return l.call.id
}

// callOf returns the call whose media a flow carries, or nil. A port may be in
// several calls at once, so an end whose port is in one decides, and else the newest.
func (e *Engine) callOf(f *nat.Flow) (best *call) {
	bestShared := true
	for i := range f.Ends {
		g := e.grants[f.Ends[i].Pinhole]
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

func (e *Engine) assignFlows(hole *nat.Pinhole) {
	for _, fe := range hole.Flows() {
		e.assign(fe.Flow)
	}
}

// assign starts, moves or stops the metering of a flow.
func (e *Engine) assign(f *nat.Flow) {
	c, was := e.callOf(f), e.metered[f]
	if was == nil && c == nil || was != nil && was.call == c {
		return
	}
	e.unmeter(f)
	if c != nil && e.took(e.monitor.Flow(e.now, c.number, [2]admin.CallEnd{e.callEnd(&f.Ends[nat.Caller]), e.callEnd(&f.Ends[nat.Callee])})) {
		e.metered[f], c.flows[f] = &meteredFlow{call: c}, struct{}{}
	}
	if f.Cached && (was == nil) != (e.metered[f] == nil) {
		e.offloadAgain(f)
	}
}

func (e *Engine) unmeter(f *nat.Flow) {
	if m := e.metered[f]; m != nil {
		delete(m.call.flows, f)
		delete(e.metered, f)
	}
}

func (e *Engine) took(ok bool) bool {
	if !ok {
		e.events[event{"calls", "backlog_full"}]++
	}
	return ok
}

func (e *Engine) callEnd(end *nat.End) admin.CallEnd {
	ep := end.Target().Endpoint
	c := admin.CallEnd{Tuple: end.Tuple(), Target: end.Target(), Name: e.nameOf(ep), Address: end.Tuple().Src, Site: ep.Zone}
	if h := e.hostOf(ep); h != nil {
		c.Site, c.Realm = e.cfg.Zone, h.Realm
	} else if end.Binding != nil {
		c.Address = netip.AddrPortFrom(end.Binding.Proxy, c.Address.Port())
	}
	return c
}

// recordMessage adds a message that will pass to its call, if its ALG named one.
func (f *follower) recordMessage(from alg.Side, msg []byte) {
	if e := f.e; e.signalled != nil {
		e.took(e.monitor.Message(e.now, e.signalled.number, e.callEnd(f.end(from)), e.callEnd(f.end(from.Other())), msg, e.offered))
	}
}

// summarize does for the engine's packets what flows.c does for the cache's.
func (e *Engine) summarize(a *arrival, f *nat.Flow, from nat.Side) {
	m := e.metered[f]
	if m == nil {
		return
	}
	s := packet.Summary{At: e.now, From: a.tuple(), Size: len(a.Payload()), Missed: m.missed[from], Head: packet.MediaHead(a.Payload())}
	switch {
	case s.Head == nil:
	case e.monitor.Packet(s):
		m.missed[from] = 0
	case !s.IsRTCP():
		m.missed[from]++
	}
}

// ReportStreams tells peers what has been measured of the streams in their sessions.
func (e *Engine) ReportStreams(reports []cetp.StreamReport) { e.sessions.Report(reports) }

func (s site) Measured(session *cetp.Session, r cetp.StreamReport) {
	if e := s.e; e.monitor != nil && e.tunnel != nil {
		src, dst := netip.AddrPortFrom(session.In, r.RemotePort), netip.AddrPortFrom(session.Out, r.LocalPort)
		e.took(e.monitor.Measured(e.now, nat.Tuple{Link: e.tunnel.id(), Proto: nat.UDP, Src: src, Dst: dst}, r))
	}
}
