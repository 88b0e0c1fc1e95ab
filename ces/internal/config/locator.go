package config

import (
	"errors"
	"net"
	"slices"
	"strings"

	"customeredge/cetp"
	"customeredge/internal/inet"
)

const (
	maxVia = 4
	// defaultRelayRate is in kilobits a second.
	defaultRelayRate = 100_000
)

// locators decodes where a peer is: at addresses, or at names.
func (d *decoder) locators(p *Peer, n node) {
	for _, item := range d.items(n, maxServers) {
		var name cetp.NamedLocator
		if !looksNamed(item.text) {
			p.Locators = append(p.Locators, each(d, item, 1, withPort(DefaultCETPPort))...)
		} else if set(d, &name, item, parseNamedLocator) {
			p.Names = append(p.Names, name)
		}
	}
}

// looksNamed tells a name from an address, even one that is mistyped.
func looksNamed(s string) bool {
	host, _, _ := strings.Cut(strings.ToLower(s), ":")
	return strings.ContainsAny(host, "abcdefghijklmnopqrstuvwxyz") && strings.Count(s, ":") < 2 && !strings.Contains(s, "[")
}

func parseNamedLocator(s string) (l cetp.NamedLocator, err error) {
	if strings.Contains(s, "/") {
		return l, errors.New("is not a DNS name with an optional port; write it as in branch.example.net or branch.example.net:7410")
	}
	l = cetp.NamedLocator{Name: s, Port: DefaultCETPPort}
	if name, port, err := net.SplitHostPort(s); err == nil {
		if l.Port, err = parsePort(port); err != nil {
			return l, errors.New("has no valid port; write a number from 1 to 65535 after the colon, or leave both out")
		}
		l.Name = name
	}
	if l.Name = inet.Canonical(l.Name); !strings.Contains(l.Name, ".") {
		return l, errors.New("is not an IP address or a full DNS name; write it as in 192.0.2.1 or branch.example.net")
	}
	l.Name, err = ParseZone(l.Name)
	return l, err
}

// relaying decodes whether we relay for a peer, and how fast.
func (d *decoder) relaying(p *Peer, entry node) {
	var on bool
	grant, rate := entry.get("relay"), entry.get("relay_rate")
	if set(d, &on, grant, parseBool); on {
		p.RelayRate = defaultRelayRate
		set(d, &p.RelayRate, rate, parseRate)
	} else if rate.kind != absent && grant.kind == absent {
		d.failf(rate.line, `"relay_rate" does nothing here; add "relay: true", or remove it`)
	}
}

// peersVia decodes each "via". It must run once every peer is known.
func (d *decoder) peersVia(entries node) {
	var zones []string
	for _, p := range d.c.Peers {
		if !p.IsPattern() {
			zones = append(zones, p.Zone)
		}
	}
	for i, n := range d.items(entries, maxPeers) {
		p := &d.c.Peers[i]
		p.Via = each(d, n.get("via"), maxVia, func(s string) (string, error) {
			switch s = inet.Canonical(s); {
			case s == p.Zone:
				return s, errors.New("is the peer itself; name the peer that relays to it")
			case !slices.Contains(zones, s) && !slices.Contains(zones, ""):
				return s, errors.New(`is not the zone of a peer; give it an entry of its own under "peers"`)
			}
			return s, nil
		})
		slices.Sort(p.Via)
		p.Via = slices.Compact(p.Via)
	}
}
