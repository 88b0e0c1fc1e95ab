package site

import (
	"fmt"
	"slices"
	"time"

	"customeredge/ces/internal/chore"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dhcp"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/state"
	"customeredge/dnsproxy"
)

// Hosts that come and go get their addresses from DHCP or from DNS updates. What
// a host has open belongs to the machine that was at its address, so when either
// changes, the host departs.

// dhcpLag is how long a machine may use its new address before we read of it.
const dhcpLag = 5 * time.Second

// A placement says who is at an address.
type placement struct {
	spot
	name    string // empty if it has none
	mac     string // empty if an update says so
	updated bool
}

// SetDHCP takes all of a realm's current DHCP leases, for Work to apply.
func (hs *Hosts) SetDHCP(realm string, all []dhcp.Lease) {
	if hs.site.realmConfig(realm) == nil {
		return
	}
	byMAC := make(map[string]string)
	for _, c := range hs.site.Config.Hosts {
		if c.Realm == realm && c.MAC != "" {
			byMAC[c.MAC] = c.Name
		}
	}

	var wanted []placement
	named := make(map[string]bool)
	chore.Each(&hs.chores, slices.Values(all), func(_ time.Time, l dhcp.Lease) {
		p := placement{spot: spot{realm, l.Addr}, name: byMAC[l.MAC], mac: l.MAC}
		if p.name == "" && hs.mayAskFor(realm, l.Name) {
			p.name = l.Name
		}
		if named[p.name] {
			p.name = ""
		}
		if hs.mayPlace(p.spot) {
			wanted = append(wanted, p)
			named[p.name] = true
		}
	})
	hs.vacateAll(realm, func(h *Host) bool { return !h.fixed && !h.updated && !named[h.Name] && h.isNamed() })
	chore.Each(&hs.chores, func(yield func(placement) bool) { slices.Values(wanted)(yield) }, func(now time.Time, p placement) {
		if !hs.place(now, p) {
			hs.counters.Drop(reason.HostLimit, 1)
		}
	})
}

// mayAskFor reports whether a DHCP client, which chooses its own name, may have it.
func (hs *Hosts) mayAskFor(realm, name string) bool {
	h := hs.byName[name]
	return config.IsHostLabel(name) && (h == nil || h.Realm == realm && !h.fixed && !h.updated && h.MAC == "")
}

func (hs *Hosts) mayPlace(at spot) bool {
	l, h := hs.site.realms[at.realm], hs.bySpot[at]
	isAway := l == nil || len(l.Addrs) == 0 // such a realm keeps its hosts
	return (isAway || hs.site.IsHostAddr(l, at.addr)) && (h == nil || !h.fixed)
}

// Update applies a DNS update. It returns a [reason.Wait] until that is on disk.
func (hs *Hosts) Update(now time.Time, u dnsproxy.Update) error {
	hs.chores.Finish(now) // they were planned without it
	if err := hs.checkUpdate(u); err != nil {
		return fmt.Errorf("%w: %w", dnsproxy.ErrDenied, err)
	}
	for _, c := range u.Changes {
		switch h := hs.byName[c.Name]; {
		case c.Addr.IsValid():
			hs.place(now, placement{spot: spot{u.Realm, c.Addr}, name: c.Name, updated: true})
		case h != nil:
			hs.vacate(h)
		}
	}
	return hs.ledger.Await(hs.written)
}

func (hs *Hosts) checkUpdate(u dnsproxy.Update) error {
	covers := func(h *Host) bool {
		return slices.Contains(u.Listed, h.Name) || len(u.Listed) == 0 && !h.Configured
	}
	isFree := func(at spot) bool {
		occupant := hs.bySpot[at]
		return hs.mayPlace(at) && (occupant == nil || !occupant.isNamed() || covers(occupant))
	}
	room := MaxRealmHosts - len(hs.learned[u.Realm])
	for _, c := range u.Changes {
		h := hs.byName[c.Name]
		if h == nil {
			h = Unlisted(c.Name, u.Realm, c.Addr)
			if c.Addr.IsValid() {
				room--
			}
		}
		switch {
		case !config.IsHostLabel(c.Name):
			return fmt.Errorf("%q cannot be a host's name", c.Name)
		case !covers(h) || h.fixed || h.Realm != u.Realm:
			return fmt.Errorf("this key cannot change %s", c.Name)
		case c.Addr.IsValid() && !isFree(spot{u.Realm, c.Addr}):
			return fmt.Errorf("%s is not a free address in realm %s", c.Addr, u.Realm)
		case room < 0:
			return reason.HostLimit
		}
	}
	return nil
}

// place puts a host at an address. It reports false if the realm has no room for
// another identity.
func (hs *Hosts) place(now time.Time, p placement) bool {
	occupant, named := hs.bySpot[p.spot], hs.byName[p.name]
	sameMachine := occupant != nil && occupant.mayBe(now, p.mac)
	h := occupant
	switch {
	case sameMachine && occupant == named:
	case sameMachine && !p.updated && (p.name == "" || occupant.updated): // it keeps the name that it has
	case sameMachine && named == nil && !occupant.isNamed():
		hs.rename(occupant, p.name)
	default:
		h = hs.displace(now, p)
	}
	if h == nil {
		return false
	}
	if p.mac != "" {
		h.machine = p.mac
	}
	h.updated = h.updated || p.updated
	hs.save(h)
	return true
}

// mayBe reports whether the host can be the machine with a MAC. Any host can if the MAC is empty.
func (h *Host) mayBe(now time.Time, mac string) bool {
	return mac == "" || mac == h.machine || h.machine == "" && (h.updated || now.Sub(h.born) < dhcpLag)
}

// displace gives an address to another machine. A configured name stays one
// identity, whoever has it. Any other identity goes with its machine.
func (hs *Hosts) displace(now time.Time, p placement) *Host {
	if occupant := hs.bySpot[p.spot]; occupant != nil {
		hs.vacate(occupant)
	}
	h := hs.byName[p.name]
	if h != nil && !h.Configured && p.mac != "" && p.mac != h.machine {
		hs.vacate(h)
		h = nil
	}
	if h == nil {
		return hs.learn(now, state.Host{Name: p.name, Realm: p.realm, Addr: p.addr, MAC: p.mac, Updated: p.updated})
	}
	hs.move(h, p.addr)
	return h
}
