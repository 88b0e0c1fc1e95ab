package site

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/state"
	"customeredge/cetp"
)

// A Subnet is an entry of a peer's "subnets", and where it leads now.
type Subnet struct {
	config.Subnet
	State SubnetState
	// Near and Far have the same length, and their addresses match one to one. Near is As,
	// or as much of it as the far subnet fills. Both are zero unless the state is Mapped or
	// Withdrawn.
	Near, Far netip.Prefix
	// Described is what the peer has said of the realm.
	Described cetp.Realm
}

// A SubnetState says whether a subnet leads anywhere.
type SubnetState uint8

// The states.
const (
	Undescribed SubnetState = iota // the peer has yet to say what the realm is
	Mapped
	GivenWay // it overlaps a realm or an uplink of ours
	NoRealm
	NoAddresses
	Withdrawn // it was mapped onto itself, and the realm has lost that subnet
	Surplus   // another entry has the realm's main subnet
)

// Problem says why the subnet leads nowhere, if it does not.
func (s *Subnet) Problem() string {
	switch s.State {
	case Undescribed:
		return fmt.Sprintf("%s has not described realm %s yet", s.Zone, s.Realm)
	case GivenWay:
		return fmt.Sprintf("%s overlaps a realm or an uplink of this site", s.As)
	case NoRealm:
		return fmt.Sprintf("%s has no realm %s", s.Zone, s.Realm)
	case NoAddresses:
		return fmt.Sprintf("realm %s of %s has no subnet now", s.Realm, s.Zone)
	case Withdrawn:
		return fmt.Sprintf("realm %s of %s no longer has a subnet there", s.Realm, s.Zone)
	case Surplus:
		return fmt.Sprintf("%s, the main subnet of realm %s, is mapped already, and any other can only be mapped onto itself", s.Described.Subnets[0], s.Realm)
	}
	return ""
}

// Place returns the far place that one of our addresses stands for.
func (s *Subnet) Place(near netip.Addr) (cetp.Place, bool) {
	if !s.Near.Contains(near) {
		return cetp.Place{}, false
	}
	return cetp.Place{Realm: s.Realm, Addr: renumber(near, s.Far)}, true
}

// renumber returns the address in a prefix that has a's host part.
func renumber(a netip.Addr, into netip.Prefix) netip.Addr {
	be, host, network := binary.BigEndian, a.As4(), into.Addr().As4()
	hostMask := ^uint32(0) >> into.Bits()
	be.PutUint32(network[:], be.Uint32(network[:])|be.Uint32(host[:])&hostMask)
	return netip.AddrFrom4(network)
}

// Subnets are the addresses at which our hosts reach the realms of peers.
type Subnets struct {
	inOrder []*Subnet // of address
	byZone  map[string][]*Subnet
	known   map[string]state.Realms // by zone
}

// set takes the config's subnets, and the interfaces that they may have to give way to.
func (all *Subnets) set(cfg *config.Config, ifaces map[string]config.Interface) {
	all.inOrder, all.byZone = nil, make(map[string][]*Subnet)
	for _, c := range cfg.Subnets {
		s := &Subnet{Subnet: c}
		if cfg.GivesWay(c, ifaces) {
			s.State = GivenWay
		}
		all.inOrder, all.byZone[c.Zone] = append(all.inOrder, s), append(all.byZone[c.Zone], s)
	}
	slices.SortFunc(all.inOrder, func(a, b *Subnet) int { return a.As.Addr().Compare(b.As.Addr()) })
	for zone := range all.byZone {
		all.lay(zone)
	}
}

// Learn takes news of a peer's realms. It keeps what was known of any other that is still
// mapped, and returns all that it keeps, and whether that has changed.
func (all *Subnets) Learn(news state.Realms) (kept state.Realms, changed bool) {
	old, subnets := all.known[news.Zone], all.byZone[news.Zone]
	kept.Zone = news.Zone
	for _, s := range subnets {
		r, ok := realmNamed(s.Realm, news.Described, old.Described)
		if _, has := realmNamed(s.Realm, kept.Described); ok && !has {
			kept.Described = append(kept.Described, r)
		}
		itself := state.RealSubnet{Realm: s.Realm, Prefix: s.As}
		if slices.ContainsFunc(r.Subnets, s.As.Overlaps) || slices.Contains(old.Real, itself) || slices.Contains(news.Real, itself) {
			kept.Real = append(kept.Real, itself)
		}
	}
	if all.known == nil {
		all.known = make(map[string]state.Realms)
	}
	all.known[news.Zone] = kept
	if kept.Described == nil {
		delete(all.known, news.Zone)
	}
	all.lay(news.Zone)
	return kept, !kept.Equal(old)
}

// realmNamed returns the first description of a realm in some lists.
func realmNamed(name string, lists ...[]cetp.Realm) (cetp.Realm, bool) {
	for _, realms := range lists {
		if i := slices.IndexFunc(realms, func(r cetp.Realm) bool { return r.Name == name }); i >= 0 {
			return realms[i], true
		}
	}
	return cetp.Realm{}, false
}

// lay decides where a peer's subnets lead.
//
// An entry that overlaps a subnet of its realm maps that onto itself. It stays so if the subnet is
// withdrawn, as its addresses must not come to mean other machines. Any other entry stands for the
// realm's main subnet, unless an earlier one does.
func (all *Subnets) lay(zone string) {
	subnets, known := all.byZone[zone], all.known[zone]
	var renumbering []*Subnet
	for _, s := range subnets {
		if s.State == GivenWay {
			continue
		}
		*s = Subnet{Subnet: s.Subnet}
		var isDescribed bool
		s.Described, isDescribed = realmNamed(s.Realm, known.Described)
		switch {
		case !isDescribed:
		case !s.Described.Exists:
			s.State = NoRealm
		case len(s.Described.Subnets) == 0:
			s.State = NoAddresses
		case slices.ContainsFunc(s.Described.Subnets, s.As.Overlaps):
			s.State, s.Near, s.Far = Mapped, s.As, s.As
		case slices.Contains(known.Real, state.RealSubnet{Realm: s.Realm, Prefix: s.As}):
			s.State, s.Near, s.Far = Withdrawn, s.As, s.As
		default:
			renumbering = append(renumbering, s)
		}
	}
	for _, s := range renumbering {
		main := s.Described.Subnets[0]
		bits := max(s.As.Bits(), main.Bits())
		far := netip.PrefixFrom(main.Addr(), bits)
		if slices.ContainsFunc(subnets, func(other *Subnet) bool { return other.Realm == s.Realm && other.Far.Overlaps(far) }) {
			s.State = Surplus
		} else {
			s.State, s.Near, s.Far = Mapped, netip.PrefixFrom(s.As.Addr(), bits), far
		}
	}
}

// Of returns a peer's subnets, in the config's order.
func (all *Subnets) Of(zone string) []*Subnet { return all.byZone[zone] }

// Realms returns the names of the realms that the config maps, by zone.
func (all *Subnets) Realms() map[string][]string {
	realms := make(map[string][]string)
	for zone, subnets := range all.byZone {
		for _, s := range subnets {
			realms[zone] = append(realms[zone], s.Realm)
		}
		slices.Sort(realms[zone])
		realms[zone] = slices.Compact(realms[zone])
	}
	return realms
}

// At returns the subnet that has an address, or nil.
func (all *Subnets) At(a netip.Addr) *Subnet {
	i, isFirst := slices.BinarySearchFunc(all.inOrder, a, func(s *Subnet, a netip.Addr) int { return s.As.Addr().Compare(a) })
	if !isFirst {
		i--
	}
	if i < 0 || !all.inOrder[i].As.Contains(a) {
		return nil
	}
	return all.inOrder[i]
}

// Place returns the place at a peer that one of our addresses stands for.
func (all *Subnets) Place(a netip.Addr) (at cetp.Place, zone string, ok bool) {
	s := all.At(a)
	if s == nil {
		return at, "", false
	}
	at, ok = s.Place(a)
	return at, s.Zone, ok
}

// Address is the inverse of Place.
func (all *Subnets) Address(zone string, at cetp.Place) (netip.Addr, bool) {
	for _, s := range all.byZone[zone] {
		if s.Realm == at.Realm && s.Far.Contains(at.Addr) {
			return renumber(at.Addr, s.Near), true
		}
	}
	return netip.Addr{}, false
}

// TakesMapped reports whether a host is given mapped addresses unasked. A WireGuard client
// would drop them, as its profile routes only the proxy pool.
func (h *Host) TakesMapped() bool { return h.Realm != config.ClientRealm }

// IsProxy reports whether a is an address that only the engine can find a host for: one of
// the proxy pool, or of a peer's subnet.
func (s *Site) IsProxy(a netip.Addr) bool {
	if s.Config.ProxyPool.Contains(a) {
		return true
	}
	subnet := s.Subnets.At(a)
	return subnet != nil && subnet.State != GivenWay
}
