package kernel

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"
	"golang.org/x/sys/unix"
)

// widestRouted is the shortest prefix that can be a subnet of the site. Anything wider
// is a way to the Internet, such as the two halves of a default route that a VPN adds.
const widestRouted = 8

// A mainTable is the routes of the main table, from the one that yields to every other to the
// one that wins.
type mainTable []netlink.Route

func mainOf(all []netlink.Route) mainTable {
	routes := slices.DeleteFunc(slices.Clone(all), func(r netlink.Route) bool { return r.Table != unix.RT_TABLE_MAIN })
	slices.Reverse(routes) // of two that are alike, the first wins
	slices.SortStableFunc(routes, func(a, b netlink.Route) int {
		return cmp.Or(cmp.Compare(prefixOf(a.Dst).Bits(), prefixOf(b.Dst).Bits()), cmp.Compare(uint32(b.Priority), uint32(a.Priority)))
	})
	return routes
}

func leadsBy(r netlink.Route, link int) bool {
	return slices.ContainsFunc(hopsOf(r), func(h *netlink.NexthopInfo) bool { return h.LinkIndex == link })
}

// behind returns the addresses that are routed by a link, other than its own subnets.
func (t mainTable) behind(link int, own []netip.Prefix) []netip.Prefix {
	var b netipx.IPSetBuilder
	var routed []netip.Prefix
	for _, r := range t {
		switch dst := prefixOf(r.Dst); {
		case dst.Bits() < widestRouted || !dst.Addr().IsGlobalUnicast():
		case leadsBy(r, link):
			b.AddPrefix(dst)
			routed = append(routed, dst)
		case slices.ContainsFunc(routed, dst.Overlaps):
			b.RemovePrefix(dst)
		}
	}
	for _, p := range own {
		b.RemovePrefix(p.Masked())
	}
	set, _ := b.IPSet() // every prefix is valid
	if prefixes := set.Prefixes(); len(prefixes) > 0 {
		return prefixes
	}
	return nil
}

// source returns the "src" of a link's best default route, if it has one.
func (t mainTable) source(link int) (src netip.Addr) {
	for _, r := range t {
		if prefixOf(r.Dst).Bits() > 0 {
			break
		}
		if leadsBy(r, link) {
			src = addrOf(r.Src)
		}
	}
	return src
}

// outwardFirst puts first the address in the subnet of a link's default router. The kernel lists
// them as they came, so one that is only for a modem may be ahead of it.
func (t mainTable) outwardFirst(link int, addrs []netip.Prefix) []netip.Prefix {
	var router netip.Addr
	for _, r := range t {
		if prefixOf(r.Dst).Bits() > 0 {
			break
		}
		for _, hop := range hopsOf(r) {
			if hop.LinkIndex == link {
				router = addrOf(hop.Gw)
			}
		}
	}
	i := slices.IndexFunc(addrs, func(p netip.Prefix) bool { return p.Contains(router) })
	if i <= 0 {
		return addrs
	}
	return slices.Concat(addrs[i:i+1], addrs[:i], addrs[i+1:])
}
