package cetp

import (
	"cmp"
	"slices"
	"time"

	"customeredge/nat"
)

// A Policy is what one of our hosts brings to a negotiation, as caller or callee.
type Policy struct {
	// Alias, if not zero, is what peers get in place of the host's ID.
	Alias      nat.ID
	Identities Identities
	// Place is shown to a peer that maps its realm, unless the host hides its name.
	Place Place

	Offer     Types // shown unasked
	Available Types // shown to a peer that asks
	Require   Types // that the far host must show
	// Want are asked of the far host, but not insisted on. They must include
	// every type that [Site.Admit] looks at.
	Want Types

	Limits Limits
	// The most sessions that the host, and the whole site, may have with the
	// peer. Zero is no cap but the Table's own.
	HostSessions, SiteSessions int
}

// Limits bound a session. Zero is no limit.
type Limits struct {
	Idle     time.Duration // without a packet; in whole milliseconds, under 49 days
	Lifetime time.Duration // likewise, in all
	Rate     uint32        // kilobits of IP packets a second, in each direction
}

// Stricter returns the limits that satisfy both l and other.
func (l Limits) Stricter(other Limits) Limits {
	return Limits{least(l.Idle, other.Idle), least(l.Lifetime, other.Lifetime), least(l.Rate, other.Rate)}
}

// least returns the lower of two limits, where zero is none.
func least[T int | uint32 | time.Duration](a, b T) T {
	return min(cmp.Or(a, b), cmp.Or(b, a))
}

// terms are what one side of a session tells the other in an open or an accept.
type terms struct {
	shown                    Identities
	require, want, available Types // want includes require; available is what is not yet shown
	limits                   Limits
	admits                   []Range
	place                    Place
}

// terms returns what the host says to a peer that has asked for some types.
func (p *Policy) terms(asked Types) terms {
	shown := p.Identities.only(p.Offer | p.Available&asked)
	return terms{
		shown:   shown,
		require: p.Require, want: p.Want | p.Require, available: p.Available & p.Identities.types() &^ shown.types(),
		limits: p.Limits, place: p.Place,
	}
}

// known returns all that a peer could learn of the host.
func (p *Policy) known(h Host) Host {
	return Host{cmp.Or(p.Alias, h.ID), p.Identities.only(p.Offer | p.Available)[Name]}
}

// A Range is ports of one protocol, from First to Last. ICMP has only port zero.
type Range struct {
	Proto       nat.Proto
	First, Last uint16
}

func covers(ranges []Range, proto nat.Proto, port uint16) bool {
	return slices.ContainsFunc(ranges, func(r Range) bool {
		return r.Proto == proto && (proto == nat.ICMP || r.First <= port && port <= r.Last)
	})
}

// merge joins ranges that touch. If more than fit in a message are left, it
// closes the narrowest gaps too, which is safe as the receiver checks each flow.
func merge(ranges []Range) []Range {
	ranges = slices.SortedFunc(slices.Values(ranges), func(a, b Range) int {
		return cmp.Or(cmp.Compare(a.Proto, b.Proto), cmp.Compare(a.First, b.First))
	})
	for gap := 1; ; gap *= 2 {
		var out []Range
		for _, r := range ranges {
			if n := len(out) - 1; n >= 0 && out[n].Proto == r.Proto && int(r.First) <= int(out[n].Last)+gap {
				out[n].Last = max(out[n].Last, r.Last)
			} else {
				out = append(out, r)
			}
		}
		ranges = out
		if len(ranges) <= maxRanges {
			return ranges
		}
	}
}
