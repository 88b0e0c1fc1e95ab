package cetp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

const (
	naptrService = "CES+cesid"
	naptrPrefix  = "!^.*$!"
	naptrTTL     = 60
	maxLocators  = 8
)

// Announcement returns the record by which peers find a zone's gateway.
func Announcement(zone string, locator netip.AddrPort) *dns.NAPTR {
	zone = dns.CanonicalName(zone)
	ip, family := locator.Addr().Unmap().WithZone(""), "cetp_ipv4"
	if ip.Is6() {
		family = "cetp_ipv6"
	}
	return &dns.NAPTR{
		Hdr:         dns.RR_Header{Name: zone, Rrtype: dns.TypeNAPTR, Class: dns.ClassINET, Ttl: naptrTTL},
		Order:       100,
		Preference:  10,
		Flags:       "U",
		Service:     naptrService,
		Regexp:      fmt.Sprintf("%scesid=1:%s?%s=%s?proto=tls?port=%d!", naptrPrefix, zone, family, ip, locator.Port()),
		Replacement: ".",
	}
}

// parseAnnouncement returns the locator in rr, if it announces the zone's gateway.
func parseAnnouncement(zone string, rr *dns.NAPTR) (netip.AddrPort, bool) {
	text, opened := strings.CutPrefix(rr.Regexp, naptrPrefix)
	text, closed := strings.CutSuffix(text, "!")
	if !opened || !closed || !strings.EqualFold(rr.Flags, "U") || !strings.EqualFold(rr.Service, naptrService) {
		return netip.AddrPort{}, false
	}
	fields := make(map[string]string)
	for field := range strings.SplitSeq(strings.ToLower(text), "?") {
		name, value, _ := strings.Cut(field, "=")
		fields[name] = value
	}
	ip, err := netip.ParseAddr(fields["cetp_ipv4"])
	if err != nil {
		ip, _ = netip.ParseAddr(fields["cetp_ipv6"])
	}
	port, err := strconv.ParseUint(fields["port"], 10, 16)
	if err != nil || port == 0 || fields["proto"] != "tls" || strings.TrimSuffix(fields["cesid"], ".") != "1:"+zone {
		return netip.AddrPort{}, false
	}
	return netip.AddrPortFrom(ip.Unmap(), uint16(port)), mayBeLocator(ip)
}

func dnsQuery(name string, qtype uint16) *dns.Msg {
	const udpSize = 1232 // fits any IPv6 path without fragments
	return new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).SetEdns0(udpSize, false)
}

// locate returns the addresses that a zone announces, best first.
func (n *Node) locate(ctx context.Context, zone string) ([]netip.AddrPort, error) {
	answer, err := n.config.Exchange(ctx, dnsQuery(zone, dns.TypeNAPTR))
	if err != nil {
		return nil, fmt.Errorf("looking up NAPTR: %w", err)
	}
	return Locators(zone, answer)
}

// Locators returns where the answer to a query for a zone's NAPTR records says that
// its gateway is, best first. It is an error if there is no such place.
func Locators(zone string, answer *dns.Msg) ([]netip.AddrPort, error) {
	if answer.Rcode != dns.RcodeSuccess {
		return nil, fmt.Errorf("looking up NAPTR: %s", dns.RcodeToString[answer.Rcode])
	}
	var records []*dns.NAPTR
	for _, rr := range answer.Answer {
		if rr, ok := rr.(*dns.NAPTR); ok {
			records = append(records, rr)
		}
	}
	slices.SortStableFunc(records, func(a, b *dns.NAPTR) int {
		return cmp.Or(cmp.Compare(a.Order, b.Order), cmp.Compare(a.Preference, b.Preference))
	})
	var locators []netip.AddrPort
	for _, rr := range records {
		if locator, ok := parseAnnouncement(zone, rr); ok && len(locators) < maxLocators {
			locators = append(locators, locator)
		}
	}
	if len(locators) == 0 {
		return nil, errors.New("no NAPTR record announces a gateway for the zone")
	}
	return locators, nil
}
