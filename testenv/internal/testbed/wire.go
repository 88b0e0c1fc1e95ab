package testbed

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/namespace"
)

// firstPortIndex keeps the two ends of a veth pair from having one index, for
// which the kernel takes up to a second to notice the carrier.
const firstPortIndex = 1000

// A fabric is the namespace that holds a bridge for each network. Every
// interface of a host is a veth pair with its other end there.
type fabric struct {
	*netlink.Handle
	ns      namespace.Name
	topo    *Topology
	bridges map[string]int
	ports   []netlink.Link
}

func (b *Bed) wire() error {
	ns := Place{b.Name, "_switch"}.namespace()
	handle, err := createNamespace(ns, "bridge/bridge-nf-call-iptables=0", "bridge/bridge-nf-call-ip6tables=0", "bridge/bridge-nf-call-arptables=0")
	if err != nil {
		return err
	}
	defer handle.Close()
	f := &fabric{Handle: handle, ns: ns, topo: b.topo, bridges: map[string]int{}}
	for _, n := range b.topo.Nodes {
		if err := f.addHost(b.hosts[n.Name]); err != nil {
			return fmt.Errorf("wire %s: %w", n.Name, err)
		}
	}
	return Until(context.Background(), f.forwarding)
}

// createNamespace makes a namespace and sets sysctls there, given as path=value
// under /proc/sys/net. Those of a feature that the kernel lacks are skipped.
func createNamespace(ns namespace.Name, sysctls ...string) (*netlink.Handle, error) {
	if err := ns.Create(); err != nil {
		return nil, err
	}
	sysctls = append([]string{
		// A new namespace inherits these from the machine.
		"ipv4/ip_forward=0", "ipv4/conf/all/rp_filter=0", "ipv4/conf/default/rp_filter=0",
		// IPv6 stays silent until a node is given an address.
		"ipv6/conf/default/addr_gen_mode=1", "ipv6/conf/default/accept_dad=0",
	}, sysctls...)
	var handle *netlink.Handle
	err := ns.Do(func() (err error) {
		for _, s := range sysctls {
			path, value, _ := strings.Cut(s, "=")
			if err := os.WriteFile("/proc/sys/net/"+path, []byte(value), 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		handle, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	return handle, err
}

func (f *fabric) addHost(h *Host) error {
	var sysctls []string
	if h.Gateway == nil {
		// A test that provokes an ICMP error must get it every time.
		sysctls = append(sysctls, "ipv4/icmp_ratemask=0")
	}
	if h.Router {
		sysctls = append(sysctls, "ipv4/ip_forward=1", "ipv4/conf/all/send_redirects=0", "ipv4/conf/default/send_redirects=0")
	}
	host, err := createNamespace(h.namespace(), sysctls...)
	if err != nil {
		return err
	}
	defer host.Close()
	if err := configure(host, Interface{Name: "lo"}); err != nil {
		return err
	}
	for _, ifc := range h.Interfaces {
		if err := f.plug(h, ifc); err != nil {
			return fmt.Errorf("%s: %w", ifc.Name, err)
		}
		if err := configure(host, ifc); err != nil {
			return fmt.Errorf("%s: %w", ifc.Name, err)
		}
	}
	for _, r := range h.Routes {
		if err := host.RouteAdd(&netlink.Route{Dst: ipNet(r.To), Gw: r.Via.AsSlice(), AdvMSS: r.MSS}); err != nil {
			return fmt.Errorf("route to %s: %w", r.To, err)
		}
	}
	return nil
}

// plug gives h an interface on a network.
func (f *fabric) plug(h *Host, ifc Interface) error {
	network := f.topo.Network(ifc.Network)
	bridge, err := f.bridge(network)
	if err != nil {
		return err
	}
	ns, err := os.Open(h.namespace().Path())
	if err != nil {
		return err
	}
	defer ns.Close()
	port := netlink.NewVeth(linkAttrs(fmt.Sprint("port", len(f.ports)), network))
	port.Index, port.MasterIndex = firstPortIndex+len(f.ports), bridge
	port.PeerName, port.PeerNamespace = ifc.Name, netlink.NsFd(ns.Fd())
	if err := f.LinkAdd(port); err != nil {
		return err
	}
	f.ports = append(f.ports, port)
	if network.Isolated && h.Gateway == nil && !h.Router {
		return f.LinkSetIsolated(port, true)
	}
	return nil
}

// bridge returns the index of a network's bridge, which it makes on first use.
func (f *fabric) bridge(n *Network) (int, error) {
	if index, ok := f.bridges[n.Name]; ok {
		return index, nil
	}
	bridge := &netlink.Bridge{LinkAttrs: linkAttrs(fmt.Sprint("br", len(f.bridges)), n), MulticastSnooping: new(false)}
	if err := f.LinkAdd(bridge); err != nil {
		return 0, fmt.Errorf("bridge for %s: %w", n.Name, err)
	}
	f.bridges[n.Name] = bridge.Index
	return bridge.Index, nil
}

// forwarding returns nil once every port has noticed its carrier. A bridge
// drops what comes earlier.
func (f *fabric) forwarding() error {
	for _, port := range f.ports {
		link, err := f.LinkByIndex(port.Attrs().Index)
		if err != nil {
			return err
		}
		if a := link.Attrs(); a.OperState != netlink.OperUp {
			return fmt.Errorf("%s in %s is %s", a.Name, f.ns, a.OperState)
		}
	}
	return nil
}

func linkAttrs(name string, n *Network) netlink.LinkAttrs {
	a := netlink.NewLinkAttrs()
	a.Name, a.MTU, a.Flags = name, n.MTU, net.FlagUp
	return a
}

func configure(host *netlink.Handle, ifc Interface) error {
	link, err := host.LinkByName(ifc.Name)
	if err != nil {
		return err
	}
	for _, p := range ifc.Addrs {
		if err := host.AddrAdd(link, &netlink.Addr{IPNet: ipNet(p)}); err != nil {
			return fmt.Errorf("address %s: %w", p, err)
		}
	}
	return host.LinkSetUp(link)
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
