package site

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/reason"
	"customeredge/cetp"
)

// Every address of a realm has a name, such as 10-1-0-99.office, whether or not a
// machine has been seen there. It means whoever has that address now.

// PlaceOf returns where a host is. The gateway's own machine is in the first realm.
func (s *Site) PlaceOf(h *Host) cetp.Place {
	if !h.Address.IsValid() {
		return cetp.Place{}
	}
	if h.Realm != config.SelfRealm {
		return cetp.Place{Realm: h.Realm, Addr: h.Address}
	}
	if i := slices.IndexFunc(s.local, func(l *Link) bool { return l.Has(h.Address) }); i >= 0 {
		return cetp.Place{Realm: s.local[i].Realm.Name, Addr: h.Address}
	}
	return cetp.Place{}
}

// SplitPlace reads the whole name of a place at this site or at a peer.
func (s *Site) SplitPlace(name string) (at cetp.Place, zone string, ok bool) {
	label, parent, _ := strings.Cut(name, ".")
	realm, zone, _ := strings.Cut(parent, ".")
	if parent == s.Config.Zone || s.IsPeer(parent) || zone != s.Config.Zone && !s.IsPeer(zone) {
		return at, "", false
	}
	at, ok = cetp.ParsePlace(label + "." + realm)
	return at, zone, ok
}

// Occupant returns the host at a place, which has no ID if none is known there. It returns
// nil if no host can be there.
func (hs *Hosts) Occupant(at cetp.Place) *Host {
	l := hs.site.realms[at.Realm]
	if l == nil {
		return nil
	}
	if self := hs.At(config.SelfRealm, at.Addr); self != nil && hs.site.PlaceOf(self) == at {
		return self
	}
	if !hs.site.IsHostAddr(l, at.Addr) {
		return nil
	}
	if h := hs.At(at.Realm, at.Addr); h != nil {
		return h
	}
	return Unlisted("", at.Realm, at.Addr)
}

// Seek gives an ID to a host from [Hosts.Occupant] that has none. Anyone can make up address names, so
// this fills at most half of a realm's identities. The rest are for machines that send.
func (hs *Hosts) Seek(now time.Time, h *Host) (*Host, error) {
	if h.ID != 0 {
		return h, nil
	}
	if len(hs.learned[h.Realm]) >= MaxRealmHosts/2 && !hs.forgetIdle(now, h.Realm) {
		return nil, reason.HostLimit
	}
	return hs.Called(now, h.Realm, h.Address)
}

// IsLearnedName reports whether a label is one that a gateway gives to a host with no name.
func IsLearnedName(label string) bool {
	hex, ok := strings.CutPrefix(label, "host-")
	if ok {
		_, ok = ParseIDLabel("id-" + hex)
	}
	return ok
}

// widestTold is the shortest prefix behind a realm's routers that peers are told of. A
// wider route only sums up many subnets, and any private range may lie within it.
const widestTold = 16

// Describe returns what a peer that maps a realm is told of it.
func (s *Site) Describe(zone, realm string) cetp.Realm {
	r := cetp.Realm{Name: realm, Exists: s.realmConfig(realm) != nil}
	r.Open = s.RealmAllow(realm).Mention(zone) || slices.ContainsFunc(s.Config.Hosts, func(h config.Host) bool {
		return h.Realm == realm && h.Allow.Mention(zone)
	})
	if l := s.realms[realm]; l != nil && len(l.Addrs) > 0 {
		routed := slices.DeleteFunc(slices.Clone(l.Routed), func(p netip.Prefix) bool { return p.Bits() < widestTold })
		for _, p := range slices.Concat(l.Addrs, routed) {
			r.Subnets = append(r.Subnets, p.Masked())
		}
	}
	return r
}
