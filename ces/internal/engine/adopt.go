package engine

import (
	"slices"
	"time"

	"customeredge/internal/packet"
	"customeredge/nat"
)

// Adopt takes over the flows that the cache kept forwarding while no engine
// ran. Each is routed and admitted afresh, and stays only if it comes out the
// same. Call it after SetInterfaces, before the first packet.
func (e *Engine) Adopt(now time.Time, flows []packet.Translation) {
	e.now = now
	// Twice, as a flow that came in may be admitted only because another went out.
	for _, t := range slices.DeleteFunc(slices.DeleteFunc(flows, e.adopt), e.adopt) {
		e.cache.Delete(t.Ends)
		e.events[event{"flow", "not_adopted"}]++
	}
}

func (e *Engine) adopt(t packet.Translation) bool {
	caller, callee := t.Ends[nat.Caller], t.Ends[nat.Callee]
	in, out := e.links[caller.Link], e.links[callee.Link]
	if in == nil || out == nil || in.kind == nat.Peer || out.kind == nat.Peer {
		return false
	}
	// Hold the public port that the caller had, so that opening the flow finds it.
	if public := callee.Dst; in.kind == nat.Local && e.isOurs(public.Addr()) {
		h, err := e.identify(in, caller.Src.Addr())
		if err != nil || public.Addr() != h.PublicAddress && (h.PublicAddress.IsValid() || !e.isUplinkAddr(public.Addr())) {
			return false
		}
		m := e.mapAt(h, nat.Socket{Host: h.id, Proto: caller.Proto, Port: caller.Src.Port(), Public: public.Addr()}, public.Port())
		if m == nil {
			return false
		}
		defer m.Release()
		h.paired = public.Addr()
	}
	var named *host
	if out.kind == nat.Local && e.lent[caller.Dst.Addr()] {
		named = e.hosts.byAddr[hostKey{out.realm.Name, callee.Src.Addr()}]
	}
	f, err := e.open(caller, in, named)
	if err != nil {
		return false
	}
	if tuples(f) != t.Ends || e.followers[f] != nil {
		e.endFlow(f)
		return false
	}
	if t.Shift != [2]packet.Shift{} {
		e.splices[f] = &splice{e: e, flow: f, shift: t.Shift, joined: true}
	}
	f.Cached = true
	e.flows.Note(e.now, f, nat.Caller, 0) // the first packet, which the last engine saw
	return true
}
