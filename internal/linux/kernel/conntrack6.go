package kernel

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"customeredge/nat"
)

// A Connection is one that the kernel carries over IPv6, as its first packet was. Only TCP and
// UDP have ports here.
type Connection struct {
	Proto    nat.Proto
	Src, Dst netip.AddrPort
}

// A Tracked is a connection, and what else the kernel knows of it.
type Tracked struct {
	Connection
	In, Out nat.Link // zero for the machine itself
	State   nat.State
}

// Connections6 returns those in conntrack, less any that the operator's DNAT has redirected.
func Connections6() (all []Tracked, err error) {
	flows, err := dump(func() ([]*netlink.ConntrackFlow, error) {
		return netlink.ConntrackTableList(netlink.ConntrackTable, netlink.FAMILY_V6)
	})
	links := make(map[netip.Addr]nat.Link)
	linkTo := func(a netip.Addr) nat.Link {
		link, known := links[a]
		if !known {
			if routes, _ := netlink.RouteGet(a.AsSlice()); len(routes) > 0 && routes[0].Type == unix.RTN_UNICAST {
				link = nat.Link(routes[0].LinkIndex)
			}
			links[a] = link
		}
		return link
	}
	for _, f := range flows {
		c := connectionOf(f)
		if !f.Forward.DstIP.Equal(f.Reverse.SrcIP) || !c.Src.Addr().IsGlobalUnicast() || !c.Dst.Addr().IsGlobalUnicast() {
			continue
		}
		t := Tracked{Connection: c, In: linkTo(c.Src.Addr()), Out: linkTo(c.Dst.Addr()), State: nat.Established}
		if tcp, ok := f.ProtoInfo.(*netlink.ProtoInfoTCP); ok && tcp.State < nl.TCP_CONNTRACK_ESTABLISHED {
			t.State = nat.Opening
		} else if ok && tcp.State >= nl.TCP_CONNTRACK_LAST_ACK {
			t.State = nat.Closed
		}
		all = append(all, t)
	}
	return all, err
}

func connectionOf(f *netlink.ConntrackFlow) Connection {
	t := f.Forward
	c := Connection{nat.Proto(t.Protocol), netip.AddrPortFrom(addrOf(t.SrcIP), t.SrcPort), netip.AddrPortFrom(addrOf(t.DstIP), t.DstPort)}
	if t.Protocol == unix.IPPROTO_ICMPV6 {
		c.Proto = nat.ICMP
	}
	return c
}

// HasPorts reports whether the connection can be in [Plan6.Revoked]. Any other is ended by Forget6.
func (c Connection) HasPorts() bool { return c.Proto == nat.TCP || c.Proto == nat.UDP }

// Forget6 removes connections from conntrack, so that their next packets are judged as first ones.
func Forget6(these map[Connection]bool) error {
	if len(these) == 0 {
		return nil
	}
	return forget(netlink.FAMILY_V6, among(these))
}

type among map[Connection]bool

func (a among) MatchConntrackFlow(f *netlink.ConntrackFlow) bool { return a[connectionOf(f)] }
