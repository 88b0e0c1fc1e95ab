package survey

import (
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/kernel"
)

// A Crossing is what the operator's rules do to new connections from one LAN to another.
type Crossing uint8

// The crossings. With the last two, an "allow" rule between the realms would open more
// than is open now.
const (
	Closed   Crossing = iota
	Open              // all pass
	Filtered          // some pass, and the forward chains would go on choosing which
	Bypassed          // some pass, but a rule accepts all the gateway's packets
	Unseen            // some pass, by rules that might miss those sent to a proxy address
)

// Crossing leaves it to the caller to ask whether forwarding is on.
func (m *Machine) Crossing(from, to Interface, proxyPool netip.Prefix) Crossing {
	plain := from.Toward(to)
	byName, ours := plain, plain
	byName.Dst, ours.Ours = firewall.Within(proxyPool), true
	early := m.Firewall.Walk(plain, firewall.Prerouting)
	late := m.Firewall.Walk(plain, firewall.Forward, firewall.Postrouting)
	prohibits := func(r kernel.RoutingRule) bool {
		isNarrow := r.In != "" || r.Src.Bits() > 0 || r.Dst.Bits() > 0
		return r.Table == 0 && isNarrow && Steers(r, from) && (r.Inverted || to.Meets(r.Dst))
	}
	switch {
	case from.Overlaps(to), !early.MayPass, !late.MayPass:
		return Closed
	case m.FirewallErr != nil, slices.ContainsFunc(m.Rules, prohibits), !m.HasGateway && from.Forwards && !isRouted(from, to):
		return Unseen
	case len(early.Only(firewall.Drop, m.Firewall.Walk(byName, firewall.Prerouting))) > 0:
		return Unseen
	case !late.MayDrop:
		return Open
	case len(m.Firewall.Walk(ours, firewall.Forward, firewall.Postrouting).Only(firewall.Accept, late)) > 0:
		return Bypassed
	}
	return Filtered
}

// Steers reports whether a rule can match what an interface's hosts send.
func Steers(r kernel.RoutingRule, from Interface) bool {
	return r.Inverted || (r.In == "" || r.In == from.Name) && from.Meets(r.Src)
}

// isRouted asks the kernel whether its routing rules let one of two sample hosts
// through. A LAN can be kept apart by a table of its own.
func isRouted(from, to Interface) bool {
	for _, src := range samples(from) {
		for _, dst := range samples(to) {
			routes, err := netlink.RouteGetWithOptions(dst.AsSlice(), &netlink.RouteGetOptions{IifIndex: from.Index, SrcAddr: src.AsSlice()})
			if err == nil && len(routes) > 0 && routes[0].LinkIndex == to.Index {
				return true
			}
		}
	}
	return false
}

// samples returns the first and the last host of each of an interface's own subnets.
func samples(i Interface) (hosts []netip.Addr) {
	for _, p := range i.Addrs {
		subnet := netipx.RangeOfPrefix(p.Masked())
		hosts = append(hosts, subnet.From().Next(), subnet.To().Prev())
	}
	return hosts
}

// Translations returns the rules of source NAT chains that a LAN's TCP, UDP and ping
// may meet on their way out of an uplink, in order.
func (m *Machine) Translations(lan, uplink Interface) (rules []*firewall.Rule) {
	p := lan.Toward(uplink)
	p.Dst = m.Beyond(uplink)
	for _, p.Proto = range []uint8{unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_ICMP} {
		for _, r := range m.Firewall.Walk(p, firewall.Postrouting).NAT {
			// Moved to the end, so that a rule for one protocol stays ahead of one for all.
			rules = append(slices.DeleteFunc(rules, func(seen *firewall.Rule) bool { return seen == r }), r)
		}
	}
	return rules
}

// Translates reports whether a rule changes the source.
func Translates(r *firewall.Rule) bool {
	return r.Action == firewall.Masquerade || r.Action == firewall.SNAT
}
