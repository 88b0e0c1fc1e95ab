package algs

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/internal/due"
	"customeredge/nat"
)

// A lease is an [alg.Lease].
type lease struct {
	a        *ALGs
	id       uint64
	mode     mode
	follower *follower // that started it, and whose flow may have ended; nil if it was restored
	payer    *site.Account
	kept     []byte        // the ALG's state, if the lease is to be stored
	late     func() []byte // gives a newer one
	stored   bool          // the disk has a record of it
	touched  bool          // it is in the backlog
	ended    func()
	until    due.Entry[lease] // queued until it has ended
	passive  bool             // it ends with its flow
	used     bool
	membership

	holes    []*nat.Pinhole
	offered  []*nat.Pinhole // those for media whose senders it may name
	expected []nat.Endpoint
	bindings []*nat.Binding
	tokens   []*substitute[string]
	borrowed []*substitute[netip.AddrPort]
}

// account returns who pays for what one side of the flow causes.
func (f *follower) account(s alg.Side) *site.Account {
	if h := f.host(s); h != nil {
		return &h.Outbound
	}
	return &f.host(s.Other()).Inbound
}

// Lease implements alg.Flow.
func (f *follower) Lease(payer alg.Side, d time.Duration, ended func()) (alg.Lease, error) {
	a, account := f.a, f.account(payer)
	if err := account.Room(site.Lease, LeaseShare, MaxLeases, a.leases.Len()); err != nil {
		return nil, f.refusal(reason.ForLimit(err, reason.LeaseShare, reason.LeaseLimit))
	}
	a.lastLease++
	l := &lease{a: a, id: a.lastLease, mode: f.mode, follower: f, payer: account, ended: ended}
	l.start(a.now.Add(d))
	f.leases[l] = struct{}{}
	return l, nil
}

func (l *lease) start(until time.Time) {
	l.payer.Count(site.Lease, +1)
	l.a.leases.Set(&l.until, l, until)
}

func (l *lease) count(r reason.Reason) { l.a.counters.Event(l.mode.plugin.Name, string(r)) }

// OpenPassive implements alg.Flow.
func (f *follower) OpenPassive(given alg.Lease) error {
	l, ok := given.(*lease)
	if !ok || !l.live() {
		return nil
	}
	l.passive = true
	if h := f.host(alg.Server); h != nil && h.PassivePorts.First == 0 {
		return nil
	}
	anyPort := nat.Target{Endpoint: f.Party(alg.Server).Endpoint}
	hole, err := l.open(nat.PinholeKey{Target: anyPort, Proto: f.Proto(), Party: f.Party(alg.Client).Endpoint}, alg.Data)
	if err == nil {
		f.noteKnownAs(hole, alg.Server)
		f.noteWhere(hole, alg.Server)
	}
	return f.refusal(err)
}

// involves reports whether a lease has to do with any of some hosts.
func (l *lease) involves(hosts map[nat.ID]*site.Host) bool {
	among := func(ep nat.Endpoint) bool { return ep.Kind == nat.Local && hosts[ep.ID] != nil }
	if f := l.follower; f != nil && (among(f.Party(alg.Client).Endpoint) || among(f.Party(alg.Server).Endpoint)) {
		return true
	}
	return hosts[l.payer.Host] != nil || slices.ContainsFunc(l.holes, func(p *nat.Pinhole) bool { return among(p.Target.Endpoint) || among(p.Party) })
}

// isOff reports whether the lease's ALG is now off, altogether or for a host that
// it has opened.
func (l *lease) isOff() bool {
	p := l.mode.plugin
	return p.isOff() || slices.ContainsFunc(l.holes, func(hole *nat.Pinhole) bool {
		return l.a.site.Hosts.Of(hole.Target.Endpoint).Disables(p.Name)
	})
}

func (l *lease) live() bool { return l.until.Queued() }

func (l *lease) inUse() bool {
	for _, hole := range l.holes {
		for _, fe := range hole.Flows() {
			if l.a.table.Refresh(table.Of(fe.Flow)) != nat.Closed {
				return true
			}
		}
	}
	return false
}

// open holds a pinhole under the lease.
func (l *lease) open(key nat.PinholeKey, purpose alg.Purpose) (*nat.Pinhole, error) {
	if hole := l.a.pinholes.Find(key); hole != nil && slices.Contains(l.holes, hole) {
		return hole, nil
	}
	if len(l.holes) >= LeaseSize {
		return nil, reason.LeaseSize
	}
	hole, err := l.a.openPinhole(key, purpose, l.mode, &l.payer.Owner)
	if err != nil {
		return nil, err
	}
	l.holes = append(l.holes, hole)
	l.a.grants[hole].holders.add(l)
	l.touch()
	if purpose == alg.Data {
		l.follower.announce(l)
	}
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
	if len(l.bindings) >= LeaseSize {
		return reason.LeaseSize
	}
	b.Pin()
	l.bindings = append(l.bindings, b)
	l.touch()
	return nil
}

func (l *lease) Renew(d time.Duration) {
	if l.live() {
		l.extend(d)
		l.save()
	}
}

func (l *lease) extend(d time.Duration) { l.a.leases.Set(&l.until, l, l.a.now.Add(d)) }

func (l *lease) Expect(ep nat.Endpoint) {
	if !l.expect(ep) {
		return
	}
	for _, hole := range l.offered {
		l.a.widen(hole, ep)
	}
	l.save()
}

// Admit implements alg.Admitter.
func (l *lease) Admit(ep nat.Endpoint) {
	if !slices.Contains(l.expected, ep) && l.expect(ep) {
		l.save()
	}
}

// expect has the lease's pinholes admit a party, and reports whether they do.
func (l *lease) expect(ep nat.Endpoint) bool {
	const maxExpected = 32
	if !l.live() || ep.Kind == 0 || ep.Kind == nat.Foreign || ep.Kind == nat.Named {
		return false
	}
	switch {
	case slices.Contains(l.expected, ep):
	case len(l.expected) < maxExpected:
		l.expected = append(l.expected, ep)
	case len(l.offered) > 0: // media that has moved on, and whose flows stay
		l.expected = append(slices.Delete(l.expected, 0, 1), ep)
	default:
		l.count(reason.LeaseSize)
		return false
	}
	for _, hole := range l.holes {
		if l.a.grants[hole].purpose == alg.Signalling {
			l.admit(hole, ep)
		}
	}
	return true
}

// offer lets the lease say who may send to one of its pinholes, if that is for media.
func (l *lease) offer(hole *nat.Pinhole) {
	if l.a.grants[hole].purpose == alg.Media && !slices.Contains(l.offered, hole) {
		l.offered = append(l.offered, hole)
		l.touch()
	}
}

// admit opens a signalling pinhole to one more party.
func (l *lease) admit(hole *nat.Pinhole, party nat.Endpoint) {
	if to := hole.Target.Endpoint; to.Kind != nat.Local || to == party {
		return
	}
	if _, err := l.open(nat.PinholeKey{Target: hole.Target, Proto: hole.Proto, Party: party}, alg.Signalling); err != nil {
		l.count(reason.Of(err))
	}
}

func (l *lease) Used() bool { return l.used }

func (l *lease) End() {
	if !l.live() {
		return
	}
	a := l.a
	l.forget()
	a.leases.Remove(&l.until)
	if l.follower != nil {
		delete(l.follower.leases, l)
	}
	l.payer.Count(site.Lease, -1)
	for _, hole := range l.holes {
		g := a.grants[hole]
		l.used = l.used || g.used
		g.holders.remove(l)
		a.releasePinhole(hole)
	}
	l.leaveCall()
	for _, b := range l.bindings {
		b.Unpin()
	}
	a.tokens.release(l.tokens)
	a.borrowed.release(l.borrowed)
	l.holes, l.offered, l.bindings = nil, nil, nil // the ALG may hold on to the lease
	if l.ended != nil {
		a.guard(l.mode.plugin, nil, l.ended)
	}
}

func (a *ALGs) expireLeases() {
	const recheck = 2 * time.Second
	for l := a.leases.Next(a.now); l != nil; l = a.leases.Next(a.now) {
		if l.inUse() {
			l.extend(recheck) // with no write: after a restart, its flows keep it likewise
		} else {
			l.End()
		}
	}
}
