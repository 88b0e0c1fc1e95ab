package site

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/nat"
)

// An address or an interface that goes often returns within seconds, as when a network manager
// reloads or PPP dials again. So for a while the site keeps it, for the flows that it has. An
// interface that is away is a link that is down.

const (
	// BriefAbsence is how long flows wait if they could be made anew another way.
	BriefAbsence = 10 * time.Second
	// LongAbsence is how long they wait if they could not.
	LongAbsence = 5 * time.Minute

	// recovery is how long an uplink that has returned may take to pass its checks.
	recovery = 30 * time.Second
)

// A Move is an interface that has been made anew, with another index.
type Move struct{ From, To nat.Link }

// withAbsent adds to the machine's interfaces those that have only just gone, and gives
// a realm that has no address its last.
func (s *Site) withAbsent(now time.Time, present map[string]config.Interface) map[string]config.Interface {
	all := make(map[string]config.Interface)
	inUse := make(map[int]bool)
	for name, iface := range present {
		all[name], inUse[iface.Index] = iface, true
	}
	for _, was := range slices.Concat(s.uplinks, s.local) {
		iface, isThere := present[was.Name]
		switch {
		case len(iface.Addrs) > 0, was.isMissing && now.Sub(was.lapsed) >= LongAbsence, !isThere && inUse[was.Index]:
			continue
		case !isThere:
			iface = config.Interface{Index: was.Index, MTU: was.MTU}
		}
		if was.Kind == nat.Local && len(was.Addrs) > 0 {
			iface.Up, iface.Addrs, iface.Routed = false, was.Addrs, was.Routed
		}
		all[was.Name] = iface
	}
	return all
}

// carryOver has each new link remember what its last one had: the index, and for a while the addresses
// that have gone.
func (s *Site) carryOver(now time.Time, old []*Link, present map[string]config.Interface) {
	patience := LongAbsence
	if slices.ContainsFunc(s.uplinks, (*Link).isUp) {
		patience = BriefAbsence
	}
	for _, l := range slices.Concat(s.uplinks, s.local) {
		i := slices.IndexFunc(old, func(was *Link) bool { return was.Name == l.Name && was.sameRealm(l) })
		if i < 0 {
			continue
		}
		was := old[i]
		l.lapsed, l.isMissing, l.before = was.lapsed, len(present[l.Name].Addrs) == 0, was.before
		if s.links[was.ID()] == nil && !slices.ContainsFunc(old, func(other *Link) bool { return other.Index == l.Index }) {
			l.before = was.ID()
		}
		if l.isMissing && !was.isMissing || l.Kind == nat.Public && !hasAll(l.Addrs, was.Addrs) {
			l.lapsed = now
		}
		had := slices.Concat(was.Addrs, was.away)
		if l.Kind == nat.Public && !isRenumbered(had, l.Addrs) && now.Sub(l.lapsed) < patience {
			l.away = slices.DeleteFunc(had, func(p netip.Prefix) bool { return l.Has(p.Addr()) })
		}
	}
}

// isRenumbered reports whether a new address takes the place of the old. A private one does not
// replace a public one: a modem hands those out while its line is down.
func isRenumbered(had, has []netip.Prefix) bool {
	hadPublic := slices.ContainsFunc(had, func(p netip.Prefix) bool { return !p.Addr().IsPrivate() })
	return slices.ContainsFunc(has, func(p netip.Prefix) bool { return !anyIsAt(had, p.Addr()) && (!hadPublic || !p.Addr().IsPrivate()) })
}

func hasAll(prefixes, wanted []netip.Prefix) bool {
	return !slices.ContainsFunc(wanted, func(p netip.Prefix) bool { return !anyIsAt(prefixes, p.Addr()) })
}

// NextReview returns when to call SetInterfaces again, even if nothing changes, so that what has not
// returned is given up. It is zero if there is no need.
func (s *Site) NextReview(now time.Time) (next time.Time) {
	for _, l := range s.links {
		for _, d := range []time.Duration{BriefAbsence, recovery, LongAbsence} {
			if at := l.lapsed.Add(d); at.After(now) && (next.IsZero() || at.Before(next)) && (l.isMissing || len(l.away) > 0 || d == recovery) {
				next = at
			}
		}
	}
	return next
}

// MayRecover reports whether a dead uplink may soon work again: it has only just lost its address, or
// has got that back and has yet to pass its checks.
func (s *Site) MayRecover(now time.Time, id nat.Link) bool {
	l := s.links[id]
	return len(l.away) > 0 || l.isUp() && now.Sub(l.lapsed) < recovery
}

// LinkOnceAt returns the link that has an index, or else that last had it, or nil.
func (s *Site) LinkOnceAt(id nat.Link) *Link {
	for _, l := range s.links {
		if l.before == id && s.links[id] == nil {
			return l
		}
	}
	return s.links[id]
}

// Known returns the interfaces that flows may be using, with the addresses that are away.
func (s *Site) Known() map[string]config.Interface {
	known := make(map[string]config.Interface)
	for _, l := range slices.Concat(s.uplinks, s.local) {
		known[l.Name] = config.Interface{Index: l.Index, MTU: l.MTU, Addrs: l.publicAddrs(), Routed: l.Routed}
	}
	return known
}

// publicAddrs returns the link's addresses and those that are away.
func (l *Link) publicAddrs() []netip.Prefix {
	if len(l.away) == 0 {
		return l.Addrs
	}
	return slices.Concat(l.away, l.Addrs)
}

// keeps reports whether an address is the link's, if only for the flows that it has.
func (l *Link) keeps(a netip.Addr) bool { return l.Has(a) || anyIsAt(l.away, a) }
