// Package policy says whom a host's allow rules admit.
package policy

import (
	"net/netip"
	"slices"
	"strings"

	"customeredge/nat"
)

// A Rule admits any of its sources to any of its services.
type Rule struct {
	From  []Source
	Ports []Service // empty means every service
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

// A Caller is what rules can know about the opener of a flow.
type Caller struct {
	Kind  nat.Kind
	Realm string     // of a local host
	Name  string     // of a local or peer host, within Zone
	Zone  string     // of a local or peer host
	Addr  netip.Addr // of a public caller
}

// Rules are the allow list of one host. No rules admit nobody.
type Rules []Rule

// Admit reports whether a rule lets c open a flow to the port.
func (rs Rules) Admit(c Caller, proto nat.Proto, port uint16) bool {
	return slices.ContainsFunc(rs, func(r Rule) bool { return r.Offers(proto, port) && r.names(c) })
}

// Know reports whether a rule admits c to any service at all.
func (rs Rules) Know(c Caller) bool {
	return slices.ContainsFunc(rs, func(r Rule) bool { return r.names(c) })
}

// Offers reports whether the rule opens a port to anyone.
func (r Rule) Offers(proto nat.Proto, port uint16) bool {
	return len(r.Ports) == 0 || slices.ContainsFunc(r.Ports, func(s Service) bool {
		return s.Proto == proto && (proto == nat.ICMP || s.Ports.Contains(port))
	})
}

func (r Rule) names(c Caller) bool {
	return slices.ContainsFunc(r.From, func(s Source) bool { return s.matches(c) })
}

func (s Source) matches(c Caller) bool {
	switch s.Kind {
	case AnyLocal:
		return c.Kind == nat.Local
	case AnyPeer:
		return c.Kind == nat.Peer
	case AnyPublic:
		return c.Kind == nat.Public
	case Realm:
		return c.Kind == nat.Local && c.Realm == s.Name
	case Host:
		// Split at the first label, so that a site cannot pass for one of its subzones.
		name, zone, _ := strings.Cut(s.Name, ".")
		return c.Name == name && c.Zone == zone
	case Zone:
		below, ok := strings.CutSuffix(c.Zone, s.Name)
		return ok && (below == "" || strings.HasSuffix(below, "."))
	case Prefix:
		// A private address means nothing outside its realm, so it never matches.
		return c.Kind == nat.Public && s.Prefix.Contains(c.Addr)
	}
	return false
}
