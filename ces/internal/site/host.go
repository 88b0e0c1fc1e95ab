package site

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/state"
	"customeredge/cetp"
	"customeredge/nat"
)

// A Host is one identity of this site. Its Address is zero while it is away, or has only IPv6.
type Host struct {
	*config.Host // read only: all that are not in the config share an empty one

	// These hide the config's fields of the same names, since DHCP and DNS updates change them. Only this
	// package writes them.
	Name, Realm string
	Address     netip.Addr
	ID          nat.ID
	Configured  bool

	fixed   bool   // its address is the config's
	updated bool   // its address is from a DNS update
	machine string // the MAC that has the DHCP lease of its address, if any does

	faces      []*Face
	saved      state.Host
	serial     uint64 // of the write that must finish before ID is revealed
	born, seen time.Time
	paired     netip.Addr
	errors     *rate.Limiter // nil until it is sent one
	called     int32         // flows to it from our other hosts, which pay for them
	departures int32         // that have yet to be cleared up after

	// What outsiders start is counted apart, so that a flood aimed at a host
	// does not stop the host's own traffic.
	Outbound, Inbound Account

	Volume Volume
}

// noEntry is the config of every host that has none.
var noEntry = new(config.Host)

// Unlisted returns a host that is in neither the config nor any table.
func Unlisted(name, realm string, a netip.Addr) *Host {
	return &Host{Host: noEntry, Name: name, Realm: realm, Address: a}
}

// Endpoint returns who the host is.
func (h *Host) Endpoint() nat.Endpoint { return nat.Endpoint{Kind: nat.Local, ID: h.ID} }

// Socket returns one of the host's ports, as seen from a public address.
func (h *Host) Socket(proto nat.Proto, port uint16, public netip.Addr) nat.Socket {
	return nat.Socket{Host: h.ID, Proto: proto, Port: port, Public: public}
}

func (h *Host) isNamed() bool { return h.Name != learnedName(h.ID) }

// IsNew reports whether the host got its identity in this run, and not from the config.
func (h *Host) IsNew() bool { return !h.born.IsZero() }

// Disables reports whether h, which may be nil, has an ALG switched off.
func (h *Host) Disables(alg string) bool { return h != nil && slices.Contains(h.DisableALG, alg) }

// AllIdentities returns what the site can say of the host, with its name and ID.
func (h *Host) AllIdentities() cetp.Identities {
	ids := h.Identities
	ids[cetp.Name], ids[cetp.ID] = h.Name, h.ID.String()
	return ids
}

// AdmitsPublic reports whether a rule lets a public address call a port.
func (h *Host) AdmitsPublic(from netip.Addr, proto nat.Proto, port uint16) bool {
	return h.Allow.Admit(policy.Caller{Kind: nat.Public, Addr: from}, proto, port)
}

// Flows returns how many flows the host is a party to.
func (h *Host) Flows() int { return h.Outbound.Flows() + h.Inbound.Flows() + int(h.called) }

// CountCalled adds to the flows that other hosts of ours have with this one.
func (h *Host) CountCalled(n int32) { h.called += n }

// IsDeparting reports whether some of what the host's last machine had open may
// still be there. None of that may let anyone in. h may be nil.
func (h *Host) IsDeparting() bool { return h != nil && h.departures > 0 }

// ClearedUp is called once for each time that [Hosts.Departed] returned the host.
func (h *Host) ClearedUp() { h.departures-- }

// MayGetError reports whether the host has had fewer errors than a rate allows.
func (h *Host) MayGetError(now time.Time, perSecond int) bool {
	if h.errors == nil {
		h.errors = rate.NewLimiter(rate.Limit(perSecond), perSecond)
	}
	return h.errors.AllowN(now, 1)
}

// record returns what is stored of the host.
func (h *Host) record() state.Host {
	s := state.Host{ID: h.ID}
	if h.isNamed() {
		s.Name = h.Name
	}
	if !h.fixed && h.Address.IsValid() {
		s.Realm, s.Addr, s.MAC, s.Updated = h.Realm, h.Address, h.machine, h.updated
	}
	return s
}

// AsCaller returns a host as deny rules see it.
func (s *Site) AsCaller(h *Host) policy.Caller {
	return policy.Caller{Kind: nat.Local, Realm: h.Realm, Name: h.Name, Zone: s.Config.Zone}
}

// Neighbours reports whether two hosts could meet without the gateway.
func (s *Site) Neighbours(a, b *Host) bool {
	l := s.realms[a.Realm]
	return a == b || a.Realm == config.SelfRealm || a.Realm == b.Realm && l != nil && !l.Realm.Isolated
}

// IsIsolated reports whether h, which may be nil, is in an isolated realm.
func (s *Site) IsIsolated(h *Host) bool {
	return h != nil && s.realms[h.Realm] != nil && s.realms[h.Realm].Realm.Isolated
}

// Denials returns the deny lists of a host and of its realm.
func (s *Site) Denials(h *Host) (own, realm policy.Rules) {
	if l := s.realms[h.Realm]; l != nil {
		realm = l.Realm.Deny
	}
	return h.Deny, realm
}

// Bars reports whether a deny rule keeps a host from all of a peer's, which may have no name.
func (s *Site) Bars(h *Host, zone, name string) bool {
	own, realm := s.Denials(h)
	to := policy.Caller{Kind: nat.Peer, Name: name, Zone: zone}
	return own.Bar(to) || realm.Bar(to)
}

// Terms returns what a host shows to peers, and asks of them.
func (s *Site) Terms(h *config.Host) cetp.Policy { return policy.Combine(s.Config.Policy, h.Policy) }

// RealmAllow returns the rules that hold for every host of a realm. They never name
// the public. They outlast the realm's interface, as peers are not told of its return.
func (s *Site) RealmAllow(realm string) policy.Rules {
	if r := s.realmConfig(realm); r != nil {
		return r.Allow
	}
	return nil
}

// MeetDirectly reports whether two hosts are to know each other by their real addresses.
func (s *Site) MeetDirectly(a, b *Host) bool {
	l := s.realms[a.Realm]
	return a.Realm == b.Realm && l != nil && l.Realm.Direct && !l.Realm.Isolated
}

// A Volume is the bytes that a party has sent and received through the gateway in this run.
type Volume struct{ Sent, Received uint64 }
