package site

import (
	"net/netip"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/state"
	"customeredge/internal/packet"
	"customeredge/internal/siit"
	"customeredge/nat"
)

// A face has two shadows, so that each stands for one prefix, and an answer comes from the
// address that was called. The even one talks to the proxy prefix, and the odd one after it to
// the well-known prefix.

type shadows struct {
	byShadow map[netip.Addr]*Face // by the even one
	last     netip.Addr           // they are given out in a circle, so that none is soon used again
	uses     map[port]*Use
	news     ShadowNews
}

// ShadowNews is what has become of shadows, by the even one of each pair.
type ShadowNews struct {
	Gone   map[netip.Addr]bool // their flows must end
	Silent map[netip.Addr]bool // their hosts may be better reached at another
	Any    bool                // some address has changed hands
}

// EvenShadow returns the first of the pair that a shadow is in.
func EvenShadow(a netip.Addr) netip.Addr {
	octets := a.As4()
	octets[3] &^= 1
	return netip.AddrFrom4(octets)
}

func isShadow(a netip.Addr) bool {
	return config.Shadows.Contains(a) && a == EvenShadow(a) && a.Compare(config.Shadows.Addr()) > 0 && config.Shadows.Contains(a.Next().Next())
}

// newShadow returns an unused shadow. There always is one: the prefix has room for all the faces of 64
// realms.
func (s *shadows) newShadow() netip.Addr {
	for {
		s.last = s.last.Next().Next()
		if !isShadow(s.last) {
			s.last = config.Shadows.Addr().Next()
		}
		if s.byShadow[s.last] == nil {
			return s.last
		}
	}
}

func (fs *Faces) attach(f *Face, h *Host, shadow netip.Addr) {
	f.Host, f.shadow = h, shadow
	h.faces = append(h.faces, f)
	fs.news.Any = true
	if shadow.IsValid() {
		fs.byShadow[shadow] = f
		fs.hosts.bySpot[spot{config.EdgeRealm, shadow}] = h
		fs.hosts.bySpot[spot{config.EdgeRealm, shadow.Next()}] = h
		if fs.last.Less(shadow) {
			fs.last = shadow
		}
	}
}

func (fs *Faces) detach(f *Face) {
	h, shadow := f.Host, f.shadow
	h.faces = slices.DeleteFunc(h.faces, func(other *Face) bool { return other == f })
	f.Host, f.shadow = nil, netip.Addr{}
	fs.news.Any = true
	if shadow.IsValid() {
		delete(fs.byShadow, shadow)
		delete(fs.hosts.bySpot, spot{config.EdgeRealm, shadow})
		delete(fs.hosts.bySpot, spot{config.EdgeRealm, shadow.Next()})
		fs.hosts.ledger.Store(state.Face{Addr: f.Addr})
		if h.Flows() > 0 {
			note(&fs.news.Gone, shadow)
		}
	}
}

func (fs *Faces) noteSilent(f *Face) {
	if f.shadow.IsValid() && f.Host.Flows() > 0 {
		note(&fs.news.Silent, f.shadow)
	}
}

func note(set *map[netip.Addr]bool, a netip.Addr) {
	if *set == nil {
		*set = make(map[netip.Addr]bool)
	}
	(*set)[a] = true
}

// News returns what has happened since the last call.
func (fs *Faces) News() (n ShadowNews) {
	n, fs.news = fs.news, ShadowNews{}
	return n
}

// Shadow returns the shadow by which a face talks to an address, or zero if the address is in neither
// prefix.
func (fs *Faces) Shadow(f *Face, to netip.Addr) netip.Addr {
	switch {
	case fs.site.ProxyPrefix.Contains(to):
		return f.shadow
	case siit.WellKnown.Contains(to) && fs.site.HasNAT64(f.realm):
		return f.shadow.Next()
	}
	return netip.Addr{}
}

// Mapping returns how the edge translates the packets of a shadow.
func (fs *Faces) Mapping(shadow netip.Addr) (m siit.Mapping, ok bool) {
	if !config.Shadows.Contains(shadow) {
		return m, false
	}
	f := fs.byShadow[EvenShadow(shadow)]
	if f == nil {
		return m, false
	}
	m = siit.Mapping{V4: shadow, V6: f.Addr, Prefix: fs.site.ProxyPrefix, MTU: packet.LeastMTU6, Router: shadow}
	if l := fs.site.realms[f.realm]; l != nil && anyContains(l.IPv6.OnLink, f.Addr) {
		m.MTU = max(m.MTU, l.IPv6.MTU)
	}
	if shadow == f.shadow {
		return m, true
	}
	m.Prefix = siit.WellKnown
	return m, fs.site.HasNAT64(f.realm)
}

// A Use says at which of its addresses a host has a port, while a flow or a pinhole holds it.
type Use struct {
	port
	at      netip.Addr // a shadow, or the host's IPv4 address
	holders int
}

type port struct {
	host   nat.ID
	proto  nat.Proto
	number uint16
}

// Use notes that a host has a port at an address. Port zero is any that it has not named. The
// result, which may be nil, is for Release.
func (fs *Faces) Use(h *Host, proto nat.Proto, number uint16, at netip.Addr) *Use {
	p := port{h.ID, proto, number}
	u := fs.uses[p]
	if u == nil && !config.Shadows.Contains(at) {
		return nil // it would be reached there anyway
	}
	if u == nil {
		u = &Use{port: p}
		fs.uses[p] = u
	}
	u.at = at
	u.holders++
	return u
}

// Release undoes one Use.
func (fs *Faces) Release(u *Use) {
	if u == nil {
		return
	}
	u.holders--
	if u.holders == 0 {
		delete(fs.uses, u.port)
	}
}

// reach returns the shadow at which to call a port of a host, or zero to call its IPv4 address.
// That is where it is known to have the port, or else IPv4, or else its liveliest face.
func (fs *Faces) reach(h *Host, proto nat.Proto, number uint16, byPublic bool) netip.Addr {
	if len(h.faces) == 0 {
		return netip.Addr{}
	}
	for _, n := range [...]uint16{number, 0} {
		u := fs.uses[port{h.ID, proto, n}]
		if u == nil {
			continue
		}
		if u.at == h.Address {
			return netip.Addr{}
		}
		if f := fs.byShadow[EvenShadow(u.at)]; f != nil && f.Host == h && !f.isSilent {
			return u.at
		}
	}
	f := fs.Liveliest(h)
	switch {
	case h.Address.IsValid() || f == nil:
		return netip.Addr{}
	case byPublic && fs.site.HasNAT64(f.realm):
		return f.shadow.Next()
	}
	return f.shadow
}

// Liveliest returns the face of a host that is likeliest to answer, or nil.
func (fs *Faces) Liveliest(h *Host) *Face {
	return fs.best(h, func(f, than *Face) bool { return f.heard.After(than.heard) })
}

// best prefers a face in the realm's present prefixes, one that is not silent, one that is not
// deprecated, and the config's.
func (fs *Faces) best(h *Host, isBetter func(f, than *Face) bool) (best *Face) {
	bestRank := -1
	for _, f := range h.faces {
		l := fs.site.RealmOf6(f.Addr)
		if !f.shadow.IsValid() || l == nil || l.Realm.Name != f.realm {
			continue
		}
		rank := rankBy(!f.isSilent, !anyContains(l.IPv6.Deprecated, f.Addr), f.Addr == h.Address6)
		if rank > bestRank || rank == bestRank && isBetter(f, best) {
			best, bestRank = f, rank
		}
	}
	return best
}

// rankBy orders things by some merits, of which each outweighs all that follow it.
func rankBy(merits ...bool) (rank int) {
	for _, has := range merits {
		rank *= 2
		if has {
			rank++
		}
	}
	return rank
}

// Published returns the IPv6 address to give the public for a host, or zero. It prefers one that is
// likely to last: one made from the hardware address, or a short one that someone has chosen. Among
// equals it takes the oldest.
func (fs *Faces) Published(h *Host) netip.Addr {
	rank := func(f *Face) int {
		isShort := [4]byte(f.Addr.AsSlice()[8:]) == [4]byte{}
		return rankBy(!f.Addr.IsPrivate(), isShort || f.Addr == eui64(netip.PrefixFrom(f.Addr, 64), f.mac))
	}
	f := fs.best(h, func(f, than *Face) bool {
		return rank(f) > rank(than) || rank(f) == rank(than) && f.born.Before(than.born)
	})
	if f == nil || f.Addr.IsPrivate() || f.isSilent && f.Addr != h.Address6 {
		return netip.Addr{}
	}
	return f.Addr
}

// Addresses6 returns the host's IPv6 addresses that can be routed, and are not known to have gone.
func (h *Host) Addresses6() (addrs []netip.Addr) {
	for _, f := range h.faces {
		if f.shadow.IsValid() && (!f.isSilent || f.Addr == h.Address6) {
			addrs = append(addrs, f.Addr)
		}
	}
	return addrs
}

// IsHere reports whether the host has an address in either family.
func (h *Host) IsHere() bool {
	return h.Address.IsValid() || slices.ContainsFunc(h.faces, func(f *Face) bool { return f.shadow.IsValid() })
}

// Locate returns the link and the address at which to call a port of a host.
func (s *Site) Locate(h *Host, proto nat.Proto, number uint16, byPublic bool) (*Link, netip.Addr, error) {
	if shadow := s.Faces.reach(h, proto, number, byPublic); shadow.IsValid() && s.Edge() != nil {
		return s.Edge(), shadow, nil
	}
	if !h.Address.IsValid() {
		return nil, netip.Addr{}, reason.NoSuchHost
	}
	return s.realms[h.Realm], h.Address, nil
}
