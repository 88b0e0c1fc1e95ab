package engine

import (
	"cmp"
	"container/list"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/nat"
)

// A packet that needs a peer or the disk is parked without a verdict, so that it
// still passes the operator's forward chain as having come from its own interface.

// MaxParked is how many packets may wait.
const MaxParked = 2048

const (
	maxParkedBytes  = 8 << 20
	parkedShare     = 8 // a sender may use this fraction of the two above
	parkedLinkShare = 2 // and all on one link
	parkTimeout     = 3 * time.Second
)

type parked struct {
	arrival  arrival
	number   uint64 // in order of arrival
	deadline time.Time
	sender   sender
	size     int
	element  *list.Element

	// As of its last try.
	wait reason.Wait
	flow *table.Flow
}

type sender struct {
	link nat.Link
	addr netip.Addr // zero for the public, whose addresses cost nothing to forge
}

type load struct{ packets, bytes int }

func (l load) plus(packets, size int) load { return load{l.packets + packets, l.bytes + packets*size} }

func (l load) within(fraction int) bool {
	return l.packets <= MaxParked/fraction && l.bytes <= maxParkedBytes/fraction
}

// parking keeps each of its lists in order of arrival.
type parking struct {
	all    list.List
	byWait map[reason.Wait][]*parked
	byFlow map[*table.Flow][]*parked
	last   uint64

	total    load
	bySender map[sender]load
	byLink   map[nat.Link]load
}

func newParking() parking {
	return parking{
		byWait:   make(map[reason.Wait][]*parked),
		byFlow:   make(map[*table.Flow][]*parked),
		bySender: make(map[sender]load),
		byLink:   make(map[nat.Link]load),
	}
}

// Parked returns how many packets are waiting.
func (e *Engine) Parked() int { return e.parking.all.Len() }

// park holds a packet back, or says why it cannot.
func (e *Engine) park(a *arrival, wait reason.Wait) error {
	p := a.parked
	switch {
	case p == nil:
		p = &parked{deadline: e.now.Add(parkTimeout), sender: sender{link: a.Link}, size: len(a.Bytes)}
		if a.In.Kind != nat.Public {
			p.sender.addr = a.Src.Addr()
		}
		if err := e.parking.add(p); err != nil {
			return err
		}
		e.releaseLast(a)
		p.arrival = *a
		p.arrival.Bytes, p.arrival.Data, p.arrival.parked = slices.Clone(a.Bytes), nil, p
		e.observer.Parked()
	case !e.now.Before(p.deadline):
		return reason.WaitedTooLong
	}
	e.parking.file(p, wait, a.flow)
	return nil
}

func (k *parking) add(p *parked) error {
	switch {
	case !k.bySender[p.sender].plus(1, p.size).within(parkedShare):
		return reason.ParkedShare
	case !k.byLink[p.sender.link].plus(1, p.size).within(parkedLinkShare), !k.total.plus(1, p.size).within(1):
		return reason.ParkedLimit
	}
	k.last++
	p.number, p.element = k.last, k.all.PushBack(p)
	k.count(p, +1)
	return nil
}

func (k *parking) remove(p *parked) {
	k.unfile(p)
	k.all.Remove(p.element)
	k.count(p, -1)
}

func (k *parking) count(p *parked, n int) {
	k.total = k.total.plus(n, p.size)
	addLoad(k.bySender, p.sender, n, p.size)
	addLoad(k.byLink, p.sender.link, n, p.size)
}

func addLoad[K comparable](loads map[K]load, key K, packets, size int) {
	loads[key] = loads[key].plus(packets, size)
	if loads[key].packets == 0 {
		delete(loads, key)
	}
}

// file notes what a packet waits for now, and its flow if it has one.
func (k *parking) file(p *parked, wait reason.Wait, f *table.Flow) {
	k.unfile(p)
	p.wait, p.flow = wait, f
	enlist(k.byWait, wait, p)
	if f != nil {
		enlist(k.byFlow, f, p)
	}
}

func (k *parking) unfile(p *parked) {
	delist(k.byWait, p.wait, p)
	delist(k.byFlow, p.flow, p)
}

func byArrival(a, b *parked) int { return cmp.Compare(a.number, b.number) }

func enlist[K comparable](lists map[K][]*parked, key K, p *parked) {
	i, _ := slices.BinarySearchFunc(lists[key], p, byArrival)
	lists[key] = slices.Insert(lists[key], i, p)
}

func delist[K comparable](lists map[K][]*parked, key K, p *parked) {
	switch i, found := slices.BinarySearchFunc(lists[key], p, byArrival); {
	case !found:
	case len(lists[key]) == 1:
		delete(lists, key)
	default:
		lists[key] = slices.Delete(lists[key], i, i+1)
	}
}

// ahead returns a parked packet of a's flow that came before it, or nil.
func (k *parking) ahead(a *arrival) *parked {
	queue := k.byFlow[a.flow]
	if len(queue) == 0 || a.parked != nil && a.parked.number <= queue[0].number {
		return nil
	}
	return queue[0]
}

// wake tries again what has a wait that may be over.
func (e *Engine) wake(mayBeOver func(reason.Wait) bool) {
	e.wakeLookups()
	var firsts []*parked
	for wait, queue := range e.parking.byWait {
		if mayBeOver(wait) {
			firsts = append(firsts, queue[0])
		}
	}
	slices.SortFunc(firsts, byArrival)
	for _, first := range firsts {
		e.wakeAll(first.wait)
	}
	e.ALGs.Wake(e.now, mayBeOver)
}

// wakeAll tries the packets with one wait. If one has to go on waiting for that, so
// would the rest, unless it is not known what they wait for.
func (e *Engine) wakeAll(wait reason.Wait) {
	for i := 0; i < len(e.parking.byWait[wait]); {
		p := e.parking.byWait[wait][i]
		switch waits := e.retry(p); {
		case !waits || p.wait != wait: // it has left the list
		case wait != reason.Wait{}:
			return
		default:
			i++
		}
	}
}

func (e *Engine) retry(p *parked) (waits bool) {
	a := &p.arrival
	a.In, a.flow = e.Site.LinkOf(a.Tuple()), nil
	if a.In == nil {
		e.drop(a, reason.UnknownLink)
	} else if e.decide(a) {
		return true
	}
	e.parking.remove(p)
	return false
}

// expireParked gives a last try to the packets whose time is up.
func (e *Engine) expireParked() {
	for e.parking.all.Len() > 0 {
		p := e.parking.all.Front().Value.(*parked)
		if e.now.Before(p.deadline) {
			return
		}
		e.retry(p)
	}
}

// News returns a channel that is closed when a lookup that had to wait is worth repeating.
func (e *Engine) News() <-chan struct{} {
	if e.news == nil {
		e.news = make(chan struct{})
	}
	return e.news
}

func (e *Engine) wakeLookups() {
	if e.news != nil {
		close(e.news)
		e.news = nil
	}
}
