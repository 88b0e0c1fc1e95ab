package algs

import (
	"cmp"
	"slices"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/state"
	"customeredge/nat"
)

// This file stores the leases that an ALG wants kept, and brings them back.

// A lease changes at each message of its call. So once a tick has seen promptSaves
// writes, changed leases wait for the next, or until maxUnsaved of them do. That spares
// making their records, which the store's own pacing cannot. Nor can this replace that: it
// delays the standby's copy too, so it starts only far above the rate that a disk should sync at.
const (
	promptSaves = 256
	maxUnsaved  = 256
)

// A backlog is what has changed, and has yet to be written.
type backlog struct {
	leases  []*lease
	crowded map[*grant]struct{} // changed pinholes whose holders wait for the tick
	written int                 // since the last tick
}

// Keep implements alg.Lease.
func (l *lease) Keep(algState []byte) {
	switch {
	case !l.live():
	case algState != nil:
		l.kept, l.late = algState, nil
		l.save()
	default:
		l.forget()
	}
}

// KeepLate implements alg.LateKeeper.
func (l *lease) KeepLate(algState func() []byte) {
	if l.live() {
		l.late = algState
		l.save()
	}
}

func (l *lease) forget() {
	if l.stored {
		l.a.ledger.Store(state.ForgetLease(l.id))
	}
	l.kept, l.late, l.stored = nil, nil, false
}

// save has a kept lease written, now or soon.
func (l *lease) save() {
	l.touch()
	l.a.saveTouched()
}

// touch notes a change to what a lease's record has. The next saveTouched or Tick writes it.
func (l *lease) touch() {
	if !l.touched && (l.kept != nil || l.late != nil) {
		l.touched = true
		l.a.unsaved.leases = append(l.a.unsaved.leases, l)
	}
}

// touchHolders is touch for a pinhole, which is in the record of each lease that holds it.
// A trunk's is held by all of its calls, and each message may move it.
func (a *ALGs) touchHolders(g *grant) {
	const crowd = 16
	if len(g.holders.others) >= crowd {
		a.unsaved.crowded[g] = struct{}{}
		return
	}
	for l := range g.holders.all {
		l.touch()
	}
}

// saveTouched writes the leases that have changed, unless they are to wait for the tick.
func (a *ALGs) saveTouched() {
	if a.unsaved.written < promptSaves || len(a.unsaved.leases) >= maxUnsaved {
		a.writeTouched()
	}
}

// SaveLeases writes the leases that are waiting for a tick.
func (a *ALGs) SaveLeases(now time.Time) {
	a.now = now
	a.writeBacklog()
}

// writeBacklog is for each tick.
func (a *ALGs) writeBacklog() {
	for g := range a.unsaved.crowded {
		for l := range g.holders.all {
			l.touch()
		}
	}
	clear(a.unsaved.crowded)
	a.writeTouched()
	a.unsaved.written = 0
}

// writeTouched starts with the oldest lease, as a later one may need it to be restored.
// An ALG that is asked for its state may add to the list, or have it written.
func (a *ALGs) writeTouched() {
	u := &a.unsaved
	slices.SortFunc(u.leases, func(x, y *lease) int { return cmp.Compare(y.id, x.id) })
	for n := len(u.leases); n > 0; n = len(u.leases) {
		l := u.leases[n-1]
		u.leases = slices.Delete(u.leases, n-1, n)
		l.touched = false
		l.write()
	}
}

func (l *lease) write() {
	if late := l.late; late != nil {
		l.kept, l.late = nil, nil
		l.a.guard(l.mode.plugin, nil, func() { l.kept = late() })
	}
	if l.kept == nil || !l.live() {
		l.forget()
		return
	}
	l.stored = true
	l.a.unsaved.written++
	s := state.Lease{
		ID: l.id, ALG: l.mode.plugin.Name, Names: l.mode.names, Until: l.until.At(), State: l.kept, Call: l.callID(),
		Payer: l.payer.Host, Inbound: l.payer.IsInbound, Expected: slices.Clone(l.expected),
		Tokens: keptSubstitutes(l.tokens), Borrowed: keptSubstitutes(l.borrowed),
	}
	s.Pinholes = slices.Grow(s.Pinholes, len(l.holes))
	for _, hole := range l.holes {
		if g := l.a.grants[hole]; g.purpose != alg.Data { // whether that is spent would be lost
			p := keptPinhole(hole, g)
			p.Relayed = p.Media && !slices.Contains(l.offered, hole)
			s.Pinholes = append(s.Pinholes, p)
		}
	}
	for _, b := range l.bindings {
		s.Proxies = append(s.Proxies, b.Proxy)
	}
	l.a.ledger.Store(s)
}

func keptPinhole(hole *nat.Pinhole, g *grant) state.Pinhole {
	return state.Pinhole{
		Target: hole.Target, Proto: hole.Proto, Party: hole.Party, Media: g.purpose == alg.Media,
		OfferedTo: slices.Clone(g.offeredTo), CalledFrom: g.calledFrom, Public: publicPort(hole),
	}
}

func keptSubstitutes[T comparable](held []*substitute[T]) (kept []state.Substitute[T]) {
	for _, s := range held {
		kept = append(kept, state.Substitute[T]{Text: s.text, Target: s.target})
	}
	return kept
}

// Resume brings back stored leases, oldest first. Those whose time is up end at the
// next Tick, unless an adopted flow is using them.
func (a *ALGs) Resume(now time.Time, stored []state.Lease) {
	a.now = now
	slices.SortFunc(stored, func(x, y state.Lease) int { return cmp.Compare(x.ID, y.ID) })
	for _, s := range stored {
		a.lastLease = s.ID
		if !a.restore(s) {
			a.ledger.Store(state.ForgetLease(s.ID))
			a.counters.Event("lease", "not_restored")
		}
	}
	a.saveTouched()
}

func (a *ALGs) restore(s state.Lease) bool {
	i := slices.IndexFunc(a.plugins, func(p *plugin) bool { return p.Name == s.ALG && !p.isOff() })
	h := a.site.Hosts.ByID(s.Payer)
	if i < 0 || h == nil {
		return false
	}
	restorer, ok := a.plugins[i].alg.(alg.Restorer)
	if !ok {
		return false
	}
	l := &lease{a: a, id: s.ID, mode: mode{a.plugins[i], s.Names}, payer: &h.Outbound}
	if s.Inbound {
		l.payer = &h.Inbound
	}
	l.start(s.Until)
	var err error
	ok = l.restoreHoldings(s) && a.guard(l.mode.plugin, nil, func() { l.ended, err = restorer.Restore(s.State, l) })
	if !ok || err != nil || !l.live() {
		l.End()
		return false
	}
	if s.Call != "" {
		l.Meter(s.Call)
	}
	l.expected, l.kept, l.stored = s.Expected, s.State, true
	if l.callID() != s.Call || slices.ContainsFunc(s.Pinholes, a.hasMoved) {
		l.touch()
	}
	return true
}

// hasMoved reports whether a restored pinhole has another public port than its record.
func (a *ALGs) hasMoved(p state.Pinhole) bool {
	return publicPort(a.pinholes.Find(nat.PinholeKey{Target: p.Target, Proto: p.Proto, Party: p.Party})) != p.Public
}

// restoreHoldings reports false if the config or the machine no longer allow one.
func (l *lease) restoreHoldings(s state.Lease) bool {
	ok := true
	for _, p := range s.Pinholes {
		ok = ok && l.restorePinhole(p)
	}
	for _, proxy := range s.Proxies {
		b := l.a.table.Bindings.ByProxy(proxy)
		ok = ok && b != nil && l.pin(b) == nil
	}
	for _, token := range s.Tokens {
		ok = ok && l.a.tokens.hold(l, &l.tokens, token.Target, token.Text) == nil
	}
	for _, port := range s.Borrowed {
		ok = ok && l.a.borrowed.hold(l, &l.borrowed, port.Target, port.Text) == nil
	}
	return ok
}

func (l *lease) restorePinhole(p state.Pinhole) bool {
	h := l.a.site.Hosts.Of(p.Target.Endpoint)
	if p.Target.Endpoint.Kind == nat.Local && (h == nil || h.Disables(l.mode.plugin.Name)) {
		return false
	}
	purpose := alg.Signalling
	if p.Media {
		purpose = alg.Media
	}
	hole, err := l.open(nat.PinholeKey{Target: p.Target, Proto: p.Proto, Party: p.Party}, purpose)
	if err != nil {
		return false
	}
	l.a.restoreGrant(hole, p)
	if !p.Relayed {
		l.offer(hole)
	}
	return true
}

func (a *ALGs) restoreGrant(hole *nat.Pinhole, p state.Pinhole) {
	for _, zone := range p.OfferedTo {
		a.offerTo(hole, zone)
	}
	a.setCalledFrom(hole, p.CalledFrom)
	if h := a.site.Hosts.Of(p.Target.Endpoint); h != nil && p.Public.IsValid() {
		// Without its old public port, it still serves local hosts and peers.
		if m := a.table.Remap(h, p.Proto, p.Target.Port, p.Public); m != nil {
			a.setMapping(hole, m)
		}
	}
}
