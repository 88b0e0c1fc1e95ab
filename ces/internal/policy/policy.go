// Package policy says whom a host's rules admit, what they deny it, and on what
// terms it meets the hosts of peers.
package policy

import (
	"net/netip"
	"slices"
	"strings"

	"customeredge/cetp"
	"customeredge/nat"
)

// A Rule matches any of its sources with any of its services. In a deny list,
// the sources are destinations.
type Rule struct {
	From       []Source
	Identities []Identity // if there are any, the source must also show one
	Ports      []Service  // empty means every service
	Place      string     // the file and line of a rule that was written at the caller's entry
}

// An Identity is something that a host's site says of it.
type Identity struct {
	Type  cetp.IdentityType
	Value string
}

// SourceKind is the form of one entry in a rule's "from" list.
type SourceKind uint8

// The forms of source.
const (
	AnyLocal  SourceKind = iota + 1 // "local"
	AnyPeer                         // "peers"
	AnyPublic                       // "public"
	Realm                           // Name is a realm of this site
	Host                            // Name is a host's full name
	Zone                            // "*.zone"; Name is the zone
	Prefix                          // public callers within Prefix
	Site                            // the hosts of the peer whose zone is Name, and of none below it
)

// A Source matches callers.
type Source struct {
	Kind   SourceKind
	Name   string // lower case, without a final dot
	Prefix netip.Prefix
}

// A Service is a range of ports. ICMP has none, so its range is zero.
type Service struct {
	Proto nat.Proto
	Ports PortRange
}

// A PortRange includes both its ends.
type PortRange struct{ First, Last uint16 }

// Contains reports whether port is in the range.
func (r PortRange) Contains(port uint16) bool { return r.First <= port && port <= r.Last }

// A Caller is what rules can know about the far end of a flow.
type Caller struct {
	Kind  nat.Kind
	Realm string     // of a local host
	Name  string     // of a local or peer host, within Zone
	Zone  string     // of a local or peer host
	Addr  netip.Addr // of a public caller

	Unlisted bool // Addr is a private one behind some other interface, such as a VPN

	Identities cetp.Identities // of a local or peer host
}

// Rules are an allow list or a deny list. No rules match nobody.
type Rules []Rule

// Admit reports whether a rule lets c open a flow to the port.
func (rs Rules) Admit(c Caller, proto nat.Proto, port uint16) bool {
	return rs.Find(c, proto, port) >= 0
}

// Find returns the index of the first such rule, or -1.
func (rs Rules) Find(c Caller, proto nat.Proto, port uint16) int {
	return slices.IndexFunc(rs, func(r Rule) bool { return r.Offers(proto, port) && r.names(c) })
}

// FindByAddress is Find for a public caller, among the rules that name its address
// and not just anyone.
func (rs Rules) FindByAddress(a netip.Addr, proto nat.Proto, port uint16) int {
	has := func(s Source) bool { return s.Kind == Prefix && s.Prefix.Bits() > 0 && s.Prefix.Contains(a) }
	return slices.IndexFunc(rs, func(r Rule) bool {
		return r.Offers(proto, port) && len(r.Identities) == 0 && slices.ContainsFunc(r.From, has)
	})
}

// NamePublic6 reports whether a rule matches someone on the Internet over IPv6.
func (rs Rules) NamePublic6() bool {
	isPublic := func(s Source) bool { return s.Kind == AnyPublic || s.Kind == Prefix && s.Prefix.Addr().Is6() }
	return slices.ContainsFunc(rs, func(r Rule) bool { return len(r.Identities) == 0 && slices.ContainsFunc(r.From, isPublic) })
}

// Bar reports whether a rule matches c whatever the service.
func (rs Rules) Bar(c Caller) bool {
	return slices.ContainsFunc(rs, func(r Rule) bool { return len(r.Ports) == 0 && r.names(c) })
}

// Concern reports whether a rule matches c for any port of a protocol.
func (rs Rules) Concern(c Caller, proto nat.Proto) bool {
	hasProto := func(s Service) bool { return s.Proto == proto }
	return slices.ContainsFunc(rs, func(r Rule) bool {
		return (len(r.Ports) == 0 || slices.ContainsFunc(r.Ports, hasProto)) && r.names(c)
	})
}

// Services returns all that the rules open to c.
func (rs Rules) Services(c Caller) (ranges []cetp.Range) {
	for _, r := range rs {
		if !r.names(c) {
			continue
		}
		if len(r.Ports) == 0 {
			return []cetp.Range{{Proto: nat.ICMP}, {Proto: nat.TCP, Last: 65535}, {Proto: nat.UDP, Last: 65535}}
		}
		for _, s := range r.Ports {
			ranges = append(ranges, cetp.Range{Proto: s.Proto, First: s.Ports.First, Last: s.Ports.Last})
		}
	}
	return ranges
}

// Want returns the types of identity by which the rules tell a peer's hosts apart.
func (rs Rules) Want(zone string) (types cetp.Types) {
	for _, r := range rs {
		for _, s := range r.From {
			if _, in, _ := strings.Cut(s.Name, "."); s.Kind == Host && in == zone {
				types |= cetp.TypesOf(cetp.Name)
			} else if !s.matches(Caller{Kind: nat.Peer, Zone: zone}) {
				continue
			}
			for _, id := range r.Identities {
				types |= cetp.TypesOf(id.Type)
			}
		}
	}
	return types
}

// Offers reports whether the rule opens a port to anyone.
func (r Rule) Offers(proto nat.Proto, port uint16) bool {
	return len(r.Ports) == 0 || slices.ContainsFunc(r.Ports, func(s Service) bool {
		return s.Proto == proto && (proto == nat.ICMP || s.Ports.Contains(port))
	})
}

func (r Rule) names(c Caller) bool {
	shown := func(id Identity) bool { return c.Identities[id.Type] == id.Value }
	return slices.ContainsFunc(r.From, func(s Source) bool { return s.matches(c) }) &&
		(len(r.Identities) == 0 || slices.ContainsFunc(r.Identities, shown))
}

func (s Source) matches(c Caller) bool {
	switch s.Kind {
	case AnyLocal:
		return c.Kind == nat.Local
	case AnyPeer:
		return c.Kind == nat.Peer
	case AnyPublic:
		return c.Kind == nat.Public && !c.Unlisted
	case Realm:
		return c.Kind == nat.Local && c.Realm == s.Name
	case Host:
		// Split at the first label, so that a site cannot pass for one of its subzones.
		name, zone, _ := strings.Cut(s.Name, ".")
		return c.Name == name && c.Zone == zone
	case Zone:
		below, ok := strings.CutSuffix(c.Zone, s.Name)
		return ok && (below == "" || strings.HasSuffix(below, "."))
	case Site:
		return c.Kind == nat.Peer && c.Zone == s.Name
	case Prefix:
		// A private address means nothing outside its realm, so it never matches.
		return c.Kind == nat.Public && s.Prefix.Contains(c.Addr)
	}
	return false
}

// Mention reports whether a rule names any host of a peer.
func (rs Rules) Mention(zone string) bool {
	isThere := func(s Source) bool {
		_, in, _ := strings.Cut(s.Name, ".")
		return s.Kind == Host && in == zone || s.matches(Caller{Kind: nat.Peer, Zone: zone})
	}
	return slices.ContainsFunc(rs, func(r Rule) bool { return slices.ContainsFunc(r.From, isThere) })
}
