package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"go4.org/netipx"

	"customeredge/ces/internal/config"
	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/survey"
)

// Remedies that several checks give.
const (
	setCoexist     = `Set "coexist: true" in the config.`
	routeElsewhere = `With "coexist: true", route it by an interface that is no uplink, such as a VLAN, a tunnel or an XFRM interface.`
)

// tags are the addresses of packets in the tunnel.
var tags = netip.MustParsePrefix("240.0.0.0/4")

// A layout is the machine, with the parts that the config gives its interfaces.
type layout struct {
	machine  *survey.Machine
	unread   error // why it lacks interfaces or routes
	realms   []realm
	only6    []realm // the realms that have no IPv4, and so are not among those
	clients  *realm  // not among those; nil unless the gateway has made their interface
	uplinks  []uplink
	tunnel   survey.Interface
	leaf     *survey.Interface  // where the second router of a pair calls this one; nil on any other
	unlisted []survey.Interface // that have an address or a route
}

type realm struct {
	survey.Interface
	config config.Realm
}

func (r realm) String() string { return "realm " + r.config.Name }

type uplink struct {
	survey.Interface
	config config.Uplink
}

func (s Site) readLayout(ctx context.Context) (l layout) {
	l.machine, l.unread = survey.Read(ctx)
	if s.Config == nil {
		return l
	}
	l.leaf = findLeaf(l.machine, s.Config.Standby)
	dress(l.machine, s.Config.Standby)
	fit := kernel.FitFor(s.Plan)
	l.machine.Firewall.OursUntracked, l.machine.Firewall.OursUnmarked = !fit.Tracked(), fit.HidesMark
	listed := []string{s.Tunnel}
	for _, c := range s.Config.Realms {
		switch i, ok := l.machine.Named(c.Interface); {
		case !ok:
		case len(i.Addrs) == 0:
			l.only6 = append(l.only6, realm{i, c})
		case c.Name == config.ClientRealm:
			l.clients = &realm{i, c}
		default:
			l.realms = append(l.realms, realm{i, c})
		}
		listed = append(listed, c.Interface)
	}
	for _, c := range s.Config.Uplinks {
		if i, ok := l.machine.Named(c.Interface); ok {
			l.uplinks = append(l.uplinks, uplink{i, c})
		}
		listed = append(listed, c.Interface)
	}
	l.tunnel, _ = l.machine.Named(s.Tunnel)
	l.tunnel.Name = s.Tunnel // even while there is none
	for _, i := range l.machine.Interfaces {
		if !slices.Contains(listed, i.Name) && (len(i.Addrs) > 0 || len(l.routesBy(i)) > 0) {
			l.unlisted = append(l.unlisted, i)
		}
	}
	return l
}

func (l layout) allRealms() []realm { return slices.Concat(l.realms, l.only6) }

func (l layout) routesBy(i survey.Interface) []kernel.Route {
	return slices.DeleteFunc(slices.Clone(l.machine.Routes), func(r kernel.Route) bool { return r.Link != i.Index })
}

// coverRealm reports whether some ranges overlap a realm.
func (l layout) coverRealm(ranges []netipx.IPRange) bool {
	return slices.ContainsFunc(l.realms, func(r realm) bool {
		return slices.ContainsFunc(firewall.Within(r.Subnets()...), func(subnet netipx.IPRange) bool { return slices.ContainsFunc(ranges, subnet.Overlaps) })
	})
}

// outbound returns what a realm's hosts send to the Internet, with the gateway running.
func outbound(from realm, by survey.Interface) firewall.Packet {
	p := from.Toward(by)
	p.Dst, p.Ours = firewall.Internet(), true
	return p
}

// answers returns the packets that come back.
func answers(p firewall.Packet) firewall.Packet {
	ephemeral := [2]uint16{32768, 65535}
	return firewall.Packet{In: p.Out, Out: p.In, Src: p.Dst, Dst: p.Src, Proto: p.Proto, Ports: ephemeral, Established: true, Ours: true}
}

// reached returns, once each, the rules that traffic between realms and uplinks may meet.
func (l layout) reached(classes func(realm, uplink) []firewall.Packet, hooks ...firewall.Hook) (rules []*firewall.Rule) {
	seen := make(map[*firewall.Rule]bool)
	for _, from := range l.realms {
		for _, by := range l.uplinks {
			for _, p := range classes(from, by) {
				for _, rule := range l.machine.Firewall.Walk(p, hooks...).Reached {
					if !seen[rule] {
						seen[rule], rules = true, append(rules, rule)
					}
				}
			}
		}
	}
	return rules
}

// canRead warns if a check lacks some of the firewall, so that it does not give a clean bill.
func (l layout) canRead(r *report) {
	for _, err := range []error{l.machine.FirewallErr, l.unread} {
		if err != nil {
			r.warn("cannot read all of the firewall: "+strings.ReplaceAll(err.Error(), "\n", "; "), `Look through "nft list ruleset" and "iptables-legacy-save" yourself.`)
		}
	}
}

// rulesNamed names the first few of some rules.
func rulesNamed(rules []*firewall.Rule) string {
	return sample(texts(rules))
}

func texts[T fmt.Stringer](items []T) (all []string) {
	seen := make(map[string]bool)
	for _, item := range items {
		if text := item.String(); !seen[text] {
			seen[text], all = true, append(all, text)
		}
	}
	return all
}

// addresses writes ranges as prefixes where it can.
func addresses(ranges []netipx.IPRange) string {
	var all []string
	for _, r := range ranges {
		switch p, ok := r.Prefix(); {
		case !ok:
			all = append(all, r.String())
		case p.IsSingleIP():
			all = append(all, p.Addr().String())
		default:
			all = append(all, p.String())
		}
	}
	return sample(all)
}

// allWithin reports whether there are ranges, and each is inside one of the prefixes.
func allWithin(ranges []netipx.IPRange, prefixes ...netip.Prefix) bool {
	return len(ranges) > 0 && !slices.ContainsFunc(ranges, func(r netipx.IPRange) bool {
		return !slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(r.From()) && p.Contains(r.To()) })
	})
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
