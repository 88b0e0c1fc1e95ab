package kernel

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

// Our nftables table leaves no packet without a mark. A guard is a routing rule that
// discards what arrives on our links with none, so that nothing gets in, or leaves
// untranslated, even if someone flushes nftables.
//
// With coexist, a guard must not harm other interfaces. For rp_filter and proxy ARP, the kernel
// looks up the way back to them with no mark. So the guard then leads to two copies of the main
// table, which discard what is for our links and pass the rest on to the next rule. subnetGuard
// has the links' subnets, and comes first. defaultGuard has the default route, so it comes after
// the operator's rules.
var subnetGuard, defaultGuard = mark.Routed.On(1), mark.Routed.On(2)

const beforeMain = 32765

func guardRules(p Plan, l Link, at priorities) []rule {
	if !p.Coexist || l.Kind == nat.Peer {
		return []rule{{priority: at.guard, in: l.Name, mask: wholeMark}}
	}
	rules := []rule{{priority: at.guard, in: l.Name, mask: wholeMark, table: subnetGuard}}
	if l.Kind == nat.Local {
		rules = append(rules, rule{priority: beforeMain, in: l.Name, mask: wholeMark, table: defaultGuard})
	}
	return rules
}

func guardRoutes(p Plan, all []netlink.Route) []route {
	if !p.Coexist {
		return nil
	}
	main := slices.DeleteFunc(slices.Clone(all), func(r netlink.Route) bool { return r.Table != unix.RT_TABLE_MAIN })
	return slices.Concat(guardTable(subnetGuard, p.Links, widestRouted, main), guardTable(defaultGuard, p.links(nat.Public), 0, main))
}

func guardTable(table uint32, links []Link, widest int, main []netlink.Route) (routes []route) {
	seen := make(map[netip.Prefix]bool)
	for _, r := range main { // of those with one prefix, the best comes first
		copied := route{table: table, kind: unix.RTN_THROW, dst: prefixOf(r.Dst)}
		if slices.ContainsFunc(links, func(l Link) bool { return leadsBy(r, int(l.Index)) }) {
			copied.kind = unix.RTN_BLACKHOLE
		}
		if !seen[copied.dst] && copied.dst.Bits() >= widest {
			routes, seen[copied.dst] = append(routes, copied), true
		}
	}
	// If there are too many routes, those that discard are kept, so the guard errs on the safe side.
	slices.SortStableFunc(routes, func(a, b route) int {
		return cmp.Or(cmp.Compare(a.kind, b.kind), cmp.Compare(a.dst.Bits(), b.dst.Bits()))
	})
	return routes[:min(len(routes), maxCopiedRoutes)]
}
