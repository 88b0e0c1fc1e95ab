package engine

import (
	"container/heap"
	"net/netip"
	"slices"
	"time"

	"customeredge/alg"
	"customeredge/nat"
)

// A lease is an [alg.Lease].
type lease struct {
	follower *follower // that started it, and whose flow may have ended
	payer    *account
	ended    func()
	until    time.Time
	index    int  // in the heap, or -1 once ended
	passive  bool // it ends with its flow
	used     bool

	holes    []*nat.Pinhole
	expected []nat.Endpoint
	bindings []*nat.Binding
	tokens   []*alias[string]
	borrowed []*alias[netip.AddrPort]
}

// account returns who pays for what one side of the flow causes.
func (f *follower) account(s alg.Side) *account {
	if h := f.e.hosts.byID[f.end(s).Host]; h != nil {
		return &h.outbound
	}
	return &f.e.hosts.byID[f.end(s.Other()).Host].inbound
}

// Lease implements alg.Flow.
func (f *follower) Lease(payer alg.Side, d time.Duration, ended func()) (alg.Lease, error) {
	a := f.account(payer)
	switch {
	case a.leases >= leaseShare:
		return nil, f.refusal(leasesShare)
	case len(f.e.leases) >= maxLeases:
		return nil, f.refusal(leaseLimit)
	}
	l := &lease{follower: f, payer: a, ended: ended, until: f.e.now.Add(d)}
	a.leases++
	f.leases[l] = struct{}{}
	heap.Push(&f.e.leases, l)
	return l, nil
}

// OpenPassive implements alg.Flow.
func (f *follower) OpenPassive(al alg.Lease) error {
	l, ok := al.(*lease)
	if !ok || !l.live() {
		return nil
	}
	l.passive = true
	server := f.Party(alg.Server).Endpoint
	if h := f.e.hostOf(server); h != nil && h.PassivePorts.First == 0 {
		return nil
	}
	_, err := l.open(nat.PinholeKey{Target: nat.Target{Endpoint: server}, Proto: f.Proto(), Party: f.Party(alg.Client).Endpoint}, alg.Data)
	return f.refusal(err)
}

// inUse reports whether a flow that this one announced is still running.
func (f *follower) inUse() bool {
	for l := range f.leases {
		if l.inUse() {
			return true
		}
	}
	return false
}

func (l *lease) live() bool { return l.index >= 0 }

func (l *lease) inUse() bool {
	for _, hole := range l.holes {
		for _, fe := range hole.Flows() {
			if l.follower.e.refresh(fe.Flow) != nat.Closed {
				return true
			}
		}
	}
	return false
}

// open holds a pinhole under the lease.
func (l *lease) open(key nat.PinholeKey, purpose alg.Purpose) (*nat.Pinhole, error) {
	e := l.follower.e
	if hole := e.pinholes.Find(key); hole != nil && slices.Contains(l.holes, hole) {
		return hole, nil
	}
	if len(l.holes) >= maxLeaseHolds {
		return nil, leaseSize
	}
	hole, err := e.openPinhole(key, purpose, l.follower.mode, &l.payer.Owner)
	if err != nil {
		return nil, err
	}
	l.holes = append(l.holes, hole)
	if purpose == alg.Signalling {
		for _, ep := range l.expected {
			l.admit(hole, ep)
		}
	}
	return hole, nil
}

func (l *lease) pin(b *nat.Binding) error {
	if slices.Contains(l.bindings, b) {
		return nil
	}
	if len(l.bindings) >= maxLeaseHolds {
		return leaseSize
	}
	b.Pin()
	l.bindings = append(l.bindings, b)
	return nil
}

func (l *lease) Renew(d time.Duration) {
	if e := l.follower.e; l.live() {
		l.until = e.now.Add(d)
		heap.Fix(&e.leases, l.index)
	}
}

func (l *lease) Expect(ep nat.Endpoint) {
	const maxExpected = 32
	e := l.follower.e
	if !l.live() || ep.Kind == 0 || ep.Kind == nat.Foreign {
		return
	}
	known := slices.Contains(l.expected, ep)
	if !known && len(l.expected) >= maxExpected {
		l.follower.count(string(leaseSize))
		return
	}
	if !known {
		l.expected = append(l.expected, ep)
	}
	for _, hole := range l.holes {
		switch e.grants[hole].purpose {
		case alg.Signalling:
			l.admit(hole, ep)
		case alg.Media:
			e.widen(hole, ep)
		}
	}
}

// admit opens a signalling pinhole to one more party.
func (l *lease) admit(hole *nat.Pinhole, party nat.Endpoint) {
	key := hole.PinholeKey
	if key.Party = party; key.Target.Endpoint.Kind != nat.Local || key.Target.Endpoint == party {
		return
	}
	if _, err := l.open(key, alg.Signalling); err != nil {
		l.follower.count(string(reasonOf(err)))
	}
}

func (l *lease) Used() bool { return l.used }

func (l *lease) End() {
	if !l.live() {
		return
	}
	e := l.follower.e
	heap.Remove(&e.leases, l.index)
	delete(l.follower.leases, l)
	l.payer.leases--
	for _, hole := range l.holes {
		l.used = l.used || e.grants[hole].used
		e.releasePinhole(hole)
	}
	for _, b := range l.bindings {
		b.Unpin()
	}
	e.tokens.release(l.tokens)
	e.borrowed.release(l.borrowed)
	if l.ended != nil {
		l.ended()
	}
}

func (e *Engine) expireLeases() {
	const recheck = 2 * time.Second
	for len(e.leases) > 0 && !e.now.Before(e.leases[0].until) {
		if l := e.leases[0]; l.inUse() {
			l.Renew(recheck)
		} else {
			l.End()
		}
	}
}

// leaseHeap has the lease that ends soonest on top.
type leaseHeap []*lease

func (h leaseHeap) Len() int           { return len(h) }
func (h leaseHeap) Less(i, j int) bool { return h[i].until.Before(h[j].until) }

func (h leaseHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *leaseHeap) Push(x any) {
	l := x.(*lease)
	l.index = len(*h)
	*h = append(*h, l)
}

func (h *leaseHeap) Pop() any {
	last := len(*h) - 1
	l := (*h)[last]
	(*h)[last], *h, l.index = nil, (*h)[:last], -1
	return l
}
