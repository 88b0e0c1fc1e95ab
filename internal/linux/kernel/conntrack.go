package kernel

import (
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
)

// Conntrack holds our flows as ones that need no NAT, and has seen few of their sequence
// numbers. So Down removes them. Otherwise a busy flow would never be masqueraded, or would be
// taken for invalid.

// trackedLinks returns the interfaces in our table, if that has put flows in conntrack.
func trackedLinks() (indexes []int) {
	conn := new(nftables.Conn)
	if _, err := conn.ListChain(ourTable(), "keep-source"); err != nil {
		return nil
	}
	names, _ := conn.GetSetElements(&nftables.Set{Table: ourTable(), Name: "managed"})
	for _, name := range names {
		if l, err := netlink.LinkByName(strings.TrimRight(string(name.Key), "\x00")); err == nil {
			indexes = append(indexes, l.Attrs().Index)
		}
	}
	return indexes
}

// forgetFlows removes what passes between two of the links without NAT.
func forgetFlows(links []int) error {
	if len(links) == 0 {
		return nil
	}
	return forget(netlink.FAMILY_V4, crossing{links, make(map[netip.Addr]int)})
}

// forget removes from conntrack the flows of a family that a filter matches.
func forget(family netlink.InetFamily, filter netlink.CustomConntrackFilter) error {
	_, err := dump(func() ([]uint, error) {
		_, err := netlink.ConntrackDeleteFilters(netlink.ConntrackTable, family, filter)
		return nil, err
	})
	return err
}

// crossing matches the flows that pass from one of some links to another, without NAT.
type crossing struct {
	links  []int
	routes map[netip.Addr]int
}

func (c crossing) MatchConntrackFlow(f *netlink.ConntrackFlow) bool {
	if !f.Forward.SrcIP.Equal(f.Reverse.DstIP) || !f.Forward.DstIP.Equal(f.Reverse.SrcIP) {
		return false
	}
	from, to := c.linkTo(f.Forward.SrcIP), c.linkTo(f.Forward.DstIP)
	return from != to && slices.Contains(c.links, from) && slices.Contains(c.links, to)
}

func (c crossing) linkTo(ip net.IP) int {
	link, known := c.routes[addrOf(ip)]
	if !known {
		link = LinkTo(addrOf(ip))
		c.routes[addrOf(ip)] = link
	}
	return link
}
