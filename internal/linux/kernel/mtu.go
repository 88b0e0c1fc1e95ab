package kernel

import (
	"cmp"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"customeredge/internal/inet"
)

// maxRouteMTUs bounds a link's list, which each new flow goes through.
const maxRouteMTUs = 1024

// routeMTUs returns for each link the routes that have an MTU, and those without one that lie
// within them. We cannot tell which table or metric a packet will take, so of the routes for one
// prefix, that with the smallest MTU counts.
func routeMTUs(all []netlink.Route) map[int]inet.RouteMTUs {
	byLink := make(map[int]inet.RouteMTUs)
	for _, withMTU := range []bool{true, false} {
		for _, r := range all {
			if r.Protocol == protocol || r.Type != unix.RTN_UNICAST || (r.MTU > 0) != withMTU {
				continue
			}
			for _, hop := range hopsOf(r) {
				list, to := byLink[hop.LinkIndex], prefixOf(r.Dst)
				isWithin := func(o inet.RouteMTU) bool { return o.To.Bits() < to.Bits() && o.To.Overlaps(to) }
				if len(list) < maxRouteMTUs && (withMTU || slices.ContainsFunc(list, isWithin)) {
					byLink[hop.LinkIndex] = append(list, inet.RouteMTU{To: to, MTU: r.MTU})
				}
			}
		}
	}
	for _, list := range byLink {
		slices.SortStableFunc(list, func(a, b inet.RouteMTU) int {
			return cmp.Or(cmp.Compare(b.To.Bits(), a.To.Bits()), cmp.Compare(uint(a.MTU-1), uint(b.MTU-1))) // none comes last
		})
	}
	return byLink
}
