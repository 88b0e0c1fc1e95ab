package survey

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"
)

// A Selector is the traffic that an IPsec policy encrypts.
type Selector struct{ Src, Dst netip.Prefix }

// readIPsec leaves out the policies that are tied to an interface by its ID or a mark.
func readIPsec() (selectors []Selector) {
	policies, _ := netlink.XfrmPolicyList(netlink.FAMILY_V4) // a kernel without IPsec has none
	for _, p := range policies {
		if p.Dir != netlink.XFRM_DIR_OUT || len(p.Tmpls) == 0 || p.Ifid != 0 || p.Mark != nil || p.Src == nil || p.Dst == nil {
			continue
		}
		src, srcOK := netipx.FromStdIPNet(p.Src)
		dst, dstOK := netipx.FromStdIPNet(p.Dst)
		if srcOK && dstOK {
			selectors = append(selectors, Selector{src, dst})
		}
	}
	return selectors
}
