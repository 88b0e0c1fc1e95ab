package kernel

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// br_netfilter would send a managed bridge's own frames to the engine, so its switch for the
// whole machine must be off. Other bridges, such as Docker's, may rely on it. With coexist
// each of those gets a switch of its own instead.

const bridgeFilter, bridgeFilter6 = "bridge/bridge-nf-call-iptables", "bridge/bridge-nf-call-ip6tables"

// A bridgeSwitch is br_netfilter's switch for one family: the sysctl, and its like on each
// bridge.
type bridgeSwitch struct {
	sysctl  string
	attr    int
	changed *[]string // in the journal
	machine *Machine
}

func (m *Machine) bridgeSwitches() [2]bridgeSwitch {
	return [...]bridgeSwitch{
		{bridgeFilter, nl.IFLA_BR_NF_CALL_IPTABLES, &m.journal.Bridges, m},
		{bridgeFilter6, nl.IFLA_BR_NF_CALL_IP6TABLES, &m.journal.Bridges6, m},
	}
}

// mustGo reports whether the switch for the whole machine must be turned off. If so, it also
// returns the other bridges, which then need their own turned on.
func (s bridgeSwitch) mustGo(p Plan) (off bool, rest []string, err error) {
	if s.machine.original(s.sysctl) != "1" || s.sysctl == bridgeFilter6 && p.IPv6 == nil {
		return false, nil, nil
	}
	links, err := dump(netlink.LinkList)
	var ours []string
	for _, l := range links {
		switch name := l.Attrs().Name; {
		case l.Type() != "bridge":
		case p.manages(name):
			ours = append(ours, name)
		default:
			rest = append(rest, name)
		}
	}
	switch _, done := s.machine.journal.Sysctls[s.sysctl]; {
	case len(ours) == 0:
		return false, nil, err
	case !done && len(rest) > 0 && !p.Coexist && s.sysctl == bridgeFilter:
		return false, nil, fmt.Errorf("the bridge %s needs net.bridge.bridge-nf-call-iptables=0, which %s may rely on; "+
			`set "coexist: true", or set it yourself after "ip link set %[2]s type bridge nf_call_iptables 1"`, ours[0], rest[0])
	}
	return true, rest, err
}

// filter turns on the switch of each bridge, after noting that in the journal.
func (s bridgeSwitch) filter(names []string) (err error) {
	for _, name := range names {
		if on, failed := s.isOn(name); on || failed != nil {
			continue // or it has gone
		}
		if !slices.Contains(*s.changed, name) {
			*s.changed = append(*s.changed, name)
			s.machine.journal.save()
		}
		err = errors.Join(err, s.set(name, 1))
	}
	return err
}

// restore undoes filter, except for the bridges that are named.
func (s bridgeSwitch) restore(except []string) (err error) {
	*s.changed = slices.DeleteFunc(*s.changed, func(name string) bool {
		if slices.Contains(except, name) {
			return false
		}
		err = errors.Join(err, s.set(name, 0))
		return true
	})
	return err
}

// linkRequest starts a request of our own making, as package netlink does not know these
// switches.

func linkRequest(command, flags int, name string) *nl.NetlinkRequest {
	req := nl.NewNetlinkRequest(command, flags)
	req.AddData(nl.NewIfInfomsg(unix.AF_UNSPEC))
	req.AddData(nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(name)))
	return req
}

func (s bridgeSwitch) set(bridge string, on uint8) error {
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(nl.IFLA_INFO_KIND, nl.NonZeroTerminated("bridge"))
	info.AddRtAttr(nl.IFLA_INFO_DATA, nil).AddRtAttr(s.attr, []byte{on})
	req := linkRequest(unix.RTM_NEWLINK, unix.NLM_F_ACK, bridge)
	req.AddData(info)
	if _, err := req.Execute(unix.NETLINK_ROUTE, 0); err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("setting the netfilter switch of %s: %w", bridge, err)
	}
	return nil
}

func (s bridgeSwitch) isOn(bridge string) (bool, error) {
	replies, err := linkRequest(unix.RTM_GETLINK, unix.NLM_F_ACK, bridge).Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	if err != nil || len(replies) == 0 {
		return false, err
	}
	data := replies[0][unix.SizeofIfInfomsg:]
	for _, kind := range []uint16{unix.IFLA_LINKINFO, nl.IFLA_INFO_DATA, uint16(s.attr)} {
		attrs, err := nl.ParseRouteAttrAsMap(data)
		if err != nil {
			return false, err
		}
		data = attrs[kind].Value
	}
	return len(data) > 0 && data[0] != 0, nil
}
