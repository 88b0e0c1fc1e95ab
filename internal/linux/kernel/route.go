package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

// Each link has a routing table that leads nowhere else, numbered as its
// Translated mark, and a rule that sends marked packets there. A second rule
// discards what arrives on the link unmarked, so that nothing is forwarded
// untranslated even if someone flushes nftables.
const (
	protocol       = 0xce // of our routes and rules
	sourcePriority = 204  // see uplinks.go
	detourPriority = 205
	markPriority   = 206
	guardPriority  = 207

	lastResort = 1 << 30 // the metric of each table's unreachable route

	// maxUplinkRoutes bounds the copy of the main table's routes by one uplink.
	// The shortest prefixes are kept.
	maxUplinkRoutes = 4096
)

var everywhere = netip.PrefixFrom(netip.IPv4Unspecified(), 0)

func table(l Link) int { return int(mark.Translated.On(l.Index)) }

func applyRouting(p Plan) error {
	all, err := dump(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(netlink.FAMILY_V4, &netlink.Route{}, netlink.RT_FILTER_TABLE)
	})
	if err != nil {
		return err
	}
	rules, err := dump(func() ([]netlink.Rule, error) { return netlink.RuleList(netlink.FAMILY_V4) })
	if err != nil {
		return err
	}
	var wantRoutes []netlink.Route
	var wantRules []netlink.Rule
	for _, l := range p.Links {
		wantRoutes = append(wantRoutes, routesFor(l, all)...)
		wantRules = append(wantRules, rulesFor(l)...)
	}
	wantRoutes, wantRules = append(wantRoutes, detourRoutes(p, all)...), append(wantRules, uplinkRules(p)...)
	routes := slices.DeleteFunc(all, func(r netlink.Route) bool { return r.Protocol != protocol })
	for i := range routes {
		routes[i].Flags &= unix.RTNH_F_ONLINK // the kernel reports others that it will not take back
	}
	rules = slices.DeleteFunc(rules, func(r netlink.Rule) bool { return r.Protocol != protocol })

	return errors.Join(
		reconcile(routes, wantRoutes, routeKey, netlink.RouteAppend, netlink.RouteDel),
		reconcile(rules, wantRules, ruleKey, netlink.RuleAdd, netlink.RuleDel),
	)
}

// reconcile adds what is missing, and then deletes what is not wanted.
func reconcile[T any](have, want []T, key func(T) string, add, del func(*T) error) error {
	stale, seen := make(map[string]bool), make(map[string]bool)
	for _, item := range have {
		stale[key(item)], seen[key(item)] = true, true
	}
	var errs []error
	for _, item := range want {
		k := key(item)
		if !seen[k] {
			if err := add(&item); err != nil {
				errs = append(errs, fmt.Errorf("adding %s: %w", k, err))
			}
		}
		stale[k], seen[k] = false, true
	}
	for _, item := range have {
		if k := key(item); stale[k] {
			if err := del(&item); err != nil && !errors.Is(err, unix.ESRCH) {
				errs = append(errs, fmt.Errorf("deleting %s: %w", k, err))
			}
		}
	}
	return errors.Join(errs...)
}

func routeKey(r netlink.Route) string {
	return fmt.Sprintf("route %s via %v %v dev %d src %v table %d metric %d mtu %d", prefixOf(r.Dst), r.Gw, r.Via, r.LinkIndex, r.Src, r.Table, r.Priority, r.MTU)
}

func ruleKey(r netlink.Rule) string {
	return fmt.Sprintf("rule %d from %s fwmark %#x iif %q table %d", r.Priority, prefixOf(r.Src), r.Mark, r.IifName, max(r.Table, 0))
}

func rulesFor(l Link) []netlink.Rule {
	marked, guard := netlink.NewRule(), netlink.NewRule()
	marked.Priority, marked.Mark, marked.Mask, marked.Table = markPriority, mark.Translated.On(l.Index), new(mark.RouteMask), table(l)
	guard.Priority, guard.IifName, guard.Type = guardPriority, l.Name, unix.FR_ACT_BLACKHOLE
	marked.Protocol, guard.Protocol = protocol, protocol
	return []netlink.Rule{*marked, *guard}
}

func routesFor(l Link, all []netlink.Route) []netlink.Route {
	routes := []netlink.Route{{Dst: ipNet(everywhere), Type: unix.RTN_UNREACHABLE, Priority: lastResort}}
	switch {
	case !l.Up:
	case l.Kind == nat.Public:
		routes = append(routes, routesBy(int(l.Index), all)...)
	default:
		routes = append(routes, netlink.Route{Dst: ipNet(everywhere), LinkIndex: int(l.Index), Scope: netlink.SCOPE_LINK})
	}
	for i := range routes {
		routes[i].Table, routes[i].Protocol = table(l), protocol
	}
	return routes
}

// routesBy copies the main table's routes that leave by a link.
func routesBy(link int, all []netlink.Route) []netlink.Route {
	var routes []netlink.Route
	for _, r := range all {
		hops := append([]*netlink.NexthopInfo{{LinkIndex: r.LinkIndex, Gw: r.Gw, Via: r.Via}}, r.MultiPath...)
		i := slices.IndexFunc(hops, func(h *netlink.NexthopInfo) bool { return h.LinkIndex == link })
		if i < 0 || r.Table != unix.RT_TABLE_MAIN || r.Type != unix.RTN_UNICAST {
			continue
		}
		route := netlink.Route{
			Dst: ipNet(prefixOf(r.Dst)), LinkIndex: link, Gw: hops[i].Gw, Via: hops[i].Via,
			Src: r.Src, Scope: r.Scope, Priority: min(r.Priority, lastResort-1), MTU: r.MTU,
		}
		if route.Gw != nil {
			route.Flags = unix.RTNH_F_ONLINK // so that the order of adding does not matter
		}
		routes = append(routes, route)
	}
	slices.SortStableFunc(routes, func(a, b netlink.Route) int { return cmp.Compare(prefixOf(a.Dst).Bits(), prefixOf(b.Dst).Bits()) })
	return routes[:min(len(routes), maxUplinkRoutes)]
}
