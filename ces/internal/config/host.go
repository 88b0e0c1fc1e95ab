package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"customeredge/ces/internal/policy"
	"customeredge/cetp"
	"customeredge/internal/inet"
)

func (d *decoder) hosts(n node) []Host {
	var (
		hosts []Host
		nodes []node
	)
	for _, item := range d.items(n, maxHosts) {
		item = d.fields(item, "name", "realm", "address", "address6", "public_address", "sip_server", "allow", "disable_alg", "passive_ports",
			"mac", "web_names", "proxy_protocol", "services", "forwards", "deny", "identity", "policy")
		hosts = append(hosts, d.host(item))
		nodes = append(nodes, item)
	}
	// A rule may name a host further down, so rules come last.
	d.c.Hosts = hosts
	for i := range hosts {
		for _, rule := range d.items(nodes[i].get("allow"), maxRules) {
			if d.full() {
				return hosts
			}
			r := d.rule(rule, d.parseSource)
			isPublic := func(s policy.Source) bool { return s.Kind == policy.AnyPublic || s.Kind == policy.Prefix }
			if hosts[i].Realm == SelfRealm && slices.ContainsFunc(r.From, isPublic) {
				d.failf(rule.line, "the public reaches the gateway's own machine at its uplink address, where its own firewall decides; name only realms, hosts or peers here")
			}
			hosts[i].Allow = append(hosts[i].Allow, r)
		}
		hosts[i].Deny = d.denials(nodes[i].get("deny"))
	}
	return hosts
}

func (d *decoder) host(n node) Host {
	var h Host
	if name := d.need(n, "name", "printer"); set(d, &h.Name, name, parseHostName) {
		d.claim(name, hostName, h.Name)
	}
	if addr := n.get("address"); addr.kind == scalar && strings.EqualFold(addr.text, "self") {
		d.self(&h, n)
	} else {
		h.Realm = d.realmOf(n, "host")
		d.locate(&h, n)
	}
	if addr := n.get("public_address"); set(d, &h.PublicAddress, addr, parseHostAddr) {
		d.claimPublic(addr, h.PublicAddress)
	}
	set(d, &h.SIPServer, n.get("sip_server"), parseBool)
	h.DisableALG = each(d, n.get("disable_alg"), maxALGList, d.parseALGName)
	set(d, &h.PassivePorts, n.get("passive_ports"), parsePassivePorts)
	h.Identities = d.identities(n.get("identity"))
	h.Policy = d.terms(n.get("policy"))
	h.WebNames = d.webNames(n.get("web_names"))
	set(d, &h.ProxyProtocol, n.get("proxy_protocol"), parseBool)
	h.Services = d.services(n.get("services"))
	h.Forwards = d.forwards(n.get("forwards"))
	if len(h.Forwards) > 0 && h.PublicAddress.IsValid() {
		d.failf(n.get("forwards").line, `a host with a "public_address" cannot have "forwards"; open its ports with "allow"`)
	}
	return h
}

// self makes a host the gateway's own machine.
func (d *decoder) self(h *Host, n node) {
	h.Realm = SelfRealm
	d.claim(n.get("address"), hostAddress, "self")
	for _, key := range []string{"realm", "mac", "public_address", "forwards"} {
		if other := n.get(key); other.kind != absent {
			d.failf(other.line, `the host with "address: self" is the gateway's own machine, which has no %q; remove that`, key)
		}
	}
	for _, k := range d.listed[h.Name] {
		d.failf(k.line, "the host %s is the gateway's own machine, so no update can move it; leave it out here", h.Name)
	}
}

// realmOf returns the realm of a host or an update key.
func (d *decoder) realmOf(owner node, what string) (realm string) {
	names := d.realmNames()
	n := owner.get("realm")
	switch {
	case len(names) == 0 && len(d.c.Peers) > 0 && owner.kind != broken:
		d.failf(owner.line, `the %s needs a realm, and the site has none; add one under "realms"`, what)
	case len(names) == 0 || slices.Contains(names, "") || owner.kind == broken:
		// The mistake is elsewhere, and has been reported.
	case n.kind != absent:
		set(d, &realm, n, func(s string) (string, error) {
			if s = inet.Canonical(s); !slices.Contains(names, s) {
				return "", fmt.Errorf(`is not under "realms"; %s`, d.choose(s, names))
			}
			return s, nil
		})
	case len(names) == 1:
		realm = names[0]
	default:
		d.failf(n.line, `the %s has no "realm", and the site has several; add one of %s`, what, enumerate(names))
	}
	return realm
}

func (d *decoder) realmNames() []string {
	names := make([]string, len(d.c.Realms))
	for i, r := range d.c.Realms {
		names[i] = r.Name
	}
	return names
}

// realmRules decodes the "allow" of a realm.
func (d *decoder) realmRules(n node) (rules policy.Rules) {
	for _, item := range d.items(n, maxRules) {
		if d.full() {
			break
		}
		rules = append(rules, d.rule(item, d.parseRealmSource))
	}
	return rules
}

// parseRealmSource refuses the public, or any machine could publish itself by asking DHCP for a name.
func (d *decoder) parseRealmSource(text string) (policy.Source, error) {
	s, err := d.parseSource(text)
	switch {
	case err != nil:
	case s.Kind == policy.AnyPublic:
		err = errors.New(`cannot be let in to a whole realm; put the rule under each host that the Internet may call`)
	case s.Kind == policy.Prefix:
		err = errors.New(`matches only public callers, who cannot be let in to a whole realm; name a realm or a host, or put the rule under a host`)
	}
	return s, err
}

func (d *decoder) rule(n node, parseSource func(string) (policy.Source, error)) policy.Rule {
	n = d.fields(n, "from", "identity", "ports")
	var r policy.Rule
	for _, item := range d.items(d.need(n, "from", "[local, peers]"), maxRuleList) {
		var s policy.Source
		if set(d, &s, item, parseSource) && s.Kind == policy.Prefix {
			d.c.origin.callers = append(d.c.origin.callers, callerPrefix{s.Prefix, item.line})
		}
		r.From = append(r.From, s)
	}
	identity := n.get("identity")
	if identity.kind != absent && identity.blank() {
		d.failf(identity.line, `"identity" is empty; list some, or remove the key to allow any`)
	}
	r.Identities = each(d, identity, maxRuleList, parseIdentity)
	r.Ports = d.ports(n.get("ports"), "allow")
	return r
}

func (d *decoder) ports(n node, verb string) []policy.Service {
	if n.kind != absent && n.blank() {
		d.failf(n.line, `"ports" is empty; list some, or remove the key to %s every port`, verb)
	}
	return each(d, n, maxRuleList, parseService)
}

func (d *decoder) parseSource(s string) (policy.Source, error) {
	s = inet.Canonical(s)
	if kind := keyword(s); kind != 0 {
		return policy.Source{Kind: kind}, nil
	}
	if zone, ok := strings.CutPrefix(s, "*."); ok {
		zone, err := ParseZone(zone)
		return policy.Source{Kind: policy.Zone, Name: zone}, err
	}
	dotted := strings.Contains(s, ".")
	if isIPv6(s) {
		p, err := d.parsePrefix6(s)
		return policy.Source{Kind: policy.Prefix, Prefix: p}, err
	}
	if strings.ContainsAny(s, "/:") || dotted && numericEnd.MatchString(s) {
		p, err := parsePrefix(s)
		return policy.Source{Kind: policy.Prefix, Prefix: p}, err
	}
	if dotted {
		return policy.Source{Kind: policy.Host, Name: s}, d.checkFullName(s)
	}
	return d.resolveLabel(s)
}

func (d *decoder) checkFullName(name string) error {
	if err := checkDNSName(name, maxName); err != nil {
		return err
	}
	isZone := func(z string) bool {
		return z == d.c.Zone || d.declared(peerZone, z) || d.declared(peerZone, cetp.Pattern(z))
	}
	label, zone, _ := strings.Cut(name, ".")
	switch {
	case d.c.Zone == "" || zone == d.c.Zone && d.declared(hostName, label):
		return nil
	case isZone(name):
		return fmt.Errorf("is a zone; write %q for all its hosts", "*."+name)
	case !isZone(zone):
		return fmt.Errorf(`is in neither this site's zone nor a peer's; correct it, or add %s under "peers"`, zone)
	}
	return nil
}

func (d *decoder) resolveLabel(label string) (policy.Source, error) {
	full := label + "." + d.c.Zone
	switch realm, host := d.declared(realmName, label), d.declared(hostName, label); {
	case realm && host:
		return policy.Source{}, fmt.Errorf("is both a realm and a host; write %s for the host, or rename one of them to mean the realm", full)
	case realm:
		return policy.Source{Kind: policy.Realm, Name: label}, nil
	case host:
		return policy.Source{Kind: policy.Host, Name: full}, nil
	case label == clientsWord:
		return policy.Source{Kind: policy.Realm, Name: ClientRealm}, nil
	}
	choices := append([]string{"local", "peers", "public"}, d.realmNames()...)
	for _, h := range d.c.Hosts {
		choices = append(choices, h.Name)
	}
	choices = slices.DeleteFunc(choices, func(s string) bool { return s == "" || s == ClientRealm })
	return policy.Source{}, fmt.Errorf("is not a realm or a host of this site; %s", d.choose(label, choices))
}

func (d *decoder) declared(what role, value string) bool { return d.c.origin.line(what, value) != 0 }
