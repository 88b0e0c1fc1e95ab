package engine

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/state"
	"customeredge/nat"
)

// Reload changes to a new config, and ends the flows that it forbids. The zone,
// the proxy pool and the number of flows must be as before. Call ReservePorts
// afterwards, as the forwards may have changed.
func (e *Engine) Reload(now time.Time, cfg *config.Config, ifaces map[string]config.Interface, tunnel string) {
	e.now, e.cfg = now, cfg
	left := make(map[nat.ID]*host)
	e.reloadHosts(left)
	e.cutOff(left)
	e.configureInbound()
	e.SetPeers(cfg.Peers)
	e.reviewLoan()
	e.SetInterfaces(now, ifaces, tunnel)
	for _, r := range cfg.Realms {
		if r.Leases == "" {
			e.SetLeases(now, r.Name, nil)
		}
	}
	for _, p := range e.algs {
		p.Ports, p.NamePorts = cfg.ALG[p.Name].Ports, cfg.ALG[p.Name].NamePorts
	}

	for _, l := range e.leases.Items() {
		if e.isOff(l) {
			l.End()
		} else if !cfg.MeterCalls {
			l.leaveCall()
		}
	}
	unmapped := make(map[*nat.Mapping]bool)
	e.endPortMaps(func(m *nat.Mapping, p *portMap) bool {
		l := e.realms[p.host.Realm]
		unmapped[m] = l == nil || !l.realm.PortMapping
		return unmapped[m]
	})
	e.sessions.Announce(e.services(true))
	e.sessions.Review(now)
	for f := range e.flows.All() {
		if !e.stillAdmits(f, f.Granted && !unmapped[f.Ends[nat.Callee].Mapping]) {
			e.endFlow(f)
			e.events[event{"flow", "revoked"}]++
		}
	}
	e.saveSetup()
	e.wake()
}

// reloadHosts keeps each machine's identity where it can, so that naming or
// renaming one does not disturb it. It adds those that move to left.
func (e *Engine) reloadHosts(left map[nat.ID]*host) {
	wanted := make(map[string]config.Host)
	for _, c := range e.cfg.Hosts {
		wanted[c.Name] = c
	}
	for _, h := range e.hosts.byID {
		if h == nil {
			continue
		}
		c, stays := wanted[h.Name]
		if h.PublicAddress.IsValid() && h.PublicAddress != c.PublicAddress {
			left[h.id] = h
			delete(e.hosts.byPublic, h.PublicAddress)
		}
		switch {
		case stays && (c.Realm != h.Realm || c.MAC != "" && c.MAC != h.machine || c.Address != h.Address && (h.fixed || c.Address.IsValid())):
			if e.move(h, netip.Addr{}, left); !h.configured {
				e.forgetHost(h)
			}
		case !stays && h.configured:
			e.demote(h)
		}
	}
	for _, c := range e.cfg.Hosts {
		e.promote(c, left)
	}
	for _, h := range e.hosts.byName {
		e.allot(h)
		if !e.hasRealm(h.Realm) {
			e.vacate(h, left)
		}
	}
}

// demote makes a host one that is not in the config.
func (e *Engine) demote(h *host) {
	name := h.Name
	if h.fixed {
		name = learnedName(h.id)
	}
	delete(e.hosts.byName, h.Name)
	h.Host, h.Name, h.configured, h.fixed = e.hosts.noEntry, name, false, false
	e.hosts.byName[name], e.hosts.learned[h.Realm] = h, append(e.hosts.learned[h.Realm], h)
	if h.Address.IsValid() {
		e.saveHost(h)
	} else {
		e.forgetHost(h)
	}
}

// promote gives a config entry its host: the one with that name, or else the
// nameless one at that address, or else a new one.
func (e *Engine) promote(c config.Host, left map[nat.ID]*host) {
	h, at := e.hosts.byName[c.Name], e.hosts.byAddr[hostKey{c.Realm, c.Address}]
	if h == nil && at != nil && !at.isNamed() {
		h = at
	}
	if at != nil && at != h {
		e.vacate(at, left)
	}
	id, known := e.hosts.retired[c.Name]
	delete(e.hosts.retired, c.Name)
	fresh := h == nil && !known
	switch {
	case fresh:
		h = e.addHost(c, e.newID())
	case h == nil:
		h = e.addHost(c, id)
	case known:
		e.out.Store(state.ForgetHost(id))
	}

	if !h.configured {
		e.unlearn(h)
	}
	if h.PublicAddress != c.PublicAddress {
		left[h.id] = h
	}
	delete(e.hosts.byName, h.Name)
	if h.configured, h.fixed = true, c.Address.IsValid(); h.fixed {
		e.hosts.byAddr[hostKey{c.Realm, c.Address}], h.machine, h.updated = h, "", false
	} else {
		c.Address = h.Address
	}
	h.Host, h.Name, h.Realm, h.Address = &c, c.Name, c.Realm, c.Address
	if e.hosts.byName[c.Name] = h; c.PublicAddress.IsValid() {
		e.hosts.byPublic[c.PublicAddress] = h
	}
	if serial := e.saveHost(h); fresh {
		h.serial = serial
	}
}

func (p *plugin) isOff() bool { return len(p.Ports)+len(p.NamePorts) == 0 }

// isOff reports whether a lease's ALG is now off, altogether or for a host that
// it has opened.
func (e *Engine) isOff(l *lease) bool {
	p := l.mode.plugin
	return p.isOff() || slices.ContainsFunc(l.holes, func(hole *nat.Pinhole) bool {
		return e.hostOf(hole.Target.Endpoint).disables(p)
	})
}

// stillAdmits reports whether a flow's first packet would be admitted now, and
// would lead to the same place, and whether its ALG may go on. A flow that is
// excused needs no rule.
func (e *Engine) stillAdmits(f *nat.Flow, excused bool) bool {
	if e.transitOf(f) != nil {
		return true // or reviewTransit would have ended it
	}
	caller, callee := &f.Ends[nat.Caller], &f.Ends[nat.Callee]
	r := route{tuple: caller.Tuple(), excused: excused}
	r.caller.link, r.named = e.linkOf(r.tuple), e.hosts.byID[callee.Host]
	if t, _ := e.tunnelOf(f); t != nil {
		r.session = t.session
	}
	if err := e.route(&r); err != nil && !errors.Is(err, linkDown) && !errors.Is(err, noUplink) {
		return false
	}
	if r.callee.link == e.anchor && e.anchor != nil && e.linkOf(callee.Tuple()) != e.anchor {
		return false // it would go on showing an uplink's address
	}
	if fl := e.followers[f]; fl != nil && (fl.plugin.isOff() || r.disables(fl.plugin)) {
		return false
	}
	return r.caller.Target == caller.Target() && r.callee.Target == callee.Target() && e.admit(&r) == nil
}
