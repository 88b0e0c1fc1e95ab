package inet

import (
	"cmp"
	"net/netip"
)

// A RouteMTU is what a route says of the longest packet for some addresses.
type RouteMTU struct {
	To  netip.Prefix
	MTU int // zero if it leaves that to the link
}

// RouteMTUs are those of one link. The first that has an address counts.
type RouteMTUs []RouteMTU

// Toward returns the MTU for an address, given the link's.
func (routes RouteMTUs) Toward(a netip.Addr, link int) int {
	for _, r := range routes {
		if r.To.Contains(a) {
			return min(cmp.Or(r.MTU, link), link)
		}
	}
	return link
}
