// Package propose writes a first config for a machine.
package propose

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"customeredge/internal/dnsmasq"
	"customeredge/internal/inet"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/survey"
)

// Choices are what the operator has decided. What is left empty is worked out.
type Choices struct {
	Zone    string
	Uplinks []string
	Realms  []string // interfaces
}

var (
	notInLabel = regexp.MustCompile(`[^a-z0-9]+`)
	plainWord  = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9._-]*$`)

	proxyPools = []string{"198.18.0.0/16", "198.19.0.0/16", "100.127.0.0/16", "10.255.0.0/16", "172.31.0.0/16"}
)

// Zone proposes a zone for a host name. It is under .internal, which no one can
// delegate, so that it hides no name that is in use.
func Zone(hostname string) string {
	first, _, _ := strings.Cut(hostname, ".")
	return cmp.Or(label(first), "site") + ".internal"
}

func label(name string) string {
	return strings.Trim(notInLabel.ReplaceAllString(strings.ToLower(name), "-"), "-")
}

// Config returns the text of a config.
func Config(c Choices, m *survey.Machine, masqs []dnsmasq.Server) (string, error) {
	uplinks, realms, leftOut := assign(c, m)
	switch {
	case len(uplinks) == 0:
		return "", errors.New("no interface has a default route; name the one toward the Internet with --uplink")
	case len(realms) == 0:
		return "", errors.New("no interface looks like a LAN; give one a private IPv4 address, or name one with --realm.\n" +
			"A relay needs no LAN; docs/reach.md has its config")
	}
	pool := freePool(m)

	var text strings.Builder
	fmt.Fprintf(&text, "zone: %s\n\n", scalar(inet.Canonical(c.Zone)))
	text.WriteString("coexist: true  # the machine's own routes, firewall and other interfaces go on working\n")
	switch {
	case slices.ContainsFunc(realms, func(r realm) bool { return len(r.IPv6.Subnets()) > 0 }):
		text.WriteString("# IPv6 is in use, and stays with the kernel and your firewall. Once the rules below admit\n" +
			"# all that should pass over it, have them hold there too:\n# ipv6: true\n")
	case m.HasIPv6:
		text.WriteString("ipv6: true  # the rules hold for IPv6 too, and nothing comes in that they do not allow\n")
	}
	text.WriteString("\nuplinks:\n")
	for _, u := range uplinks {
		fmt.Fprintf(&text, "  - interface: %s  # %s\n", scalar(u.Name), describe(u))
		if source := snatAddr(m, realms, u); source.IsValid() {
			fmt.Fprintf(&text, "    source: %v  # as in your SNAT rule\n", source)
		}
	}
	text.WriteString("\nrealms:\n")
	for _, r := range realms {
		fmt.Fprintf(&text, "  - name: %s\n    interface: %s  # %s%s\n", scalar(r.name), scalar(r.Name), describe(r.Interface), behind(r.Routed))
		text.WriteString("    direct: true  # a neighbour's name gives its real address\n")
		text.WriteString(allowSection(m, realms, r, pool))
	}
	text.WriteString(strings.Join(leftOut, ""))
	fmt.Fprintf(&text, "\nproxy_pool: %s\n", pool)
	text.WriteString(dnsSection(masqs, realms))
	text.WriteString(hostsAdvice)
	return text.String(), nil
}

// dnsSection keeps the dnsmasq that answers a realm now, with its records and blocklists.
func dnsSection(masqs []dnsmasq.Server, realms []realm) string {
	for _, m := range masqs {
		for _, r := range realms {
			if m.Port != 0 && len(r.Addrs) > 0 && m.Serves(r.Name, r.Addrs) {
				upstream := netip.AddrPortFrom(m.Addr(r.Addrs[0].Addr()), m.PortBeside())
				return fmt.Sprintf("\ndns:\n  upstreams: [%q]  # dnsmasq, with port=%d\n", upstream, upstream.Port())
			}
		}
	}
	return ""
}

const hostsAdvice = `
# Every host reaches the Internet. To be reached from outside its realm, a host
# needs an "allow" rule under "hosts" or under its realm; see docs/config.md.
`

// freePool falls back on the usual pool, whose overlap "ces check" or the survey explains.
func freePool(m *survey.Machine) netip.Prefix {
	const widest = 8 // a shorter prefix is a way to the Internet
	for _, text := range proxyPools {
		pool := netip.MustParsePrefix(text)
		hasAddrs := slices.ContainsFunc(m.Interfaces, func(i survey.Interface) bool { return i.Meets(pool) })
		isRouted := slices.ContainsFunc(m.Routes, func(r kernel.Route) bool { return r.Dst.Bits() >= widest && r.Dst.Overlaps(pool) })
		if !hasAddrs && !isRouted {
			return pool
		}
	}
	return netip.MustParsePrefix(proxyPools[0])
}

func behind(routed []netip.Prefix) string {
	const most = 4
	switch {
	case len(routed) == 0:
		return ""
	case len(routed) > most:
		return fmt.Sprintf(", with %d subnets behind it", len(routed))
	}
	return ", with " + strings.Trim(fmt.Sprint(routed), "[]") + " behind it"
}

func describe(i survey.Interface) string {
	switch {
	case i.Index == 0:
		return "does not exist, and will be used when it does"
	case len(i.Addrs) == 0:
		return "has no IPv4 address"
	}
	return "has " + strings.Trim(fmt.Sprint(i.Addrs), "[]")
}

// scalar quotes text that YAML would not read as itself.
func scalar(text string) string {
	if plainWord.MatchString(text) && !slices.Contains([]string{"null", "true", "false"}, strings.ToLower(text)) {
		return text
	}
	return strconv.Quote(text)
}
