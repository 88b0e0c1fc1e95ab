package dnsproxy

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func TestPeerPatterns(t *testing.T) {
	z := newZones(Zone{Name: "a.test", Peers: []string{"*.example.net", "x.site.example.net", "*.a.test", "*.sites.a.test"}})
	for fqdn, want := range map[string][2]string{
		"pc.site.example.net.":        {"pc", "site.example.net"},
		"_sip._udp.site.example.net.": {"_sip._udp", "site.example.net"},
		"site.example.net.":           {"", "site.example.net"},
		"pc.x.site.example.net.":      {"pc", "x.site.example.net"},
		"ssh.pc.a.test.":              {"ssh.pc", "a.test"},
		"pc.b.sites.a.test.":          {"pc", "b.sites.a.test"},
		"example.net.":                {},
		"_dmarc.example.net.":         {},
		"*.example.net.":              {},
		`a\.b.example.net.`:           {},
		"pc.site.notexample.net.":     {},
	} {
		if name, zone, ok := z.split(fqdn); [2]string{name, zone} != want || ok != (zone != "") {
			t.Errorf("%s: got %q in %q, %v; want %q", fqdn, name, zone, ok, want)
		}
	}
}

func TestOneAddressIsPackedAsTheLibraryWould(t *testing.T) {
	z := newZones(testZone())
	longest := strings.Repeat(strings.Repeat("x", 63)+".", 3) + strings.Repeat("y", 61)
	for _, text := range []string{"Host-1.cesa.test A", "host.cesa.test AAAA", "host.cesa.test ANY", longest + " A"} {
		for _, addr := range []netip.Addr{netip.MustParseAddr("198.18.0.7"), netip.MustParseAddr("2001:db8::7")} {
			wire, err := question(text).Pack()
			must(t, err)
			q, rcode := parseQuery(wire, origin{})
			equal(t, "code", rcode, dns.RcodeSuccess)
			got, want := z.foundAddress(&q, z.Name, addr), z.found(&q, z.Name, addressRecords(q.name, addr))
			equal(t, text, string(q.reply(nil, got)), string(q.reply(nil, want)))
		}
	}
}
