package config

import (
	"crypto/ed25519"
	"errors"
	"strings"

	"customeredge/cetp"
)

const maxPeerKeys = 8

func (d *decoder) peer(n node) Peer {
	n = d.fields(n, "zone", "key", "ca", "locators")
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
		for _, one := range []node{keys, locators} {
			if one.kind != absent {
				d.failf(one.line, "a pattern stands for many sites, and %s for one; give that site an entry of its own", one.subject())
			}
		}
	case ca.kind == absent:
		keys = d.need(n, "key", `"ed25519:..."`)
	}
	set(d, &p.CA, ca, d.parsePath)
	for _, item := range d.items(keys, maxPeerKeys) {
		var key ed25519.PublicKey
		if set(d, &key, item, parseKey) && d.claim(item, peerKey, cetp.FormatKey(key)) {
			p.Keys = append(p.Keys, key)
		}
	}
	p.Locators = each(d, locators, maxServers, withPort(cetpPort))
	return p
}

// IsPattern reports whether the entry stands for each zone one label below another.
func (p Peer) IsPattern() bool { return strings.HasPrefix(p.Zone, "*.") }

func parsePeerZone(s string) (string, error) {
	if parent, ok := strings.CutPrefix(s, "*."); ok {
		parent, err := parseZone(parent)
		return "*." + parent, err
	}
	return parseZone(s)
}

func parseKey(s string) (ed25519.PublicKey, error) {
	key, err := cetp.ParseKey(s)
	if err != nil {
		return nil, errors.New(`is not "ed25519:" and a public key in 44 characters of base64; paste the line that "ces key" prints at that site`)
	}
	return key, nil
}
