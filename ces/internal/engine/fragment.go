package engine

import (
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// Linux drops a packet whose verdict changes its offset or its "more fragments" flag.
// So a datagram's first and last fragments wait for their verdicts until it is whole:
// the first to carry it on, and both in case it is the gateway's own.

// join takes a fragment. If that completes a datagram, the arrival stands for it.
func (e *Engine) join(a *arrival) error {
	joined, err := a.link.fragments.Add(e.now, &a.View, a.Ticket)
	switch {
	case err != nil:
		return badFragment
	case joined == nil:
		e.tracer.see(a)
		e.tracer.tell(admin.Absorb, nat.Tuple{})
	default:
		a.Ticket, a.joined, a.reassembled = joined.First, joined, true
	}
	return nil
}

// keep leaves a packet to the gateway's kernel.
func (e *Engine) keep(a *arrival) {
	if a.joined == nil {
		e.out.Keep(a.Ticket, a.Bytes)
		return
	}
	first, last := packet.CutAt(a.Bytes, a.joined.LastOffset)
	e.out.Keep(a.Ticket, first)
	e.out.Keep(a.joined.Last, last)
	a.joined = nil
}

func (e *Engine) releaseLast(a *arrival) {
	if a.joined != nil {
		e.release(a.joined.Last)
		a.joined = nil
	}
}

// release drops a fragment whose data has been taken. A trace has shown it already.
func (e *Engine) release(t Ticket) {
	if e.tracer != nil {
		e.tracer.Output.Drop(t)
		return
	}
	e.out.Drop(t)
}

// fragmentID is never zero, for which a raw socket would give each fragment its own.
func (e *Engine) fragmentID() uint16 { return max(1, uint16(e.rand.Uint32())) }
