package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/site"
	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/survey"
)

// This file finds the operator's NAT rules that the gateway overrides.

func (e *examination) checkNAT(_ context.Context, r *report) {
	e.canRead(r)
	for _, u := range e.uplinks {
		if len(u.Addrs) > 1 && !e.leavesFrom(u).IsValid() {
			r.warn(fmt.Sprintf("%s has %d addresses, and the hosts are spread over all of them", u.Name, len(u.Addrs)),
				fmt.Sprintf(`To have them leave from one, give the uplink "source: %s", or set "coexist: true".`, u.Addrs[0].Addr()))
		}
		e.checkSourceNAT(r, u)
		e.checkDestinationNAT(r, u)
	}
	if !e.Config.Coexist {
		redirected := e.reached(func(from realm, by uplink) []firewall.Packet {
			return []firewall.Packet{outbound(from, by.Interface)}
		}, firewall.Prerouting)
		if rules := those(redirected, isDNAT); len(rules) > 0 {
			r.warn(rulesNamed(rules)+" redirects traffic from the realms, and will not apply", setCoexist)
		}
	}
	r.otherwise("no NAT rule of yours changes its meaning")
}

func isDNAT(r *firewall.Rule) bool { return r.Action == firewall.DNAT }

// leavesFrom returns the address that the gateway gives hosts on an uplink, if it is one.
func (e *examination) leavesFrom(u uplink) netip.Addr {
	if len(u.Addrs) == 1 {
		return u.Addrs[0].Addr()
	}
	return site.SourceOf(e.Config, u.config, config.Interface(u.Interface.Interface))
}

func (e *examination) checkSourceNAT(r *report, u uplink) {
	var covered, uncovered []string
	for _, from := range e.realms {
		rules := e.machine.Translations(from.Interface, u.Interface)
		if !slices.ContainsFunc(rules, survey.Translates) {
			if len(e.stoppers(outbound(from, u.Interface), forwarding...)) == 0 {
				uncovered = append(uncovered, from.String())
			}
			continue
		}
		covered = append(covered, from.String())
		for _, rule := range rules {
			e.checkTranslation(r, rule, u)
		}
	}
	if len(covered) > 0 && len(uncovered) > 0 && !e.machine.HasGateway {
		r.warn(fmt.Sprintf("no NAT rule covers %s on %s, but the gateway will translate its traffic", sample(uncovered), u.Name),
			"If it is to have no Internet, give it \"deny: [{to: public}]\".\nIf it is routed untranslated, take it out of \"realms\" and set \"coexist: true\".")
	}
}

func (e *examination) checkTranslation(r *report, rule *firewall.Rule, u uplink) {
	const ours = "the gateway translates TCP, UDP and ping itself"
	source := e.leavesFrom(u)
	switch {
	case rule.Action == firewall.SNAT && (!rule.To.IsValid() || rule.To != source) && !e.isPublicAddress(rule):
		to := "another address"
		if rule.To.IsValid() {
			to = rule.To.String()
		}
		r.warn(fmt.Sprintf("%v translates to %s, but %s", rule, to, ours),
			"For every host, give the uplink that address as its \"source\".\nFor one host, take it off the interface and make it the host's \"public_address\".")
	case rule.Action == firewall.Masquerade && source.IsValid() && !u.config.Source.IsValid() && source != e.masqueradeAddr(u):
		r.warn(fmt.Sprintf("%v translates to %v, but the gateway will use %v", rule, e.masqueradeAddr(u), source),
			fmt.Sprintf(`To keep that address, give the uplink "source: %v".`, e.masqueradeAddr(u)))
	case rule.Random:
		r.warn(fmt.Sprintf("%v chooses ports at random, but %s, and keeps a host's port where it can", rule, ours),
			`If that will do, remove "random" from the rule.`)
	case (rule.Action == firewall.Accept || rule.Action == firewall.Return) && e.isExemption(rule):
		what := "to " + addresses(rule.Destinations())
		if len(rule.Destinations()) == 0 {
			what = "from " + addresses(rule.Sources())
		}
		r.warn(fmt.Sprintf("%v keeps NAT off traffic %s on %s, but the gateway translates all that a realm sends there", rule, what, u.Name), routeElsewhere)
	}
}

// masqueradeAddr is the first address in the subnet of the uplink's router, or else its first.
func (e *examination) masqueradeAddr(u uplink) netip.Addr {
	for _, route := range e.routesBy(u.Interface) {
		for _, p := range u.Addrs {
			if route.Dst.Bits() == 0 && p.Contains(route.Via) {
				return p.Addr()
			}
		}
	}
	if len(u.Addrs) == 0 {
		return netip.Addr{}
	}
	return u.Addrs[0].Addr()
}

// isPublicAddress reports whether the config does what a rule for one host did.
func (e *examination) isPublicAddress(rule *firewall.Rule) bool {
	return slices.ContainsFunc(e.Config.Hosts, func(h config.Host) bool {
		return h.PublicAddress.IsValid() && h.PublicAddress == rule.To && allWithin(rule.Sources(), single(h.Address))
	})
}

// isExemption is false for a rule that covers our own LANs, and so is meant for traffic between them.
func (e *examination) isExemption(rule *firewall.Rule) bool {
	return !e.coverRealm(rule.Destinations()) && len(rule.Destinations())+len(rule.Sources()) > 0
}

func (e *examination) checkDestinationNAT(r *report, u uplink) {
	p := toMachine(u.Interface, firewall.Internet())
	if !e.Config.Coexist {
		if rules := those(e.machine.Firewall.Walk(p, firewall.Prerouting).NAT, isDNAT); len(rules) > 0 {
			r.warn(fmt.Sprintf("%s forwards a port of %s, and will get no packets", rulesNamed(rules), u.Name),
				setCoexist+` Or for a host of a realm, give it "forwards".`)
		}
		return
	}
	for _, h := range e.Config.Hosts {
		for _, f := range h.Forwards {
			p.Proto, p.Ports = uint8(f.Proto), [2]uint16{f.PublicFirst, f.PublicFirst + f.Ports.Last - f.Ports.First}
			// A rule without ports goes on serving all the others.
			rules := those(e.machine.Firewall.Walk(p, firewall.Prerouting).NAT, func(r *firewall.Rule) bool { return isDNAT(r) && len(r.Ports()) > 0 })
			if len(rules) > 0 {
				r.warn(fmt.Sprintf("%s forwards %v/%d, but the forward to %s takes that port", rulesNamed(rules), f.Proto, f.PublicFirst, h.Name),
					"Remove one of the two, or move it to another port.")
			}
		}
	}
}
