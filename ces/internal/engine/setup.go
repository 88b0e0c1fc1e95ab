package engine

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/state"
	"customeredge/nat"
)

// This file makes a restart with a new config end what a reload would have.

func (e *Engine) saveSetup() {
	s := state.Setup{Places: make(map[string]string)}
	off := make(map[string]bool)
	for _, r := range e.cfg.Realms {
		for _, feature := range e.switchedOff(e.unlisted("", r.Name, netip.Addr{})) {
			off[feature] = true
		}
	}
	for _, c := range e.cfg.Hosts {
		h := e.hosts.byName[c.Name]
		s.Places[c.Name] = h.place()
		for _, feature := range e.switchedOff(h) {
			off[feature] = true
		}
	}
	s.Off = slices.Sorted(maps.Keys(off))
	e.out.Store(s)
}

// place is where the config puts a host.
func (h *host) place() string { return fmt.Sprint(h.Realm, " ", h.Host.Address, " ", h.PublicAddress) }

// switchedOff names the features that may not let callers in to a host.
func (e *Engine) switchedOff(h *host) (features []string) {
	for _, p := range e.algs {
		if p.isOff() {
			features = append(features, p.Name)
		} else if h.disables(p) {
			features = append(features, p.Name+" for "+h.Name)
		}
	}
	if !slices.ContainsFunc(e.cfg.Realms, func(r config.Realm) bool { return r.Name == h.Realm && r.PortMapping }) {
		features = append(features, "port_mapping in "+h.Realm)
	}
	return features
}

// reviewSetup is for when the last run's sessions, leases and flows are back.
func (e *Engine) reviewSetup(last *state.Setup) {
	defer e.saveSetup()
	if last == nil {
		return
	}
	moved := make(map[nat.ID]*host)
	for name, place := range last.Places {
		if h := e.hosts.byName[name]; h != nil && h.configured && h.place() != place {
			moved[h.id] = h
		}
	}
	e.cutOff(moved)

	// The cache does not say what let a flow in. So if that may be gone, or may have
	// been for another host at the address, the flow needs a reason that holds now.
	isNew := func(feature string) bool { _, known := slices.BinarySearch(last.Off, feature); return !known }
	for f := range e.flows.All() {
		h := e.hosts.byID[f.Ends[nat.Callee].Host]
		if f.Granted && h != nil && (!h.born.IsZero() || slices.ContainsFunc(e.switchedOff(h), isNew)) && !e.stillAdmits(f, false) {
			e.endFlow(f)
			e.events[event{"flow", "revoked"}]++
		}
	}
}
