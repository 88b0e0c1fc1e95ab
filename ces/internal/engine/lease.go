package engine

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/alg"
	"customeredge/internal/due"
	"customeredge/nat"
)

// A lease is an [alg.Lease].
type lease struct {
	e        *Engine
	id       uint64
	mode     mode
	follower *follower // that started it, and whose flow may have ended; nil if it was restored
	payer    *account
	kept     []byte // the ALG's state, if the lease is stored
	ended    func()
	until    due.Entry[lease] // queued until it has ended
	passive  bool             // it ends with its flow
	used     bool
	membership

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
	if err := a.room(leaseTable, leaseShare, maxLeases, f.e.leases.Len()); err != nil {
		return nil, f.refusal(limitReason(err, leasesShare, leaseLimit))
	}
	f.e.lastLease++
	l := f.e.startLease(&lease{id: f.e.lastLease, mode: f.mode, follower: f, payer: a, ended: ended}, f.e.now.Add(d))
	f.leases[l] = struct{}{}
	return l, nil
}

func (e *Engine) startLease(l *lease, until time.Time) *lease {
	l.e = e
	l.payer.count(leaseTable, +1)
	e.leases.Set(&l.until, l, until)
	return l
}

func (l *lease) count(r Reason) { l.e.events[event{l.mode.plugin.Name, string(r)}]++ }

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

// involves reports whether a lease has to do with any of some hosts.
func (l *lease) involves(hosts map[nat.ID]*host) bool {
	among := func(ep nat.Endpoint) bool { return ep.Kind == nat.Local && hosts[ep.ID] != nil }
	if f := l.follower; f != nil && (among(f.Party(alg.Client).Endpoint) || among(f.Party(alg.Server).Endpoint)) {
		return true
	}
	return hosts[l.payer.host] != nil || slices.ContainsFunc(l.holes, func(p *nat.Pinhole) bool { return among(p.Target.Endpoint) || among(p.Party) })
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

func (l *lease) live() bool { return l.until.Queued() }

func (l *lease) inUse() bool {
	for _, hole := range l.holes {
		for _, fe := range hole.Flows() {
			if l.e.refresh(fe.Flow) != nat.Closed {
				return true
			}
		}
	}
	return false
}

// open holds a pinhole under the lease.
func (l *lease) open(key nat.PinholeKey, purpose alg.Purpose) (*nat.Pinhole, error) {
	e := l.e
	if hole := e.pinholes.Find(key); hole != nil && slices.Contains(l.holes, hole) {
		return hole, nil
	}
	if len(l.holes) >= maxLeaseHolds {
		return nil, leaseSize
	}
	hole, err := e.openPinhole(key, purpose, l.mode, &l.payer.Owner)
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
	if l.live() {
		l.extend(d)
		l.save()
	}
}

func (l *lease) extend(d time.Duration) { l.e.leases.Set(&l.until, l, l.e.now.Add(d)) }

func (l *lease) Expect(ep nat.Endpoint) {
	const maxExpected = 32
	e := l.e
	if !l.live() || ep.Kind == 0 || ep.Kind == nat.Foreign {
		return
	}
	known := slices.Contains(l.expected, ep)
	if !known && len(l.expected) >= maxExpected {
		l.count(leaseSize)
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
	l.save()
}

// admit opens a signalling pinhole to one more party.
func (l *lease) admit(hole *nat.Pinhole, party nat.Endpoint) {
	key := hole.PinholeKey
	if key.Party = party; key.Target.Endpoint.Kind != nat.Local || key.Target.Endpoint == party {
		return
	}
	if _, err := l.open(key, alg.Signalling); err != nil {
		l.count(reasonOf(err))
	}
}

func (l *lease) Used() bool { return l.used }

func (l *lease) End() {
	if !l.live() {
		return
	}
	e := l.e
	l.Keep(nil)
	e.leases.Remove(&l.until)
	if l.follower != nil {
		delete(l.follower.leases, l)
	}
	l.payer.count(leaseTable, -1)
	for _, hole := range l.holes {
		l.used = l.used || e.grants[hole].used
		e.releasePinhole(hole)
	}
	l.leaveCall()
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
	for l := e.leases.Next(e.now); l != nil; l = e.leases.Next(e.now) {
		if l.inUse() {
			l.extend(recheck)
		} else {
			l.End()
		}
	}
}
