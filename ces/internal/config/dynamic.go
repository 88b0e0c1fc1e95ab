package config

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"

	"customeredge/internal/inet"
)

var (
	tsigName       = regexp.MustCompile(`^[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*$`)
	tsigAlgorithms = []string{"hmac-sha1", "hmac-sha224", "hmac-sha256", "hmac-sha384", "hmac-sha512"}
)

// locate decodes where a host's address comes from: the file, DHCP or an update.
func (d *decoder) locate(h *Host, n node) {
	hasDHCP := slices.ContainsFunc(d.c.Realms, func(r Realm) bool { return r.Name == h.Realm && r.DHCPFile != "" })
	addr, mac := n.get("address"), n.get("mac")
	keys := d.listed[h.Name]
	if !hasDHCP && len(keys) == 0 && mac.kind == absent && n.get("address6").kind == absent && h.Realm != "" {
		addr = d.need(n, "address", "10.1.0.20")
	}
	if addr.kind == scalar && isIPv6(addr.text) {
		if set(d, &h.Address6, addr, d.parseHostAddr6) {
			d.claim(addr, hostAddress, h.Address6.String())
		}
	} else if set(d, &h.Address, addr, parseHostAddr) && h.Realm != "" {
		d.claim(addr, hostAddress, h.place())
	}
	if second := n.get("address6"); h.Address6.IsValid() && second.kind != absent {
		d.failf(second.line, `"address6" is for a host whose "address" is IPv4; remove one of them`)
	} else if set(d, &h.Address6, second, d.parseHostAddr6) {
		d.claim(second, hostAddress, h.Address6.String())
	}
	set(d, &h.MAC, mac, parseMAC)
	if h.Realm == "" {
		return
	}
	switch {
	case h.MAC == "":
	case d.c.IPv6: // it chooses the host's IPv6 addresses
		d.claim(mac, hostMAC, h.MAC+" in "+h.Realm)
	case h.Address.IsValid():
		d.failf(mac.line, `"mac" chooses a lease, but the host has a fixed "address"; remove one of them`)
	case !hasDHCP:
		d.failf(mac.line, `"mac" chooses a lease, but realm %s has no "leases"; name its lease file there`, h.Realm)
	default:
		d.claim(mac, hostMAC, h.MAC+" in "+h.Realm)
	}
	for _, k := range keys {
		if k.realm != h.Realm && k.realm != "" {
			d.failf(k.line, "the host %s is in realm %s, and this key works in %s; list it under a key of its own realm", h.Name, h.Realm, k.realm)
		} else if h.Address.IsValid() || h.Address6.IsValid() || h.MAC != "" {
			d.failf(k.line, `the host %s has an "address" or a "mac", so no update can move it; remove that, or leave the host out here`, h.Name)
		}
	}
}

func parseMAC(s string) (string, error) {
	mac, err := net.ParseMAC(s)
	if err != nil || len(mac) != 6 {
		return "", errors.New("is not an Ethernet address; write it as in 02:00:5e:10:00:01")
	}
	const groupBit = 1
	if mac[0]&groupBit != 0 || bytes.Equal(mac, make([]byte, len(mac))) {
		return "", errors.New("is a multicast address or all zeros, which no machine has; copy the host's own from its network settings")
	}
	return mac.String(), nil
}

// A listing is a host's place in the "hosts" of an update key.
type listing struct {
	realm string
	line  int
}

func (d *decoder) updateKey(n node) UpdateKey {
	n = d.fields(n, "name", "algorithm", "secret", "secret_file", "realm", "hosts")
	k := UpdateKey{Algorithm: "hmac-sha256"}
	if name := d.need(n, "name", "dhcp"); set(d, &k.Name, name, parseKeyName) {
		d.claim(name, keyName, k.Name)
	}
	set(d, &k.Algorithm, n.get("algorithm"), parseAlgorithm)
	k.Secret = d.secret(n)
	k.Realm = d.realmOf(n, "key")
	hosts := n.get("hosts")
	if hosts.kind != absent && hosts.blank() {
		d.failf(hosts.line, `"hosts" is empty; list some, or remove the key to allow any name that is not configured`)
	}
	if d.listed == nil {
		d.listed = map[string][]listing{}
	}
	for _, item := range d.items(hosts, maxHosts) {
		var name string
		if set(d, &name, item, parseHostName) {
			k.Hosts = append(k.Hosts, name)
			d.listed[name] = append(d.listed[name], listing{k.Realm, item.line})
		}
	}
	return k
}

func parseKeyName(s string) (string, error) {
	if s = inet.Canonical(s); !tsigName.MatchString(s) || len(s) > maxName {
		return "", errors.New("is not a key's name; write a DNS name of letters, digits, hyphens and underscores")
	}
	return s, nil
}

func parseAlgorithm(s string) (string, error) {
	if s = inet.Canonical(s); !slices.Contains(tsigAlgorithms, s) {
		return "", fmt.Errorf("is not supported; use one of %s", strings.Join(tsigAlgorithms, ", "))
	}
	return s, nil
}
