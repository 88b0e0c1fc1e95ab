package engine

import (
	"slices"
	"time"

	"customeredge/ces/internal/state"
	"customeredge/cetp"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// Resume takes over from the last run: its sessions and leases from the disk,
// and the flows that the cache has gone on forwarding. Each flow is routed and
// admitted afresh, and stays only if it comes out the same. Call it after
// SetInterfaces and ReservePorts, before the first packet.
func (e *Engine) Resume(now time.Time, stored state.Snapshot, flows []packet.Translation) {
	e.now = now
	for _, s := range stored.Sessions {
		if e.sessions.Restore(now, s.Data) != nil {
			e.out.Store(state.Session{Tag: s.Tag})
			e.events[event{"cetp", "session_not_restored"}]++
		}
	}
	e.sessions.Review(now)
	e.restoreLeases(stored.Leases)
	for _, t := range slices.DeleteFunc(flows, e.adopt) {
		e.cache.Delete(t.Ends)
		e.events[event{"flow", "not_adopted"}]++
	}
	e.reviewSetup(stored.Setup)
}

func (e *Engine) adopt(t packet.Translation) bool {
	ends := t.Ends
	r := route{excused: t.Granted}
	for i := range ends {
		if e.isFromAnchor(ends[i]) {
			ends[i].Link = e.anchor.id()
		}
		if tag := ends[i].Src.Addr(); cetp.IsTag(tag) && e.tunnel != nil {
			ends[i].Link = e.tunnel.id() // it is a new interface
			if r.session, _ = e.sessions.ByTag(tag); r.session == nil {
				return false
			}
		}
	}
	caller, callee := ends[nat.Caller], ends[nat.Callee]
	r.tuple, r.caller.link = caller, e.linkOf(caller)
	if r.caller.link == nil || e.links[callee.Link] == nil {
		return false
	}
	// Hold the public ports that the flow had, so that opening it finds them.
	for i, end := range ends {
		l, public := e.linkOf(end), e.called(ends[i^1])
		if l.kind != nat.Local || !e.owns(public) {
			continue
		}
		h, err := e.identify(l, end.Src.Addr())
		if err != nil {
			return false
		}
		if nat.Side(i) == nat.Callee && !t.Granted {
			r.named = h // in case the pool had led there
			if r.caller.link.kind != nat.Local {
				continue
			}
			// A hairpin that a rule admitted may be all that holds the port.
			if m := e.mapAt(h, nat.Socket{Host: h.id, Proto: end.Proto, Port: end.Src.Port(), Public: public.Addr()}, public.Port()); m != nil {
				defer m.Release()
			}
			continue
		}
		m := e.remap(h, end.Proto, end.Src.Port(), public)
		if m == nil {
			return false
		}
		defer m.Release()
		if nat.Side(i) == nat.Caller {
			r.source = public.Addr()
		}
	}
	f, err := e.openRoute(&r)
	if err != nil {
		return false
	}
	if tuples(f) != ends || e.followers[f] != nil || e.policed(f) {
		e.endFlow(f)
		return false
	}
	f.Granted = t.Granted // a pinhole that has opened since does not free it from the rules
	if t.Shift != [2]packet.Shift{} {
		e.splices[f] = &splice{e: e, flow: f, shift: t.Shift, joined: true}
	}
	e.flows.Note(e.now, f, nat.Caller, 0) // the first packet, which the last engine saw
	if f.Cached = ends == t.Ends && t.Metered == (e.metered[f] != nil); !f.Cached {
		// New entries start blank, so carry over how far the flow has come.
		for i, u := range e.cache.Usage(t.Ends) {
			if u.Packets > 0 {
				e.flows.Note(e.now, f, nat.Side(i), u.Flags)
			}
		}
		e.cache.Delete(t.Ends)
		e.offload(f)
	}
	return true
}
