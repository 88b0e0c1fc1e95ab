package dnsproxy

import "testing"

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
