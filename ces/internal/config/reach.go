package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"customeredge/ces/internal/policy"
	"customeredge/internal/inet"
)

// A "reach" list is allow rules written at the caller's entry, so that a drop-in can open a
// host of the main file, and all that it opens goes when it does.

// reach adds a list's rules to the hosts and realms that it names, after their own.
func (d *decoder) reach(n node, caller policy.Source) {
	for _, item := range d.items(n, maxRules) {
		if d.full() {
			return
		}
		item = d.fields(item, "to", "ports")
		rule := policy.Rule{From: []policy.Source{caller}, Ports: d.ports(item.get("ports"), "allow"), Place: d.where(item.line)}
		for _, lists := range each(d, d.need(item, "to", "printer"), maxRuleList, d.parseTarget) {
			for _, rules := range lists {
				*rules = append(*rules, rule)
			}
		}
	}
}

// parseTarget returns the allow lists that an item of "to" stands for.
func (d *decoder) parseTarget(s string) (lists []*policy.Rules, err error) {
	s = inet.Canonical(s)
	label := strings.TrimSuffix(s, "."+d.c.Zone)
	target := policy.Source{Kind: keyword(s)}
	switch {
	case label != s && d.declared(hostName, label):
		target = policy.Source{Kind: policy.Host, Name: s}
	case target.Kind == policy.AnyLocal:
	case target.Kind != 0 || label != s:
		return nil, errors.New("is not a realm or a host of this site; name one, or write local for every realm")
	default:
		if target, err = d.resolveLabel(s); err != nil {
			return nil, err
		}
	}
	for i, r := range d.c.Realms {
		if target.Kind == policy.AnyLocal && r.Name != ClientRealm || target.Kind == policy.Realm && r.Name == target.Name {
			lists = append(lists, &d.c.Realms[i].Allow)
		}
	}
	if i := slices.IndexFunc(d.c.Hosts, func(h Host) bool { return h.Name == label }); i >= 0 && target.Kind == policy.Host {
		lists = append(lists, &d.c.Hosts[i].Allow)
	}
	if slices.ContainsFunc(lists, func(rules *policy.Rules) bool { return len(*rules) >= maxReachRules }) {
		return nil, fmt.Errorf(`would have over %d rules; give it one under "allow" for all of these callers`, maxReachRules)
	}
	return lists, nil
}

// maxReachRules bounds a host's or a realm's rules with those that "reach" adds.
const maxReachRules = 4096

// peersReach decodes each peer's "reach". It must run once every host and realm is known.
func (d *decoder) peersReach(entries node) {
	for i, n := range d.items(entries, maxPeers) {
		switch p, reach := d.c.Peers[i], n.get("reach"); {
		case p.IsPattern() && reach.kind != absent:
			d.failf(reach.line, `a pattern stands for many sites, and "reach" for one; write an "allow" rule from %q`, p.Zone)
		default:
			d.reach(reach, policy.Source{Kind: policy.Site, Name: p.Zone})
		}
	}
}
