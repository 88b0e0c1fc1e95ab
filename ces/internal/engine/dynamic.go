package engine

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dhcp"
	"customeredge/ces/internal/state"
	"customeredge/dnsproxy"
	"customeredge/nat"
)

// Hosts that come and go get their addresses from DHCP leases or DNS updates.
// What a host has open belongs to the machine that was at its address, so when
// either changes, all of that ends.

// leaseLag is how long a machine may use its new address before we read its lease.
const leaseLag = 5 * time.Second

// A placement says who is at an address.
type placement struct {
	hostKey
	name    string // empty if it has none
	mac     string // empty if an update says so
	updated bool
}

// SetLeases takes all of a realm's current DHCP leases.
func (e *Engine) SetLeases(now time.Time, realm string, all []dhcp.Lease) {
	e.now = now
	pinned := make(map[string]string)
	for _, c := range e.cfg.Hosts {
		if c.MAC != "" && c.Realm == realm {
			pinned[c.MAC] = c.Name
		}
	}
	var wanted []placement
	named := make(map[string]bool)
	for _, l := range all {
		p := placement{hostKey: hostKey{realm, l.Addr}, name: pinned[l.MAC], mac: l.MAC}
		if p.name == "" && e.mayLease(realm, l.Name) {
			p.name = l.Name
		}
		if named[p.name] {
			p.name = ""
		}
		if e.mayPlace(p.hostKey) {
			wanted, named[p.name] = append(wanted, p), true
		}
	}

	left := make(map[nat.ID]*host)
	for name, h := range e.hosts.byName {
		if h.Realm == realm && h.isNamed() && !h.fixed && !h.updated && !named[name] {
			e.vacate(h, left)
		}
	}
	for _, p := range wanted {
		if !e.place(p, left) {
			e.counts[hostLimit]++
		}
	}
	e.cutOff(left)
}

// mayLease reports whether a DHCP client, which chooses its own name, may have it.
func (e *Engine) mayLease(realm, name string) bool {
	h := e.hosts.byName[name]
	return config.IsHostLabel(name) && (h == nil || h.Realm == realm && !h.fixed && !h.updated && h.MAC == "")
}

func (e *Engine) mayPlace(at hostKey) bool {
	l, h := e.realms[at.realm], e.hosts.byAddr[at]
	// A realm whose interface is away for now keeps its hosts.
	return (l == nil || len(l.Addrs) == 0 || e.isHostAddr(l, at.addr)) && (h == nil || !h.fixed)
}

// Update applies a DNS update, as [dnsproxy.Directory] describes.
func (e *Engine) Update(now time.Time, u dnsproxy.Update) (<-chan struct{}, error) {
	e.now = now
	if err := e.checkUpdate(u); err != nil {
		return nil, fmt.Errorf("%w: %w", dnsproxy.ErrDenied, err)
	}
	left := make(map[nat.ID]*host)
	for _, c := range u.Changes {
		switch h := e.hosts.byName[c.Name]; {
		case c.Addr.IsValid():
			e.place(placement{hostKey: hostKey{u.Realm, c.Addr}, name: c.Name, updated: true}, left)
		case h != nil:
			e.vacate(h, left)
		}
	}
	e.cutOff(left)
	return e.dnsOutcome(e.onDisk(e.hosts.written))
}

func (e *Engine) checkUpdate(u dnsproxy.Update) error {
	room := maxRealmHosts - len(e.hosts.learned[u.Realm])
	for _, c := range u.Changes {
		h := e.hosts.byName[c.Name]
		if h == nil && c.Addr.IsValid() {
			room--
		}
		at := e.hosts.byAddr[hostKey{u.Realm, c.Addr}]
		mayChange := func(h *host) bool {
			return slices.Contains(u.Listed, h.Name) || len(u.Listed) == 0 && !h.configured
		}
		switch {
		case !config.IsHostLabel(c.Name):
			return fmt.Errorf("%q cannot be a host's name", c.Name)
		case h == nil && !mayChange(e.unlisted(c.Name, u.Realm, netip.Addr{})), h != nil && (!mayChange(h) || h.fixed || h.Realm != u.Realm):
			return fmt.Errorf("this key cannot change %s", c.Name)
		case c.Addr.IsValid() && (!e.mayPlace(hostKey{u.Realm, c.Addr}) || at != nil && at.isNamed() && !mayChange(at)):
			return fmt.Errorf("%s is not a free address in realm %s", c.Addr, u.Realm)
		case room < 0:
			return hostLimit
		}
	}
	return nil
}

// Address returns the real address of a host in a realm.
func (e *Engine) Address(realm, name string) (netip.Addr, bool) {
	if h := e.hosts.byName[name]; h != nil && h.Realm == realm {
		return h.Address, h.Address.IsValid()
	}
	return netip.Addr{}, false
}

// place puts a host at an address, and adds those that lose theirs to left. It
// reports false if the realm has no room for another identity.
func (e *Engine) place(p placement, left map[nat.ID]*host) bool {
	at, h := e.hosts.byAddr[p.hostKey], e.hosts.byName[p.name]
	sameMachine := at != nil && (p.mac == "" || p.mac == at.machine ||
		at.machine == "" && (at.updated || e.now.Sub(at.born) < leaseLag))
	switch {
	case sameMachine && (at == h || !p.updated && (p.name == "" || at.updated)):
		h = at
	case sameMachine && h == nil && !at.isNamed():
		delete(e.hosts.byName, at.Name)
		h, at.Name, e.hosts.byName[p.name] = at, p.name, at
	default:
		// A configured name stays one identity, whoever has it. Any other
		// identity goes with its machine.
		if at != nil {
			e.vacate(at, left)
		}
		if h = e.hosts.byName[p.name]; h != nil && !h.configured && p.mac != "" && p.mac != h.machine {
			e.vacate(h, left)
			h = nil
		}
		if h == nil {
			if h = e.learn(state.Host{Name: p.name, Realm: p.realm, Addr: p.addr, MAC: p.mac, Updated: p.updated}); h == nil {
				return false
			}
		} else {
			e.move(h, p.addr, left)
		}
	}
	if p.mac != "" {
		h.machine = p.mac
	}
	h.updated = h.updated || p.updated
	e.saveHost(h)
	return true
}

func (e *Engine) move(h *host, to netip.Addr, left map[nat.ID]*host) {
	if h.Address.IsValid() {
		left[h.id] = h
		delete(e.hosts.byAddr, hostKey{h.Realm, h.Address})
	}
	if h.Address, h.machine, h.updated = to, "", false; to.IsValid() {
		e.hosts.byAddr[hostKey{h.Realm, to}] = h
	}
}

// vacate takes a host's address away, and with it any identity not in the config.
func (e *Engine) vacate(h *host, left map[nat.ID]*host) {
	if e.move(h, netip.Addr{}, left); h.configured {
		e.saveHost(h)
	} else {
		e.forgetHost(h)
	}
}

// cutOff ends all that some hosts have open.
func (e *Engine) cutOff(hosts map[nat.ID]*host) {
	if len(hosts) == 0 {
		return
	}
	for _, l := range e.leases.Items() {
		if l.involves(hosts) {
			l.End()
		}
	}
	e.endFlows(func(end *nat.End) bool { return hosts[end.Host] != nil })
	e.endPortMaps(func(_ *nat.Mapping, p *portMap) bool { return hosts[p.host.id] != nil })
	for _, h := range hosts {
		e.pool.Forget(e.now, h.id)
		e.endSessionsOf(h)
	}
}
