package engine

import (
	"cmp"
	"net/netip"
	"slices"

	"customeredge/alg"
	"customeredge/ces/internal/state"
	"customeredge/nat"
)

// This file stores the leases that an ALG wants kept, and brings them back.

// Keep implements alg.Lease.
func (l *lease) Keep(algState []byte) {
	switch {
	case !l.live():
	case algState != nil:
		l.kept = algState
		l.save()
	case l.kept != nil:
		l.forget()
	}
}

func (l *lease) forget() {
	l.kept = nil
	l.e.out.Store(state.ForgetLease(l.id))
}

func (l *lease) save() {
	if l.kept == nil {
		return
	}
	s := state.Lease{
		ID: l.id, ALG: l.mode.plugin.Name, Names: l.mode.names, Until: l.until.At(), State: l.kept, Call: l.callID(),
		Payer: l.payer.host, Inbound: l.payer.inbound, Expected: slices.Clone(l.expected),
		Tokens: keptAliases(l.tokens), Borrowed: keptAliases(l.borrowed),
	}
	s.Pinholes = slices.Grow(s.Pinholes, len(l.holes))
	for _, hole := range l.holes {
		g := l.e.grants[hole]
		p := state.Pinhole{
			Target: hole.Target, Proto: hole.Proto, Party: hole.Party, Media: g.purpose == alg.Media,
			OfferedTo: slices.Clone(g.offeredTo), CalledFrom: g.calledFrom,
		}
		if m := hole.Mapping(); m != nil {
			p.Public = m.Public()
		}
		if g.purpose != alg.Data { // whether it is spent would be lost
			s.Pinholes = append(s.Pinholes, p)
		}
	}
	for _, b := range l.bindings {
		s.Proxies = append(s.Proxies, b.Proxy)
	}
	l.e.out.Store(s)
}

func keptAliases[A comparable](held []*alias[A]) (kept []state.Alias[A]) {
	for _, a := range held {
		kept = append(kept, state.Alias[A]{Name: a.name, Target: a.target})
	}
	return kept
}

// restoreLeases brings back stored leases, oldest first. Those whose time is up
// end at the next Tick, unless an adopted flow is using them.
func (e *Engine) restoreLeases(stored []state.Lease) {
	slices.SortFunc(stored, func(a, b state.Lease) int { return cmp.Compare(a.ID, b.ID) })
	for _, s := range stored {
		e.lastLease = s.ID
		if !e.restoreLease(s) {
			e.out.Store(state.ForgetLease(s.ID))
			e.events[event{"lease", "not_restored"}]++
		}
	}
}

func (e *Engine) restoreLease(s state.Lease) bool {
	i := slices.IndexFunc(e.algs, func(p *plugin) bool { return p.Name == s.ALG && !p.isOff() })
	h := e.hosts.byID[s.Payer]
	if i < 0 || h == nil {
		return false
	}
	restorer, ok := e.algs[i].alg.(alg.Restorer)
	if !ok {
		return false
	}
	payer := &h.outbound
	if s.Inbound {
		payer = &h.inbound
	}
	l := e.startLease(&lease{id: s.ID, mode: mode{e.algs[i], s.Names}, payer: payer}, s.Until)
	for _, p := range s.Pinholes {
		ok = ok && l.restorePinhole(p)
	}
	for _, proxy := range s.Proxies {
		b := e.bindings.ByProxy(proxy)
		ok = ok && b != nil && l.pin(b) == nil
	}
	for _, a := range s.Tokens {
		ok = ok && e.tokens.hold(&l.tokens, a.Target, a.Name) == nil
	}
	for _, a := range s.Borrowed {
		ok = ok && e.borrowed.hold(&l.borrowed, a.Target, a.Name) == nil
	}
	if ok {
		var err error
		l.ended, err = restorer.Restore(s.State, l)
		ok = err == nil
	}
	if !ok {
		l.End()
		return false
	}
	l.expected, l.kept = s.Expected, s.State
	if s.Call != "" {
		l.Meter(s.Call)
	}
	return true
}

// restorePinhole reports false if the config or the machine no longer allow it.
func (l *lease) restorePinhole(p state.Pinhole) bool {
	e, h := l.e, l.e.hostOf(p.Target.Endpoint)
	if p.Target.Endpoint.Kind == nat.Local && (h == nil || h.disables(l.mode.plugin)) {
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
	e.grants[hole].offeredTo, e.grants[hole].calledFrom = p.OfferedTo, p.CalledFrom
	if h != nil && p.Public.IsValid() {
		// Without its old public port, it still serves local hosts and peers.
		if m := e.remap(h, p.Proto, p.Target.Port, p.Public); m != nil {
			hole.SetMapping(m)
		}
	}
	return true
}

// remap gives a host's port the public one that it had before a restart, or
// returns nil if it can no longer have that.
func (e *Engine) remap(h *host, proto nat.Proto, port uint16, public netip.AddrPort) *nat.Mapping {
	addr := public.Addr()
	switch {
	case addr == h.PublicAddress:
	case h.PublicAddress.IsValid() && !e.isLeft(e.home(h)):
		return nil
	case e.loan.Has(public):
	case !e.isUplinkAddr(addr) && !e.lent[addr]:
		return nil
	case e.isUplinkAddr(addr):
		h.paired = addr
	}
	return e.mapAt(h, nat.Socket{Host: h.id, Proto: proto, Port: port, Public: addr}, public.Port())
}
