package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"customeredge/ces/internal/policy"
)

// The interfaces at which the gateway translates between the families.
const (
	EdgeInterface = "ces6" // for the hosts of its realms
	CLATInterface = "ces4" // for an uplink that has only IPv6
)

// EdgeRealm is how IPv4 sees the hosts behind the EdgeInterface. No other can have that name.
const EdgeRealm = "(ipv6)"

// Shadows is the subnet of the EdgeRealm, with the gateway's address. No network can be using it.
var Shadows = netip.MustParsePrefix("0.64.0.1/10")

// CLATAddress is that of the CLATInterface (RFC 7335).
var CLATAddress = netip.MustParsePrefix("192.0.0.2/29")

const addIPv6 = `add "ipv6: true" at the top of the file`

func isIPv6(s string) bool { return strings.Count(s, ":") > 1 }

func (d *decoder) checkIPv6(a netip.Addr) error {
	switch {
	case a.Is4In6():
		return fmt.Errorf("is an IPv4 address in disguise; write %s", a.Unmap())
	case !d.c.IPv6:
		return errors.New("is IPv6, which the gateway leaves alone; " + addIPv6)
	}
	return nil
}

func (d *decoder) parseHostAddr6(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(strings.TrimSpace(s))
	switch {
	case strings.Contains(s, "/"):
		return a, errors.New("has a prefix length; write the address alone")
	case err != nil:
		return a, errors.New("is not an IPv6 address; write it as in 2001:db8::10")
	case a.Zone() != "" || !a.IsGlobalUnicast() || a.Is4() || a.As16()[0] == 0 && !a.Is4In6():
		return a, errors.New(`is not an address that can be routed; give a global or a unique local one, or the host's "mac"`)
	}
	return a, d.checkIPv6(a)
}

// parsePrefix6 takes a lone address as a /128.
func (d *decoder) parsePrefix6(s string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(s)
	if !strings.Contains(s, "/") {
		p, err = netip.ParsePrefix(s + "/128")
	}
	switch {
	case err != nil:
		return p, errors.New("is not an IPv6 prefix; write it as in 2001:db8::/32")
	case p.Addr().IsLinkLocalUnicast():
		return p, errors.New("is link-local, and so never passes the gateway; name the realm or the host")
	case p != p.Masked():
		return p, fmt.Errorf("has bits set beyond its length; write %s if you mean that whole network", p.Masked())
	}
	return p, d.checkIPv6(p.Addr())
}

// everywhere adds all of IPv6 to a deny rule that names all of IPv4.
func (d *decoder) everywhere(to []policy.Source) []policy.Source {
	if d.c.IPv6 && slices.ContainsFunc(to, func(s policy.Source) bool {
		return s.Kind == policy.Prefix && s.Prefix.Bits() == 0 && s.Prefix.Addr().Is4()
	}) {
		return append(to, policy.Source{Kind: policy.Prefix, Prefix: netip.PrefixFrom(netip.IPv6Unspecified(), 0)})
	}
	return to
}

// checkRealm6 reports whether a realm is served without an IPv4 address.
func (m *machine) checkRealm6(r Realm) bool {
	own, line := m.ifaces[r.Interface].IPv6.OnLink, m.c.origin.line(interfaceName, r.Interface)
	for _, other := range m.c.Realms[:slices.IndexFunc(m.c.Realms, func(o Realm) bool { return o.Name == r.Name })] {
		if i := slices.IndexFunc(own, func(p netip.Prefix) bool { return slices.Contains(m.ifaces[other.Interface].IPv6.OnLink, p) }); i >= 0 {
			text := fmt.Sprintf("realms %s and %s have the same IPv6 prefix, %s", other.Name, r.Name, own[i])
			m.lackf(Lack{Text: text + ", which serves neither", Remedy: "Give each realm a prefix of its own."}, line, "%s; give each its own", text)
		}
	}
	if r.NAT64 && len(own) == 0 {
		text := fmt.Sprintf("realm %s has no NAT64: %s has no IPv6 prefix", r.Name, r.Interface)
		m.lackf(Lack{Text: text, Remedy: "Give it an address in the realm's prefix."}, line, `%s; give it an address in one with "ip address add"`, text)
	}
	return r.NAT64 || len(own) > 0
}

// checkHost6 takes an address outside the realm for a lack and not a mistake, as a provider may change its prefix.
func (m *machine) checkHost6(h Host) {
	i := slices.IndexFunc(m.c.Realms, func(r Realm) bool { return r.Name == h.Realm })
	if !h.Address6.IsValid() || i < 0 {
		return
	}
	if slices.Contains(m.ifaces[m.c.Realms[i].Interface].IPv6.Addrs, h.Address6) {
		m.failf(m.c.origin.line(hostAddress, h.Address6.String()), "address %s is the gateway's own; correct the address of host %s", h.Address6, h.Name)
	}
	if !slices.ContainsFunc(m.ifaces[m.c.Realms[i].Interface].IPv6.Subnets(), func(p netip.Prefix) bool { return p.Contains(h.Address6) }) {
		text := fmt.Sprintf("host %s is not served: %s is outside realm %s", h.Name, h.Address6, h.Realm)
		m.lacks = append(m.lacks, Lack{Text: text, Remedy: `Correct its address, or give its "mac" instead, which holds under any prefix.`})
	}
}

// checkExit6 warns if hosts have been given addresses that lead nowhere.
func (m *machine) checkExit6() {
	hasGlobal := func(r Realm) bool {
		return slices.ContainsFunc(m.ifaces[r.Interface].IPv6.OnLink, func(p netip.Prefix) bool { return !p.Addr().IsPrivate() })
	}
	hasExit := slices.ContainsFunc(m.names, func(name string) bool { return m.ifaces[name].IPv6.IsExit })
	if !hasExit && slices.ContainsFunc(m.c.Realms, hasGlobal) {
		m.lacks = append(m.lacks, Lack{
			Text:   "the realms have global IPv6 prefixes, but the machine has no IPv6 default route",
			Remedy: "Check the provider's router advertisements, and that the uplink has accept_ra=2.", Spare: true,
		})
	}
}
