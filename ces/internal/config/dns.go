package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"customeredge/internal/inet"
)

const (
	maxDNSZones   = 64
	maxForwarders = 16
)

// A DNSZone is a zone that other servers answer.
type DNSZone struct {
	Name      string
	Upstreams []ZoneUpstream
}

// A ZoneUpstream is a server of a DNSZone.
type ZoneUpstream struct {
	Addr  netip.AddrPort
	Realm string // of the listed host that it is; if empty, the machine's routes lead to it
}

// dnsZones decodes "dns.zones", which may refer to hosts and peers.
func (d *decoder) dnsZones(n node) (zones []DNSZone) {
	for _, item := range d.items(n, maxDNSZones) {
		item = d.fields(item, "zone", "upstreams")
		var z DNSZone
		if name := d.need(item, "zone", "ad.example.com"); set(d, &z.Name, name, d.parseDNSZone) {
			d.claim(name, dnsZone, z.Name)
		}
		z.Upstreams = each(d, d.need(item, "upstreams", "[10.1.0.5]"), maxServers, d.parseZoneUpstream)
		zones = append(zones, z)
	}
	return zones
}

func (d *decoder) parseDNSZone(s string) (string, error) {
	s = inet.Canonical(s)
	if _, err := parsePrefix(s); err == nil {
		return "", errors.New("is an address; write a name, such as 0.1.10.in-addr.arpa for the reverse names of 10.1.0.0/24")
	}
	if parent, ok := strings.CutPrefix(s, "*."); ok {
		return "", fmt.Errorf("is a pattern; write %s, which has every name under it", quote(parent))
	}
	// Active Directory has zones such as _msdcs.example.com.
	if _, err := ParseZone(strings.ReplaceAll(s, "_", "x")); err != nil {
		return "", err
	}
	label, parent, _ := strings.Cut(s, ".")
	switch pool, reverse := d.c.ProxyPool, reversePrefix(s); {
	case s == d.c.Zone:
		return "", errors.New(`is this site's own zone, which the gateway answers; change the site's "zone", or name a zone under it`)
	case parent == d.c.Zone && (d.declared(hostName, label) || gatewayName.MatchString(label)):
		return "", fmt.Errorf("would hide the name %s in this site's zone; rename one of them", label)
	case d.declared(peerZone, s), d.declared(peerZone, "*."+s):
		return "", errors.New(`is under "peers" too, so the gateway answers its names; remove one of them`)
	case pool.Contains(reverse.Addr()) && reverse.Bits() >= pool.Bits():
		return "", fmt.Errorf("holds reverse names of proxy_pool %s, which the gateway answers; remove it, or change proxy_pool", pool)
	}
	return s, nil
}

// reversePrefix returns the addresses that a zone under in-addr.arpa is for, or the zero Prefix.
func reversePrefix(zone string) netip.Prefix {
	labels, ok := strings.CutSuffix(zone, ".in-addr.arpa")
	if !ok {
		return netip.Prefix{}
	}
	var addr [4]byte
	known := 0
	for _, label := range slices.Backward(strings.Split(labels, ".")) {
		octet, err := strconv.ParseUint(label, 10, 8)
		if err != nil || known == len(addr) {
			break
		}
		addr[known] = byte(octet)
		known++
	}
	return netip.PrefixFrom(netip.AddrFrom4(addr), 8*known)
}

// parseZoneUpstream takes an address or a host's name, with an optional port.
func (d *decoder) parseZoneUpstream(s string) (ZoneUpstream, error) {
	name, port, hasPort := strings.Cut(s, ":")
	if h := d.listedHost(name); h != nil {
		if h.Realm == SelfRealm {
			return ZoneUpstream{}, errors.New("is the gateway's own machine; write the other server's address and port, as in 127.0.0.1:5335")
		}
		if !h.Address.IsValid() {
			return ZoneUpstream{}, errors.New(`is a host with no "address"; give it one`)
		}
		if !hasPort {
			port = strconv.Itoa(dnsPort)
		}
		number, err := parsePort(port)
		return ZoneUpstream{netip.AddrPortFrom(h.Address, number), h.Realm}, err
	}
	addr, err := withPort(dnsPort)(s)
	switch {
	case err != nil && dnsLabel.MatchString(inet.Canonical(name)) && !numericEnd.MatchString(name):
		return ZoneUpstream{}, errors.New(`is neither an IP address nor a name under "hosts"; write one of those`)
	case err != nil:
		return ZoneUpstream{}, err
	case d.c.ProxyPool.Contains(addr.Addr()):
		return ZoneUpstream{}, fmt.Errorf("is inside proxy_pool %s; write the server's real address", d.c.ProxyPool)
	}
	u := ZoneUpstream{Addr: addr}
	for _, h := range d.c.Hosts {
		if h.Address != addr.Addr() {
			continue
		}
		if u.Realm != "" {
			return u, fmt.Errorf("is a host in both realm %s and realm %s; write the host's name instead, such as %s", u.Realm, h.Realm, h.Name)
		}
		u.Realm = h.Realm
	}
	return u, nil
}

// listedHost returns the host with a label or a full name, or nil.
func (d *decoder) listedHost(name string) *Host {
	label := strings.TrimSuffix(inet.Canonical(name), "."+d.c.Zone)
	if i := slices.IndexFunc(d.c.Hosts, func(h Host) bool { return h.Name == label }); i >= 0 && label != "" {
		return &d.c.Hosts[i]
	}
	return nil
}

// parseForwarder takes an item of "dns.forwarders".
func (d *decoder) parseForwarder(s string) (string, error) {
	h := d.listedHost(s)
	if h == nil {
		return "", errors.New(`is not a name under "hosts"; list the resolver there, and write its name here`)
	}
	return h.Name, nil
}

// checkDNSZone refuses an upstream that is the gateway, or that could be in either of two realms.
func (m *machine) checkDNSZone(z DNSZone) {
	line := m.c.origin.line(dnsZone, z.Name)
	for _, u := range z.Upstreams {
		addr := u.Addr.Addr()
		owner, isOwn := m.owners[addr]
		var realms []string
		for _, r := range m.c.Realms {
			if slices.ContainsFunc(m.ifaces[r.Interface].Addrs, func(p netip.Prefix) bool { return p.Contains(addr) }) {
				realms = append(realms, r.Name)
			}
		}
		switch {
		case isOwn && u.Addr.Port() == dnsPort && m.c.origin.line(interfaceName, owner) != 0:
			m.failf(line, "the upstream %s of %s is the gateway itself; add the port of the other server, as in 127.0.0.1:5335", addr, z.Name)
		case !isOwn && u.Realm == "" && len(realms) > 1:
			m.failf(line, `the upstream %s of %s could be in any of the realms %s; list it under "hosts", with its realm`, addr, z.Name, enumerate(realms))
		}
	}
}
