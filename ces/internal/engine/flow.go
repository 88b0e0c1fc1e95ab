package engine

import (
	"slices"
	"time"

	"customeredge/nat"
)

const (
	// firstCheck is soon, because most TCP flows are short and a closed one is
	// what we give up under pressure. Checks then thin out to longestCheck.
	firstCheck   = 500 * time.Millisecond
	longestCheck = time.Minute

	// checksPerTick bounds how long a Tick keeps packets waiting.
	checksPerTick = 8192
)

func tuples(f *nat.Flow) [2]nat.Tuple {
	return [2]nat.Tuple{f.Ends[nat.Caller].Tuple(), f.Ends[nat.Callee].Tuple()}
}

// offload hands a flow to the cache, unless the engine must see its packets.
func (e *Engine) offload(f *nat.Flow) {
	if e.cache == nil || e.followers[f] != nil || e.policed(f) {
		return
	}
	ends := tuples(f)
	if e.cache.Put(ends, [2]int{e.links[ends[0].Link].MTU, e.links[ends[1].Link].MTU}) != nil {
		e.events[event{"flow", "not_offloaded"}]++
		return
	}
	f.Cached = true
}

// refresh catches up with the packets that the cache has forwarded.
func (e *Engine) refresh(f *nat.Flow) nat.State {
	if f.Cached {
		e.flows.Merge(f, e.cache.Usage(tuples(f)))
	}
	return f.State()
}

func (e *Engine) timeout(f *nat.Flow) time.Duration {
	switch t := &e.cfg.Timeouts; {
	case f.Proto() == nat.UDP:
		return t.UDP
	case f.Proto() == nat.ICMP:
		return t.ICMP
	case f.State() == nat.Established:
		return t.TCP
	default:
		return t.TCPTransitory
	}
}

func (e *Engine) expireFlows() {
	for range checksPerTick {
		f := e.flows.Due(e.now)
		if f == nil {
			return
		}
		state := e.refresh(f)
		left := e.timeout(f) - e.flows.Idle(e.now, f)
		if left <= 0 {
			if follower := e.followers[f]; follower == nil || !follower.inUse() {
				e.endFlow(f)
				continue
			}
			left = min(e.timeout(f), longestCheck)
		}
		if f.Proto() == nat.TCP && state != nat.Closed {
			left = min(left, 3*e.flows.Age(e.now, f), longestCheck)
		}
		e.flows.Rank(f)
		e.flows.Schedule(e.now, f, left)
	}
}

func (e *Engine) endFlow(f *nat.Flow) {
	if f.Cached {
		e.cache.Delete(tuples(f))
	}
	e.leaveTunnel(f)
	e.flows.Remove(f)
	if follower := e.followers[f]; follower != nil {
		follower.close()
	}
}

// endFlows ends every flow that has a doomed end.
func (e *Engine) endFlows(doomed func(*nat.End) bool) {
	for f := range e.flows.All() {
		if doomed(&f.Ends[nat.Caller]) || doomed(&f.Ends[nat.Callee]) {
			e.endFlow(f)
		}
	}
}

// Adopt takes over the flows that the cache kept forwarding while no engine
// ran. Each is routed and admitted afresh, and stays only if it comes out the
// same. Call it after SetInterfaces, before the first packet.
func (e *Engine) Adopt(now time.Time, flows [][2]nat.Tuple) {
	e.now = now
	// A flow that came in may be admitted only because another went out.
	var later [][2]nat.Tuple
	for _, ends := range flows {
		if !e.adopt(ends) {
			later = append(later, ends)
		}
	}
	for _, ends := range slices.DeleteFunc(later, e.adopt) {
		e.cache.Delete(ends)
		e.events[event{"flow", "not_adopted"}]++
	}
}

func (e *Engine) adopt(ends [2]nat.Tuple) bool {
	in, out := e.links[ends[nat.Caller].Link], e.links[ends[nat.Callee].Link]
	if in == nil || out == nil || in.kind == nat.Peer || out.kind == nat.Peer {
		return false
	}
	// Hold the public ports that the flow had, so that opening it finds them.
	for i, t := range ends {
		l, public := e.links[t.Link], ends[i^1].Dst
		if l.kind != nat.Local || !e.isOurs(public.Addr()) {
			continue
		}
		h, err := e.identify(l, t.Src.Addr())
		if err != nil || public.Addr() != h.PublicAddress && (h.PublicAddress.IsValid() || !e.isUplinkAddr(public.Addr())) {
			return false
		}
		m := e.claim(h, nat.Socket{Host: h.id, Proto: t.Proto, Port: t.Src.Port(), Public: public.Addr()}, public.Port())
		if m == nil {
			return false
		}
		defer m.Release()
		h.paired = public.Addr()
	}
	f, err := e.open(ends[nat.Caller], in)
	if err != nil {
		return false
	}
	if tuples(f) != ends || e.followers[f] != nil {
		e.endFlow(f)
		return false
	}
	f.Cached = true
	e.flows.Note(e.now, f, nat.Caller, 0) // the first packet, which the last engine saw
	return true
}
