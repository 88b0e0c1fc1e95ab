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
)

// Choices are what the operator has decided. What is left empty is worked out.
type Choices struct {
	Zone    string
	Uplinks []string
	Realms  []string // interfaces
}

var (
	virtualNetwork = regexp.MustCompile(`^(docker|virbr|lxcbr|lxdbr|incusbr|podman|cni|veth|br-[0-9a-f]{12}$)`)
	notInLabel     = regexp.MustCompile(`[^a-z0-9]+`)
	plainWord      = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9._-]*$`)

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
func Config(c Choices, machine []kernel.Candidate, masqs []dnsmasq.Server) (string, error) {
	addrs := make(map[string][]netip.Prefix)
	uplinks, realms := slices.Clone(c.Uplinks), slices.Clone(c.Realms)
	var leftOut []string
	for _, iface := range machine {
		addrs[iface.Name] = iface.Addrs
		switch why := unfit(iface); {
		case slices.Contains(c.Uplinks, iface.Name), slices.Contains(c.Realms, iface.Name):
		case iface.Default && c.Uplinks == nil:
			uplinks = append(uplinks, iface.Name)
		case why == "" && c.Realms == nil:
			realms = append(realms, iface.Name)
		case len(iface.Addrs) > 0:
			leftOut = append(leftOut, fmt.Sprintf("  # Left out: %s, which %s.\n", scalar(iface.Name), cmp.Or(why, "was not chosen")))
		}
	}
	switch {
	case len(uplinks) == 0:
		return "", errors.New("no interface has a default route; name the one toward the Internet with --uplink")
	case len(realms) == 0:
		return "", errors.New("no interface looks like a LAN; give one a private IPv4 address, or name one with --realm")
	}

	var text strings.Builder
	fmt.Fprintf(&text, "zone: %s\n\nuplinks:\n", scalar(inet.Canonical(c.Zone)))
	for _, name := range uplinks {
		fmt.Fprintf(&text, "  - interface: %s  # %s\n", scalar(name), describe(addrs[name]))
	}
	text.WriteString("\nrealms:\n")
	taken := map[string]bool{"": true, "local": true, "peers": true, "public": true}
	for _, name := range realms {
		realm := label(name)
		for n := 1; taken[realm]; n++ {
			realm = fmt.Sprint("lan", n)
		}
		taken[realm] = true
		fmt.Fprintf(&text, "  - name: %s\n    interface: %s  # %s\n", scalar(realm), scalar(name), describe(addrs[name]))
		text.WriteString("    direct: true  # a neighbour's name gives its real address\n")
	}
	text.WriteString(strings.Join(leftOut, ""))
	fmt.Fprintf(&text, "\nproxy_pool: %s\n", freePool(machine))
	text.WriteString(dnsSection(masqs, realms, addrs))
	text.WriteString(hostsAdvice)
	return text.String(), nil
}

// dnsSection keeps the dnsmasq that answers a realm now, with its records and blocklists.
func dnsSection(masqs []dnsmasq.Server, realms []string, addrs map[string][]netip.Prefix) string {
	for _, m := range masqs {
		for _, name := range realms {
			if m.Port != 0 && len(addrs[name]) > 0 && m.Serves(name, addrs[name]) {
				upstream := netip.AddrPortFrom(m.Addr(addrs[name][0].Addr()), m.PortBeside())
				return fmt.Sprintf("\ndns:\n  upstreams: [%q]  # dnsmasq, with port=%d\n", upstream, upstream.Port())
			}
		}
	}
	return ""
}

const hostsAdvice = `
# Every host reaches the Internet. To be reached from outside its realm, a host
# needs a name and an "allow" rule under "hosts"; see docs/config.md.
`

// unfit says why an interface is unlikely to be a realm, or returns "".
func unfit(iface kernel.Candidate) string {
	private := func(p netip.Prefix) bool { return !p.IsSingleIP() && inet.IsPrivate(p.Addr()) }
	switch {
	case iface.Default:
		return "has a default route"
	case iface.PointToPoint:
		return "is a tunnel"
	case virtualNetwork.MatchString(iface.Name):
		return "seems to serve containers or virtual machines"
	case !slices.ContainsFunc(iface.Addrs, private):
		return "has no private subnet"
	}
	return ""
}

// freePool falls back on the usual pool, whose overlap "ces check" explains.
func freePool(machine []kernel.Candidate) string {
	for _, pool := range proxyPools {
		overlaps := netip.MustParsePrefix(pool).Overlaps
		if !slices.ContainsFunc(machine, func(c kernel.Candidate) bool { return slices.ContainsFunc(c.Addrs, overlaps) }) {
			return pool
		}
	}
	return proxyPools[0]
}

func describe(addrs []netip.Prefix) string {
	if len(addrs) == 0 {
		return "has no IPv4 address"
	}
	return "has " + strings.Trim(fmt.Sprint(addrs), "[]")
}

// scalar quotes text that YAML would not read as itself.
func scalar(text string) string {
	if plainWord.MatchString(text) && !slices.Contains([]string{"null", "true", "false"}, strings.ToLower(text)) {
		return text
	}
	return strconv.Quote(text)
}
