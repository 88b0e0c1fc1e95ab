package propose

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/survey"
)

// This file has the keys that keep up what the machine does now.

// allowSection opens a realm to those that reach it now. It leaves one closed if the
// operator's rules might not go on holding for it.
func allowSection(m *survey.Machine, realms []realm, to realm, pool netip.Prefix) string {
	var rules, notes strings.Builder
	for _, from := range realms {
		if from.Name == to.Name || !from.Forwards || m.HasGateway {
			continue
		}
		const withheld = "    # %s may reach part of this realm now, but gets no rule: %s.\n"
		switch name := scalar(from.name); m.Crossing(from.Interface, to.Interface, pool) {
		case survey.Open:
			fmt.Fprintf(&rules, "      - from: %s  # your firewall passes all of this\n", name)
		case survey.Filtered:
			fmt.Fprintf(&rules, "      - from: %s  # your firewall passes only some of this, and goes on deciding\n", name)
		case survey.Bypassed:
			fmt.Fprintf(&notes, withheld, name, "your firewall would accept it all by the gateway's mark")
		case survey.Unseen:
			fmt.Fprintf(&notes, withheld, name, "what limits it now might not hold for calls by name")
		case survey.Closed:
		}
	}
	if rules.Len() == 0 {
		return notes.String()
	}
	return "    allow:  # the machine forwards these now; remove one to close that way\n" + rules.String() + notes.String()
}

// snatAddr returns the one of an uplink's several addresses that SNAT gives every realm.
func snatAddr(m *survey.Machine, realms []realm, uplink survey.Interface) (source netip.Addr) {
	for _, from := range realms {
		rules := slices.DeleteFunc(m.Translations(from.Interface, uplink), func(r *firewall.Rule) bool { return !survey.Translates(r) })
		if len(rules) == 0 {
			continue
		}
		general := rules[len(rules)-1] // those before it are narrower
		if source = cmp.Or(source, general.To); !general.To.IsValid() || general.To != source {
			return netip.Addr{}
		}
	}
	if len(uplink.Addrs) < 2 || !slices.ContainsFunc(uplink.Addrs, func(p netip.Prefix) bool { return p.Addr() == source }) {
		return netip.Addr{}
	}
	return source
}
