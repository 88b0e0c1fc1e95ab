package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/kernel"
	"customeredge/nat"
)

// This file finds the operator's rules that mean something else beside the gateway.

const autoHelpers = "/proc/sys/net/netfilter/nf_conntrack_helper"

// checkSources finds rules that wait for a source that the forward chains never see.
func (e *examination) checkSources(r *report) {
	find := func(p firewall.Packet, sources ...netip.Prefix) {
		p.Src, p.Ours = firewall.Within(sources...), true
		for _, p.Established = range []bool{false, true} {
			for _, rule := range e.machine.Firewall.Walk(p, firewall.Forward).Reached {
				if allWithin(rule.Sources(), sources...) {
					r.warn(fmt.Sprintf("%v matches the source %s, but the realms' packets have their real source there", rule, addresses(rule.Sources())),
						fmt.Sprintf("Match the hosts' own addresses or interfaces. For a peer's hosts, add \"iifname %s\".", e.tunnel.Name))
				}
			}
		}
	}
	for _, from := range e.realms {
		for _, l := range e.Plan.Links {
			var public []netip.Prefix
			for _, own := range l.Addrs {
				public = append(public, single(own.Addr()))
			}
			for _, lent := range l.Lent {
				public = append(public, single(lent))
			}
			if l.Kind == nat.Public && len(public) > 0 {
				find(firewall.Packet{In: from.Link(), Out: firewall.Link{Name: l.Name, Index: int(l.Index)}}, public...)
			}
		}
		if len(e.Config.Peers) > 0 {
			find(firewall.Packet{In: from.Link(), Out: e.tunnel.Link()}, tags)
		}
		for _, to := range e.realms {
			if to.Name != from.Name { // a neighbour does show its proxy address
				find(from.Toward(to.Interface), e.Config.ProxyPool)
			}
		}
	}
}

// opening returns the first packets of connections in both directions.
func opening(from realm, by uplink) []firewall.Packet {
	return []firewall.Packet{outbound(from, by.Interface), inbound(by.Interface, from)}
}

// running returns the later packets of TCP and UDP, which the fast path takes.
func running(from realm, by uplink) (classes []firewall.Packet) {
	for _, proto := range []nat.Proto{nat.TCP, nat.UDP} {
		p := outbound(from, by.Interface)
		p.Proto, p.Established = uint8(proto), true
		classes = append(classes, p, answers(p))
	}
	return classes
}

func those(rules []*firewall.Rule, are func(*firewall.Rule) bool) []*firewall.Rule {
	return slices.DeleteFunc(slices.Clone(rules), func(r *firewall.Rule) bool { return !are(r) })
}

func (e *examination) checkRules(_ context.Context, r *report) {
	e.canRead(r)
	first := e.reached(opening, firewall.Prerouting, firewall.Forward)
	later := e.reached(running, firewall.Prerouting, firewall.Forward, firewall.Postrouting)

	for _, rule := range e.reached(running, firewall.Forward) {
		ours := slices.DeleteFunc(slices.Clone(rule.Offloads), func(name string) bool {
			return !slices.ContainsFunc(e.Plan.Links, func(l kernel.Link) bool { return l.Name == name })
		})
		if len(ours) > 0 && !e.machine.Firewall.OursUntracked {
			r.fault(fmt.Sprintf("%v adds flows to a flowtable on %s, which takes them from the gateway and its ALGs", rule, sample(ours)),
				`Remove that "flow add", or take those interfaces out of the flowtable. The gateway has a fast path of its own.`)
		}
	}
	if rules := those(first, func(r *firewall.Rule) bool { return r.Untracks }); len(rules) > 0 {
		r.warn(rulesNamed(rules)+" turns tracking off for the realms' traffic, which the gateway translates all the same",
			`Keep it to the router's own traffic, as with "fib daddr type local". "ct state" rules do not match what it untracks.`)
	}
	if rules := those(later, (*firewall.Rule).Meters); len(rules) > 0 && e.Config.FastPath && !e.Config.NoShortcut {
		r.warn(rulesNamed(rules)+" counts or limits traffic, but sees only about one packet a second of each flow",
			`Set "fast_path: through_firewall" in the config.`)
	}
	overlap := slices.ContainsFunc(e.realms, func(a realm) bool {
		return slices.ContainsFunc(e.realms, func(b realm) bool { return a.Name != b.Name && a.Overlaps(b.Interface) })
	})
	if rules := those(slices.Concat(first, later), func(r *firewall.Rule) bool { return r.SetsMark }); len(rules) > 0 && (overlap || e.Config.Anchor != "") {
		r.warn(rulesNamed(rules)+" sets the packet mark, by which the gateway steers to overlapping realms and to an anchor, so that traffic is slower or lost",
			`Leave the marks of those packets alone. For shaping, use "meta priority" or DSCP.`)
	}
	isBridge := func(r realm) bool { return r.Type == "bridge" }
	if i := slices.IndexFunc(e.realms, isBridge); i >= 0 && kernel.FiltersBridges() && e.machine.Firewall.Has(func(r *firewall.Rule) bool { return r.Bridged }) {
		r.warn(fmt.Sprintf(`rules match the ports of a bridge with "physdev", but the gateway turns br_netfilter off for %s`, e.realms[i].Name),
			"Move those rules to a table of the bridge family.")
	}
	r.otherwise("your other rules mean what they did")
}

func (e *examination) checkHelpers(_ context.Context, r *report) {
	const (
		idle    = ", but helpers open nothing for the flows that the gateway translates"
		instead = "For FTP, SIP and TFTP, list the ports under \"alg\", and accept what those let in with:\n"
	)
	e.canRead(r)
	if value, _ := os.ReadFile(autoHelpers); strings.TrimSpace(string(value)) == "1" {
		r.warn("the kernel assigns helpers by itself"+idle, "Set net.netfilter.nf_conntrack_helper=0. "+instead+e.narrowAcceptRule())
	}
	arePinholesOpen := !slices.ContainsFunc(e.realms, func(to realm) bool { return e.stopsSome(e.pinholes(to, "")) })
	for _, rule := range e.reached(opening, firewall.Prerouting, firewall.Forward) {
		switch text := fmt.Sprintf("%v assigns the helper %s", rule, rule.Helper); {
		case rule.Helper == "":
		case arePinholesOpen && e.algsCover(rule.Ports()):
			r.ok(text + ", whose work an ALG takes over")
		default:
			r.warn(text+idle, instead+e.narrowAcceptRule())
		}
	}
	r.otherwise("no connection-tracking helper is in use")
}

func (e *examination) algsCover(ports [][2]uint16) bool {
	var covered []uint16
	for _, a := range e.Config.ALG {
		covered = slices.Concat(covered, a.Ports, a.NamePorts)
	}
	return len(ports) > 0 && !slices.ContainsFunc(ports, func(r [2]uint16) bool { return r[0] != r[1] || !slices.Contains(covered, r[0]) })
}
