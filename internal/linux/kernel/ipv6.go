package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"customeredge/internal/inet"
	"customeredge/nat"
)

// IPv6 has a plan of its own: rules6.go has its nftables table, route6.go its routes, and
// translator.go the devices at which it meets IPv4.

// A Plan6 is how the machine should be for IPv6.
type Plan6 struct {
	Realms, Uplinks []Link6
	AbsentRealms    []string
	AbsentUplinks   []string

	Edge        Link6 // its Index is zero until it is there
	ProxyPrefix netip.Prefix
	CLAT        Link6      // likewise
	CLATAddr    netip.Addr // from which that sends
	CLATUplink  Link6

	Coexist             bool
	FTPPorts, TFTPPorts []uint16     // whose further connections conntrack is to expect
	Revoked             []Connection // that are open, and may not go on
}

// A Link6 is an interface that the gateway manages, as IPv6 sees it.
type Link6 struct {
	Name   string
	Index  nat.Link
	Number int // its place among the Plan's links
	inet.IPv6
	Up, Isolated, NAT64 bool
}

// machine6 is what the table for IPv6 was made for.
type machine6 struct {
	plan       Plan6
	tracked    bool
	confined   bool // forwarding was off until we turned it on
	hasHelpers bool // conntrack can follow FTP and TFTP
	isRemoved  bool // nothing of any run's is left
}

func (m *machine6) remove() error {
	if m.isRemoved {
		return nil
	}
	var err error
	if HasIPv6() {
		err = errors.Join(applyRouting6(Plan6{}), RemoveTranslators())
		if hasTable(ourTable6()) {
			err = errors.Join(err, removeRules(ourTable6()))
		}
	}
	*m = machine6{isRemoved: err == nil}
	return err
}

const forwarding6 = "ipv6/conf/all/forwarding"

func confPath6(iface, name string) string { return "ipv6/conf/" + iface + "/" + name }

// HasIPv6 reports whether the kernel has it at all.
func HasIPv6() bool {
	_, err := readSysctl(forwarding6)
	return err == nil
}

// Forwards6 reports whether the kernel routes IPv6.
func Forwards6() bool {
	value, _ := readSysctl(forwarding6)
	return value == "1"
}

// fitIPv6 adds IPv6's sysctls to want. It turns forwarding on only once there is something to
// forward.
func (m *Machine) fitIPv6(p Plan6, all []os.DirEntry, want map[string]string) {
	_, hasBegun := m.journal.Sysctls[forwarding6]
	if !hasBegun && p.CLAT.Index == 0 && !slices.ContainsFunc(p.Realms, func(l Link6) bool { return len(l.OnLink) > 0 && !l.IsExit }) {
		return
	}
	want[forwarding6], want["ipv6/fwmark_reflect"] = "1", "1"
	// With accept_ra at 1, forwarding makes an interface ignore the advertisements that gave it its
	// routes. Only those that lead out get 2, as a guest must not be able to advertise a route.
	for _, iface := range all {
		path := confPath6(iface.Name(), "accept_ra")
		if m.original(forwarding6) != "0" || m.original(path) != "1" {
			continue
		}
		_, isKept := m.journal.Sysctls[path]
		isUplink := slices.ContainsFunc(p.Uplinks, func(l Link6) bool { return l.Name == iface.Name() })
		if isKept || isUplink || !hasBegun && isAdvertisedExit(iface.Name()) {
			want[path] = "2"
		}
	}
	if p.proxiesCLAT() {
		want[confPath6(p.CLATUplink.Name, "proxy_ndp")], want["ipv6/neigh/"+p.CLATUplink.Name+"/proxy_delay"] = "1", "0"
	}
}

func isAdvertisedExit(name string) bool {
	l, err := netlink.LinkByName(name)
	routes, _ := listRoutesOf(netlink.FAMILY_V6)
	return err == nil && slices.ContainsFunc(routes, func(r netlink.Route) bool {
		return r.Protocol == unix.RTPROT_RA && r.LinkIndex == l.Attrs().Index && dstOf(r).Bits() == 0
	})
}

// Interfaces6 returns what each interface has of IPv6, by index.
func Interfaces6() (map[int]inet.IPv6, error) {
	if !HasIPv6() {
		return nil, errors.New(`this kernel has no IPv6; remove "ipv6" from the config, or boot without ipv6.disable`)
	}
	links, linksErr := dump(netlink.LinkList)
	addrs, addrsErr := dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_V6) })
	routes, routesErr := listRoutesOf(netlink.FAMILY_V6)
	if err := errors.Join(linksErr, addrsErr, routesErr); err != nil {
		return nil, fmt.Errorf("reading IPv6's addresses and routes: %w", err)
	}
	slices.SortFunc(addrs, func(a, b netlink.Addr) int {
		return cmp.Or(cmp.Compare(rankOf(a), rankOf(b)), addrOf(a.IP).Compare(addrOf(b.IP)))
	})
	all := make(map[int]inet.IPv6)
	for _, l := range links {
		a := l.Attrs()
		v := inet.IPv6{MTU: a.MTU, HasMAC: hasMAC(a)}
		if text, err := readSysctl(confPath6(a.Name, "mtu")); err == nil {
			v.MTU, _ = strconv.Atoi(text)
		}
		for _, addr := range addrs {
			if addr.LinkIndex == a.Index && addr.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED|unix.IFA_F_TEMPORARY) == 0 {
				v.Addrs = append(v.Addrs, addrOf(addr.IP))
				if subnet := netip.PrefixFrom(addrOf(addr.IP), 64).Masked(); addr.Flags&unix.IFA_F_DEPRECATED != 0 && !slices.ContainsFunc(v.Addrs[:len(v.Addrs)-1], subnet.Contains) {
					v.Deprecated = append(v.Deprecated, subnet)
				}
			}
		}
		all[a.Index] = v
	}
	for _, r := range routes {
		for _, hop := range hopsOf(r) {
			if v, ok := all[hop.LinkIndex]; ok && r.Table == unix.RT_TABLE_MAIN && r.Type == unix.RTN_UNICAST {
				all[hop.LinkIndex] = withRoute(v, dstOf(r), hop.Gw != nil)
			}
		}
	}
	return all, nil
}

// rankOf puts first the addresses that others should know.
func rankOf(a netlink.Addr) int {
	switch addr := addrOf(a.IP); {
	case !addr.IsGlobalUnicast():
		return 3
	case a.Flags&unix.IFA_F_DEPRECATED != 0:
		return 2
	case addr.IsPrivate():
		return 1
	}
	return 0
}

func withRoute(v inet.IPv6, dst netip.Prefix, hasRouter bool) inet.IPv6 {
	const widestRouted6 = 7 // all unique local addresses
	switch {
	case dst.Bits() < widestRouted6:
		v.IsExit = true
	case !dst.Addr().IsGlobalUnicast() || slices.Contains(v.Subnets(), dst):
	case hasRouter:
		v.Routed = append(v.Routed, dst)
	default:
		v.OnLink = append(v.OnLink, dst)
	}
	return v
}
