package kernel

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// A Candidate is an interface, as one who has no config yet would see it.
type Candidate struct {
	Name         string
	Addrs        []netip.Prefix
	Default      bool // a default route leaves by it
	PointToPoint bool
}

// Candidates returns every interface but the loopback. Those with a default
// route come first, the preferred one ahead.
func Candidates() ([]Candidate, error) {
	ifaces, err := Interfaces()
	if err != nil {
		return nil, err
	}
	links, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	routes, err := dump(func() ([]netlink.Route, error) { return netlink.RouteList(nil, netlink.FAMILY_V4) })
	if err != nil {
		return nil, fmt.Errorf("listing routes: %w", err)
	}
	routes = slices.DeleteFunc(routes, func(r netlink.Route) bool { return prefixOf(r.Dst).Bits() > 0 })
	slices.SortStableFunc(routes, func(a, b netlink.Route) int { return cmp.Compare(a.Priority, b.Priority) })
	rank := func(l net.Interface) int {
		for i, r := range routes {
			if r.LinkIndex == l.Index || slices.ContainsFunc(r.MultiPath, func(h *netlink.NexthopInfo) bool { return h.LinkIndex == l.Index }) {
				return i
			}
		}
		return len(routes)
	}
	slices.SortFunc(links, func(a, b net.Interface) int { return cmp.Or(rank(a)-rank(b), cmp.Compare(a.Name, b.Name)) })
	var candidates []Candidate
	for _, l := range links {
		if l.Flags&net.FlagLoopback == 0 {
			candidates = append(candidates, Candidate{l.Name, ifaces[l.Name].Addrs, rank(l) < len(routes), l.Flags&net.FlagPointToPoint != 0})
		}
	}
	return candidates, nil
}
