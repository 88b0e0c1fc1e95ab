package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"customeredge/internal/inet"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// lentSuffix ends the label of each address that we add.
const lentSuffix = ":ces"

// An Interface is what the machine says about one of its interfaces.
type Interface struct {
	Index int
	MTU   int
	Up    bool
	Addrs []netip.Prefix // IPv4, less those that we added; first one that is beside its default router

	Routed  []netip.Prefix // what lies behind routers there, in order
	Source  netip.Addr     // the one that its default route asks for, if any
	Narrows inet.RouteMTUs // nil unless a route by it has an MTU
	Routes  []netip.Prefix // for the caller to fill in, from [RoutesWithin]

	IPv6   inet.IPv6 `json:",omitzero"`  // likewise, from [Interfaces6]
	Native int       `json:",omitempty"` // the caller's: if this stands for a translator, the index of its uplink
}

// Interfaces returns the machine's interfaces by name. It fills in Routed for those
// that are named.
func Interfaces(withRouted ...string) (map[string]Interface, error) {
	links, err := dump(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("listing interfaces: %w", err)
	}
	addrs, err := listAddrs()
	if err != nil {
		return nil, fmt.Errorf("listing addresses: %w", err)
	}
	all, err := listRoutes()
	if err != nil {
		return nil, fmt.Errorf("listing routes: %w", err)
	}
	routes, narrows := mainOf(all), routeMTUs(all)
	byIndex := make(map[int][]netip.Prefix)
	for _, a := range addrs {
		if p := prefixOf(a.IPNet); !isLent(a) && !p.Addr().IsLinkLocalUnicast() {
			byIndex[a.LinkIndex] = append(byIndex[a.LinkIndex], p)
		}
	}
	ifaces := make(map[string]Interface)
	for _, l := range links {
		a := l.Attrs()
		i := Interface{Index: a.Index, MTU: a.MTU, Up: isUp(a), Source: routes.source(a.Index), Narrows: narrows[a.Index]}
		i.Addrs = routes.outwardFirst(a.Index, byIndex[a.Index])
		if slices.Contains(withRouted, a.Name) {
			i.Routed = routes.behind(a.Index, i.Addrs)
		}
		ifaces[a.Name] = i
	}
	return ifaces, nil
}

// isUp goes by the carrier, as IFF_RUNNING can lag it by a second.
func isUp(a *netlink.LinkAttrs) bool {
	const up = unix.IFF_UP | unix.IFF_LOWER_UP
	return a.RawFlags&up == up
}

// hasMAC reports whether a link finds its neighbours by their hardware addresses.
func hasMAC(a *netlink.LinkAttrs) bool {
	return a.EncapType == "ether" && a.RawFlags&unix.IFF_NOARP == 0
}

func listAddrs() ([]netlink.Addr, error) {
	return dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_V4) })
}

func isLent(a netlink.Addr) bool { return strings.HasSuffix(a.Label, lentSuffix) }

func prefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	}
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(addrOf(n.IP), bits)
}

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func device(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

// applyAddrs keeps ours behind an address of the link's own, since the kernel takes the first
// for the machine's own packets, and for its NAT.
func applyAddrs(p Plan) error {
	type place struct {
		link int
		addr netip.Addr
	}
	want := make(map[place]string)
	for _, l := range p.Links {
		for _, a := range l.Lent {
			want[place{int(l.Index), a}] = l.Name[:min(len(l.Name), unix.IFNAMSIZ-1-len(lentSuffix))] + lentSuffix
		}
	}
	addrs, err := listAddrs()
	errs, hasOwn := []error{err}, make(map[int]bool)
	for _, a := range addrs {
		at := place{a.LinkIndex, prefixOf(a.IPNet).Addr()}
		if _, ok := want[at]; isLent(a) && (!ok || !hasOwn[at.link]) {
			errs = append(errs, netlink.AddrDel(device(a.LinkIndex), &netlink.Addr{IPNet: a.IPNet}))
			continue
		}
		hasOwn[at.link] = hasOwn[at.link] || !at.addr.IsLinkLocalUnicast()
		delete(want, at)
	}
	for at, label := range want {
		if hasOwn[at.link] {
			errs = append(errs, netlink.AddrAdd(device(at.link), &netlink.Addr{IPNet: ipNet(netip.PrefixFrom(at.addr, 32)), Label: label}))
		}
	}
	return errors.Join(errs...)
}

// SetUp brings an interface up.
func SetUp(index int) error { return netlink.LinkSetUp(device(index)) }

// SetMTU changes the MTU of an interface.
func SetMTU(index, mtu int) error { return netlink.LinkSetMTU(device(index), mtu) }

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0)}}
}

// HasClsact reports whether a link has the qdisc that eBPF filters hang on. It
// fails if the link cannot be given one.
func HasClsact(l Link) (bool, error) {
	qdiscs, err := dump(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(device(int(l.Index))) })
	for _, q := range qdiscs {
		switch q.Type() {
		case "clsact":
			return true, nil
		case "ingress":
			return false, errors.New("it has an ingress qdisc; use clsact instead")
		}
	}
	return false, err
}

// NeedClsact gives a link that qdisc.
func (m *Machine) NeedClsact(l Link) error {
	if has, err := HasClsact(l); has || err != nil {
		return err
	}
	if !slices.Contains(m.journal.Qdiscs, l.Name) {
		m.journal.Qdiscs = append(m.journal.Qdiscs, l.Name)
		m.journal.save()
	}
	return netlink.QdiscAdd(clsact(int(l.Index)))
}

// RemoveQdiscs removes those that we added, unless they have filters.
func (m *Machine) RemoveQdiscs() error {
	var errs []error
	for _, name := range m.journal.Qdiscs {
		link, err := netlink.LinkByName(name)
		if err != nil {
			continue // it has gone
		}
		in, _ := netlink.FilterList(link, netlink.HANDLE_MIN_INGRESS)
		out, _ := netlink.FilterList(link, netlink.HANDLE_MIN_EGRESS)
		if len(in)+len(out) > 0 {
			continue
		}
		if err := netlink.QdiscDel(clsact(link.Attrs().Index)); !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EINVAL) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}
