package dnsproxy

// Some names mean something only within a site. The provider can know nothing of them, and should
// learn nothing from them. They go to a server of the site's own, or else are answered here.

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

const (
	localhostZone = "localhost"     // RFC 6761
	invalidZone   = "invalid"       // likewise
	resolverZone  = "resolver.arpa" // RFC 9462; another resolver's answer would lead clients past us

	loopback4Name = "1.0.0.127.in-addr.arpa."
	loopback6Name = "1.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.ip6.arpa."
)

// localArpaZones are those of RFC 6303, 7793, 8375, 9462 and 9665.
var localArpaZones = func() map[string]bool {
	zones := map[string]bool{"home.arpa": true, resolverZone: true, "service.arpa": true}
	for _, octets := range []string{"0", "10", "127", "254.169", "168.192", "2.0.192", "100.51.198", "113.0.203", "255.255.255.255"} {
		zones[octets+".in-addr.arpa"] = true
	}
	for n := 16; n < 32; n++ {
		zones[fmt.Sprint(n, ".172.in-addr.arpa")] = true
	}
	for n := 64; n < 128; n++ {
		zones[fmt.Sprint(n, ".100.in-addr.arpa")] = true
	}
	zeros := strings.Repeat(".0", 31)
	for _, nibbles := range []string{"0" + zeros, "1" + zeros, "d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2"} {
		zones[nibbles+".ip6.arpa"] = true
	}
	return zones
}()

// localZoneOf returns the local zone that holds fqdn, or "". Names in "test" are not local, as
// a lab's provider serves them.
func localZoneOf(fqdn string) string {
	last, _ := dns.PrevLabel(fqdn, 1)
	switch top := fqdn[last : len(fqdn)-1]; top {
	case localhostZone, invalidZone, "local", "onion", "alt", "internal": // and RFC 6762, 7686 and 9476, and ICANN's for private use
		return top
	case "arpa":
		for off := 0; off < last; off, _ = dns.NextLabel(fqdn, off) {
			if suffix := fqdn[off : len(fqdn)-1]; localArpaZones[suffix] {
				return suffix
			}
		}
	}
	return ""
}

// resolveLocal answers for a name in a local zone. The spare answer, if any, is a neighbour's name.
func (s *Server) resolveLocal(buf []byte, q query, z *zones, zone string, spare *answer) ([]byte, deferred) {
	isFixed := zone == localhostZone || zone == invalidZone || zone == resolverZone
	if !isFixed && len(s.ownUpstreams.servers()) > 0 {
		return s.forward(buf, q, q.cacheKey(z, s.ownUpstreams), spare)
	}
	s.count("kept_local")
	return q.reply(buf, s.answerLocal(z, &q, zone)), nil
}

func (s *Server) answerLocal(z *zones, q *query, zone string) answer {
	switch {
	case zone == localhostZone:
		return z.found(q, zone, addressRecords(q.name, netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()))
	case q.name == loopback4Name, q.name == loopback6Name:
		return z.found(q, zone, pointerRecords(q.name, localhostZone))
	case q.name == zone+"." && strings.HasSuffix(zone, ".arpa"): // the others do not exist in the root
		return z.found(q, zone, z.apexRecords(zone, nil))
	case zone == resolverZone, s.hasNamesBelow(z, q.name):
		return z.negative(q, zone, dns.RcodeSuccess)
	}
	return z.negative(q, zone, dns.RcodeNameError)
}

// hasNamesBelow reports whether we may have some. NXDOMAIN would deny them too (RFC 8020).
func (s *Server) hasNamesBelow(z *zones, fqdn string) bool {
	if prefix, exact := reverseName(fqdn); exact {
		return !prefix.IsSingleIP()
	}
	if prefix, ok := reverseName6(fqdn); ok && prefix.Overlaps(z.IPv6.ProxyPrefix) {
		return true
	}
	isBelow := func(zone string) bool { return strings.HasSuffix(zone+".", "."+fqdn) }
	for zone := range *s.forwardZones.Load() {
		if isBelow(zone) {
			return true
		}
	}
	return isBelow(z.Name) || slices.ContainsFunc(z.Peers, isBelow)
}
