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
// Translated mark, and a rule that sends marked packets there.
const (
	lastResort = 1 << 30 // the metric of each table's unreachable route

	afterMain = 32768 // the priority of what an anchored site has no route for

	// maxCopiedRoutes bounds each copy of the main table's routes.
	// The shortest prefixes are kept.
	maxCopiedRoutes = 4096
)

var everywhere = netip.PrefixFrom(netip.IPv4Unspecified(), 0)

func table(l Link) uint32 { return mark.Translated.On(l.Index) }

func applyRouting(p Plan) error {
	return errors.Join(applyRoutes(p), applyRoutingRules(netlink.FAMILY_V4, p.routingRules))
}

func applyRoutes(p Plan) error {
	all, err := listRoutes()
	if err != nil {
		return err
	}
	var have, want []route
	for _, r := range all {
		if r.Protocol == protocol {
			have = append(have, routeOf(r, hopsOf(r)[0]))
		}
	}
	for _, l := range p.Links {
		want = append(want, routesFor(p, l, all)...)
	}
	for _, l := range p.links(nat.Peer) {
		want = append(want, subnetRoutes(p, l)...)
	}
	return reconcile(have, slices.Concat(want, detourRoutes(p, all), guardRoutes(p, all), clatRoutes(p)))
}

func (p Plan) routingRules(at priorities) []rule {
	rules := uplinkRules(p, at)
	for _, l := range p.Links {
		rules = append(rules, slices.Concat(rulesFor(p, l, at), guardRules(p, l, at))...)
	}
	return rules
}

func applyRoutingRules(family int, plan func(priorities) []rule) error {
	all, err := listRulesOf(family)
	if err != nil {
		return err
	}
	var have []rule
	for _, r := range all {
		if r.Protocol == protocol {
			have = append(have, ruleOf(r))
		}
	}
	at, _ := place(all)
	want := plan(at)
	// Guards are added last and deleted first, or a move would put one ahead of the rest.
	slices.SortStableFunc(want, func(a, b rule) int { return cmp.Compare(a.priority, b.priority) })
	slices.Reverse(have)
	return reconcile(have, want)
}

type routeOrRule interface {
	comparable
	add() error
	delete() error
}

// reconcile adds what is missing, and then deletes what is not wanted.
func reconcile[T routeOrRule](have, want []T) error {
	wanted := make(map[T]bool) // has a key for all that is there
	for _, item := range have {
		wanted[item] = false
	}
	var errs []error
	for _, item := range want {
		if _, there := wanted[item]; !there {
			if err := item.add(); err != nil {
				errs = append(errs, fmt.Errorf("adding %v: %w", item, err))
			}
		}
		wanted[item] = true
	}
	for _, item := range have {
		if wanted[item] {
			continue
		}
		if err := item.delete(); err != nil && !errors.Is(err, unix.ESRCH) {
			errs = append(errs, fmt.Errorf("deleting %v: %w", item, err))
		}
	}
	return errors.Join(errs...)
}

func rulesFor(p Plan, l Link, at priorities) []rule {
	rules := []rule{{priority: at.marked, mark: mark.Translated.On(l.Index), mask: mark.RouteMask, table: table(l)}}
	if l.Kind == nat.Local && p.isShadowed(l) {
		// The kernel's errors have the mark of what they answer.
		rules = append(rules, rule{priority: at.marked, in: "lo", mark: mark.RoutedFrom.On(l.Index), mask: wholeMark, table: table(l)})
	}
	if l.Kind != nat.Peer {
		return rules
	}
	rules = append(rules, rule{priority: at.marked, dst: p.ProxyPool, table: table(l)})
	rules = append(rules, subnetRules(p, at)...)
	for _, realm := range p.links(nat.Local) {
		if p.Anchored {
			rules = append(rules, rule{priority: afterMain, in: realm.Name, table: table(l)})
		}
	}
	return rules
}

func routesFor(p Plan, l Link, all []netlink.Route) []route {
	routes := []route{{kind: unix.RTN_UNREACHABLE, dst: everywhere, metric: lastResort}}
	onLink := route{kind: unix.RTN_UNICAST, dst: everywhere, link: uint32(l.Index), scope: netlink.SCOPE_LINK}
	switch {
	case !l.Up:
	case l.Kind == nat.Public:
		routes = append(routes, routesBy(int(l.Index), all)...)
	case l.Kind == nat.Peer:
		onLink.src = p.Self
		routes = append(routes, onLink)
	default:
		behind := slices.DeleteFunc(routesBy(int(l.Index), all), func(r route) bool { return len(l.Routed) == 0 && r.mtu == 0 || r.dst.Bits() < widestRouted })
		routes = append(append(routes, onLink), behind...)
	}
	for i := range routes {
		routes[i].table = table(l)
	}
	return routes
}

// routesBy copies the main table's routes that leave by a link.
func routesBy(link int, all []netlink.Route) []route {
	var routes []route
	for _, r := range all {
		hops := hopsOf(r)
		i := slices.IndexFunc(hops, func(h *netlink.NexthopInfo) bool { return h.LinkIndex == link })
		if i < 0 || r.Table != unix.RT_TABLE_MAIN || r.Type != unix.RTN_UNICAST {
			continue
		}
		copied := routeOf(r, hops[i])
		copied.metric = min(copied.metric, lastResort-1)
		routes = append(routes, copied)
	}
	slices.SortStableFunc(routes, func(a, b route) int { return cmp.Compare(a.dst.Bits(), b.dst.Bits()) })
	return routes[:min(len(routes), maxCopiedRoutes)]
}

// LinkTo returns the index of the interface by which the machine reaches an address, or zero.
func LinkTo(a netip.Addr) int {
	if routes, _ := netlink.RouteGet(a.AsSlice()); len(routes) > 0 {
		return routes[0].LinkIndex
	}
	return 0
}
