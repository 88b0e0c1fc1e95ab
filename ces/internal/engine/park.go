package engine

import (
	"net/netip"
	"slices"

	"customeredge/nat"
)

// waiting is everything that is held up by a peer or by the disk. None of it
// records what it waits for: after any news, it is all tried again.
type waiting struct {
	parked   []arrival // in order of arrival
	total    load
	bySender map[sender]load
	byLink   map[nat.Link]load
	changed  chan struct{} // closed at the next news, if a lookup is waiting
	round    uint64        // counts the calls of wake
}

type load struct{ packets, bytes int }

func (l load) plus(a *arrival) load { return load{l.packets + 1, l.bytes + len(a.Bytes)} }

func (l load) within(fraction int) bool {
	return l.packets <= maxParked/fraction && l.bytes <= maxParkedBytes/fraction
}

type sender struct {
	link nat.Link
	addr netip.Addr // zero for the public, whose addresses cost nothing to forge
}

// park holds a packet back without a verdict, so that it still passes the
// operator's forward chain as having come from its own interface.
func (e *Engine) park(a *arrival) error {
	from := sender{link: a.Link}
	if a.link.kind != nat.Public {
		from.addr = a.Src.Addr()
	}
	first := a.deadline.IsZero()
	switch {
	case !first && !e.now.Before(a.deadline):
		return waitedTooLong
	case !e.bySender[from].plus(a).within(parkedShare):
		return parkShare
	case !e.byLink[a.Link].plus(a).within(parkedLinkShare), !e.total.plus(a).within(1):
		return parkLimit
	}
	if first {
		e.releaseLast(a)
		a.deadline = e.now.Add(parkTimeout)
		a.Bytes, a.Data = slices.Clone(a.Bytes), nil
	}
	if e.bySender == nil {
		e.bySender, e.byLink = make(map[sender]load), make(map[nat.Link]load)
	}
	e.total, e.byLink[a.Link], e.bySender[from] = e.total.plus(a), e.byLink[a.Link].plus(a), e.bySender[from].plus(a)
	e.parked = append(e.parked, *a)
	return nil
}

// news returns a channel that is closed when a pending lookup is worth repeating.
func (e *Engine) news() <-chan struct{} {
	if e.changed == nil {
		e.changed = make(chan struct{})
	}
	return e.changed
}

// wake tries again everything that was waiting.
func (e *Engine) wake() {
	e.wakeLookups()
	was := e.waiting
	e.waiting = waiting{round: was.round + 1}
	for i := range was.parked {
		a := &was.parked[i]
		if a.link = e.linkOf(a.tuple()); a.link == nil {
			e.drop(a, unknownLink)
			continue
		}
		e.decide(a)
	}
	for f := range e.busy {
		f.tick()
	}
}

func (e *Engine) wakeLookups() {
	if e.changed != nil {
		close(e.changed)
		e.changed = nil
	}
}
