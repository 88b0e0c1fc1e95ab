package engine

import (
	"time"

	"customeredge/internal/packet"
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
	if e.cache == nil || e.followers[f] != nil || e.claims[f] != nil || e.policed(f) || e.isTurned(f) {
		return
	}
	t := packet.Translation{Ends: tuples(f), Granted: f.Granted, Metered: e.metered[f] != nil}
	t.MTU = [2]int{e.links[t.Ends[0].Link].MTU, e.links[t.Ends[1].Link].MTU}
	if s := e.splices[f]; s != nil {
		t.Shift = s.shift
	}
	if e.cache.Put(t) != nil {
		e.events[event{"flow", "not_offloaded"}]++
		return
	}
	f.Cached = true
}

// offloadAgain replaces what the cache has of a flow.
func (e *Engine) offloadAgain(f *nat.Flow) {
	e.refresh(f)
	e.cache.Delete(tuples(f))
	f.Cached = false
	e.offload(f)
}

// refresh catches up with the packets that the cache has forwarded.
func (e *Engine) refresh(f *nat.Flow) nat.State {
	if f.Cached {
		e.flows.Merge(f, e.cache.Usage(tuples(f)))
	}
	return f.State()
}

// stateOf is refresh for a caller that needs only the state, and spares the cache a
// question that has one answer.
func (e *Engine) stateOf(f *nat.Flow) nat.State {
	if f.Finished() {
		return nat.Closed
	}
	return e.refresh(f)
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

// CheckFlows does a Tick's work for up to n flows, and reports whether there may be
// more. A second's flows come due together, so calling it first keeps a Tick short.
func (e *Engine) CheckFlows(now time.Time, n int) (more bool) {
	e.now = now
	for range n {
		f := e.flows.Due(e.now)
		if f == nil {
			return false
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
	return true
}

func (e *Engine) endFlow(f *nat.Flow) {
	if f.Cached {
		e.cache.Delete(tuples(f))
	}
	e.leaveTunnel(f)
	e.unmeter(f)
	delete(e.claims, f)
	delete(e.splices, f)
	e.flows.Remove(f)
	e.countCalled(f, -1)
	if follower := e.followers[f]; follower != nil {
		follower.close()
	}
}

// hasEnded is for a flow that was listed earlier.
func (e *Engine) hasEnded(f *nat.Flow) bool {
	current, _ := e.flows.Lookup(f.Ends[nat.Caller].Tuple())
	return current != f
}

// endFlows ends every flow that has a doomed end.
func (e *Engine) endFlows(doomed func(*nat.End) bool) {
	for f := range e.flows.All() {
		if doomed(&f.Ends[nat.Caller]) || doomed(&f.Ends[nat.Callee]) {
			e.endFlow(f)
		}
	}
}
