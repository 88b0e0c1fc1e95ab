// Package inet has the rules for names and addresses on which the commands, the
// config, the engine and CETP must agree.
package inet

import (
	"net/netip"
	"strings"
)

// Canonical is how names are compared and stored: in lower case, with no final dot.
func Canonical(name string) string { return strings.TrimSuffix(strings.ToLower(name), ".") }

var carrierNAT = netip.MustParsePrefix("100.64.0.0/10") // RFC 6598

// IsPrivate differs from [netip.Addr.IsPrivate] in counting the addresses behind
// a carrier's NAT, which the Internet cannot reach either.
func IsPrivate(a netip.Addr) bool { return a.IsPrivate() || carrierNAT.Contains(a) }
