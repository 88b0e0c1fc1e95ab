package engine

import (
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// Linux drops a packet whose verdict changes its offset or its "more fragments" flag.
// So a datagram's first and last fragments wait for their verdicts until it is whole:
// the first to carry it on, and both in case it is the gateway's own.

// join takes a fragment. If that completes a datagram, the arrival stands for it.
func (e *Engine) join(a *arrival) error {
	r := e.fragments[a.Link]
	if r == nil {
		r = &packet.Reassembler[wire.Ticket]{Release: e.out.release}
		e.fragments[a.Link] = r
	}
	joined, err := r.Add(e.now, &a.View, a.Ticket)
	switch {
	case err != nil:
		return reason.BadFragment
	case joined == nil:
		e.observer.Saw(&a.Arrival)
		e.observer.Absorbed()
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
		e.out.release(a.joined.Last)
		a.joined = nil
	}
}

func (e *Engine) expireFragments() {
	for link, r := range e.fragments {
		n := r.Expire(e.now)
		e.noteAbandoned(link, reason.IncompleteDatagram, n.Late)
		e.noteAbandoned(link, reason.FragmentShare, n.OverShare)
		e.noteAbandoned(link, reason.FragmentLimit, n.OverLimit)
	}
}

func (e *Engine) noteAbandoned(link nat.Link, why reason.Reason, datagrams int) {
	if datagrams > 0 {
		e.Counters.Drop(why, uint64(datagrams))
		e.observer.Abandoned(link, why)
	}
}

// dropFragments gives up the unfinished datagrams of a link.
func (e *Engine) dropFragments(link nat.Link) {
	if r := e.fragments[link]; r != nil {
		r.Clear()
		delete(e.fragments, link)
	}
}
