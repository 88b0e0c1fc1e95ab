package site

import (
	"crypto/hkdf"
	"crypto/sha256"
	"net/netip"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/internal/siit"
	"customeredge/nat"
)

// The engine's tables hold only IPv4. An IPv6 host writes an IPv4 address within a prefix, and
// its packets are translated at the edge: a link of its own, on which each of the host's
// addresses has a shadow in IPv4. This file says whose an IPv6 address is.

// The edge is isolated, so that all traffic between two shadows passes the engine.
var edgeRealm = config.Realm{Name: config.EdgeRealm, Interface: config.EdgeInterface, Isolated: true}

// DeriveID returns 40 bits that look random, and are always the same for one secret and purpose.
func DeriveID(secret [32]byte, purpose string) [5]byte {
	id, _ := hkdf.Key(sha256.New, secret[:], nil, purpose, 5) // it cannot fail at this length
	return [5]byte(id)
}

// ProxyPrefixOf returns the unique local prefix (RFC 4193) of the site that has a secret.
func ProxyPrefixOf(secret [32]byte) netip.Prefix {
	a, id := [16]byte{0: 0xfd, 6: 0x0c, 7: 0xe5}, DeriveID(secret, "ces proxy prefix")
	copy(a[1:6], id[:])
	return netip.PrefixFrom(netip.AddrFrom16(a), siit.WellKnown.Bits())
}

// Edge returns the link of the shadows, or nil.
func (n *network) Edge() *Link { return n.realms[config.EdgeRealm] }

// IsEdge reports whether l, which may be nil, is the link of the shadows.
func (l *Link) IsEdge() bool { return l != nil && l.Realm == &edgeRealm }

// NativeLink returns the link whose IPv6 packets an interface has, or nil.
func (n *network) NativeLink(id nat.Link) *Link {
	if i := slices.IndexFunc(n.uplinks, func(l *Link) bool { return l.Native == int(id) }); i >= 0 && id != 0 {
		return n.uplinks[i]
	}
	return n.links[id]
}

// Embedded returns the IPv4 address that a host means by an IPv6 one, if any.
func (s *Site) Embedded(a netip.Addr) (netip.Addr, bool) {
	if v4, ok := siit.Extract(s.ProxyPrefix, a); ok {
		return v4, true
	}
	return siit.Extract(siit.WellKnown, a)
}

// RealmOf6 returns the link of the one realm with the longest prefix that holds a, or nil.
func (s *Site) RealmOf6(a netip.Addr) (found *Link) {
	longest := -1
	for _, l := range s.local {
		for _, prefixes := range [...][]netip.Prefix{l.IPv6.OnLink, l.IPv6.Routed} {
			for _, p := range prefixes {
				switch {
				case !p.Contains(a):
				case p.Bits() > longest:
					found, longest = l, p.Bits()
				case p.Bits() == longest && l != found:
					found = nil
				}
			}
		}
	}
	return found
}

// IsOwn6 reports whether a is the gateway's own address on some link.
func (s *Site) IsOwn6(a netip.Addr) bool {
	has := func(l *Link) bool { return slices.Contains(l.IPv6.Addrs, a) }
	return a.IsGlobalUnicast() && (slices.ContainsFunc(s.local, has) || slices.ContainsFunc(s.uplinks, has))
}

// IsOutside6 reports whether a can be someone on the Internet.
func (s *Site) IsOutside6(a netip.Addr) bool {
	inRealm := func(l *Link) bool { return anyContains(l.IPv6.OnLink, a) || anyContains(l.IPv6.Routed, a) }
	return a.IsGlobalUnicast() && !a.Is4In6() && !s.ProxyPrefix.Contains(a) && !s.IsOwn6(a) && !slices.ContainsFunc(s.local, inRealm)
}

// isHostAddr6 reports whether a host in l's realm can have the address a.
func (s *Site) isHostAddr6(l *Link, a netip.Addr) bool {
	return (a.IsLinkLocalUnicast() || s.RealmOf6(a) == l) && !slices.Contains(l.IPv6.Addrs, a)
}

// HasMAC reports whether the hardware that answers for an address on the link is its host's, and no router's.
func (l *Link) HasMAC(a netip.Addr) bool {
	return l.IPv6.HasMAC && (a.IsLinkLocalUnicast() || anyContains(l.IPv6.OnLink, a))
}

// IsRouted6 reports whether a lies behind a router on the link.
func (l *Link) IsRouted6(a netip.Addr) bool { return anyContains(l.IPv6.Routed, a) }

// IDOrZero is ID for a link that may be nil.
func (l *Link) IDOrZero() nat.Link {
	if l == nil {
		return 0
	}
	return l.ID()
}

// HasIPv6 reports whether the hosts of h's realm can send to the edge. They cannot if
// another router there is their way out.
func (s *Site) HasIPv6(h *Host) bool {
	l := s.realms[h.Realm]
	return s.Edge() != nil && l != nil && len(l.IPv6.OnLink)+len(l.IPv6.Routed) > 0 && !l.IPv6.IsExit
}

// HasNAT64 reports whether a realm's hosts may use the well-known prefix.
func (s *Site) HasNAT64(realm string) bool {
	r := s.realmConfig(realm)
	return r != nil && r.NAT64
}
