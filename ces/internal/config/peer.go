package config

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"

	"customeredge/ces/internal/policy"
	"customeredge/cetp"
	"customeredge/nat"
)

const maxPeerKeys = 8

func (d *decoder) peer(n node) Peer {
	n = d.fields(n, "zone", "key", "ca", "locators", "via", "relay", "relay_rate", "transit", "duplicate_media", "reach", "subnets")
	var p Peer
	if zone := d.need(n, "zone", "branch.example.com"); set(d, &p.Zone, zone, parsePeerZone) {
		if p.Zone == d.c.Zone {
			d.failf(zone.line, "the peer zone %s is this site's own; write the other site's zone", quote(p.Zone))
		} else {
			d.claim(zone, peerZone, p.Zone)
		}
	}
	keys, ca, locators := n.get("key"), n.get("ca"), n.get("locators")
	switch {
	case p.IsPattern():
		ca = d.need(n, "ca", "/etc/ces/ca.pem")
		for _, one := range []node{keys, locators, n.get("transit")} {
			if one.kind != absent {
				d.failf(one.line, "a pattern stands for many sites, and %s for one; give that site an entry of its own", one.subject())
			}
		}
	case ca.kind == absent:
		keys = d.need(n, "key", `"ed25519:..."`)
	}
	set(d, &p.CA, ca, d.parseFile)
	for _, item := range d.items(keys, maxPeerKeys) {
		var key ed25519.PublicKey
		if set(d, &key, item, parseKey) && d.claim(item, peerKey, cetp.FormatKey(key)) {
			p.Keys = append(p.Keys, key)
		}
	}
	d.locators(&p, locators)
	d.relaying(&p, n)
	if ports := n.get("transit"); !p.IsPattern() && set(d, &p.Transit, ports, parseTransit) {
		d.claimTransit(ports.line, p.Transit)
	}
	set(d, &p.DuplicateMedia, n.get("duplicate_media"), parseBool)
	d.subnets(p, n.get("subnets"))
	return p
}

// leastTransit is a few calls' worth of ports.
const leastTransit = 64

func parseTransit(s string) (policy.PortRange, error) {
	if _, err := parseBool(s); err == nil {
		return policy.PortRange{}, errors.New("is not a range; write the public ports that the peer may use, as in 20000-24999, or remove the key")
	}
	r, err := parsePassivePorts(s)
	if err == nil && r.Last-r.First < leastTransit-1 {
		err = fmt.Errorf("has too few ports; give at least %d, as in 20000-24999", leastTransit)
	}
	return r, err
}

// claimTransit notes a peer's ports, up to the first that it cannot have.
func (d *decoder) claimTransit(line int, r policy.PortRange) {
	for _, proto := range []nat.Proto{nat.TCP, nat.UDP} {
		if port, use := d.claimPorts(line, Forward{Proto: proto, Ports: r, PublicFirst: r.First}); use != "" {
			d.failf(line, "the public port %d is %s; lend another range", port, use)
			return
		}
	}
}

func (d *decoder) anchor(n node) {
	if !set(d, &d.c.Anchor, n, ParseZone) {
		return
	}
	switch peers := d.c.Peers; {
	case !slices.ContainsFunc(peers, func(p Peer) bool { return p.Zone == d.c.Anchor }):
		d.failf(n.line, `the anchor %s is not the zone of a peer; give it an entry of its own under "peers"`, quote(d.c.Anchor))
	case slices.ContainsFunc(peers, func(p Peer) bool { return p.Transit.First != 0 }):
		d.failf(n.line, `a site that has an anchor cannot be one; remove "anchor", or each "transit"`)
	}
}

// IsPattern reports whether the entry stands for each zone one label below another.
func (p Peer) IsPattern() bool { return strings.HasPrefix(p.Zone, "*.") }

func parsePeerZone(s string) (string, error) {
	if parent, ok := strings.CutPrefix(s, "*."); ok {
		parent, err := ParseZone(parent)
		return "*." + parent, err
	}
	return ParseZone(s)
}

func parseKey(s string) (ed25519.PublicKey, error) {
	key, err := cetp.ParseKey(s)
	if err != nil {
		return nil, errors.New(`is not "ed25519:" and a public key in 44 characters of base64; paste the line that "ces key" prints at that site`)
	}
	return key, nil
}
