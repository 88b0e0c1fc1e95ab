package names

import (
	"fmt"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestZonesGoToTheirOwnServers(t *testing.T) {
	t.Parallel()
	topo := testbed.Standard().Keep("dns", "gwa", "hosta", "hostc", "twin", "guest1", "hostd")
	// The two servers have one address, in different realms.
	topo.Node("gwa").Gateway.DNS.Zones = []testbed.DNSZone{
		{Zone: "ad.example.com", Upstreams: []string{"hosta"}},
		{Zone: "0.1.10.in-addr.arpa", Upstreams: []string{"hosta"}},
		{Zone: "lab.cesa.test", Upstreams: []string{"twin"}},
	}
	bed, g := start(t, topo)
	long := strings.Repeat("x", 250)
	ad := bedtest.Must(bed.Host("hosta").StartDnsmasq(t.Context(), "no-resolv", "local=/example.com/", "host-record=dc.ad.example.com,10.1.0.120",
		"srv-host=_ldap._tcp.dc._msdcs.ad.example.com,dc.ad.example.com,389", "txt-record=long.ad.example.com"+strings.Repeat(","+long, 3),
		"txt-record=long.ad.example.com"+strings.Repeat(",y"+long, 3)))(t)
	bedtest.Must(bed.Host("twin").StartDnsmasq(t.Context(), "no-resolv", "local=/lab.cesa.test/", "address=/scope.lab.cesa.test/10.1.0.7"))(t)

	for _, name := range []string{"hostc", "guest1"} {
		expect(t, bed.Host(name), map[string]string{
			"dc.ad.example.com":                       "NOERROR 10.1.0.120",
			"+tcp DC.AD.example.com":                  "NOERROR 10.1.0.120",
			"_ldap._tcp.dc._msdcs.ad.example.com SRV": "NOERROR 0 0 389 dc.ad.example.com.",
			"nobody.ad.example.com":                   "NXDOMAIN",
			"-x 10.1.0.120":                           "NOERROR dc.ad.example.com.",
			"scope.lab.cesa.test":                     "NOERROR 10.1.0.7",
			"hostd.public.test":                       "NOERROR 198.51.100.100",
		})
	}
	c := bed.Host("hostc")
	bedtest.Counted(t, g, "dns.upstream_tcp", 1, func() {
		if got := answer(t, c, "long.ad.example.com TXT"); strings.Count(got, long) != 6 {
			t.Errorf("a long answer came as %s", got)
		}
	})
	expect(t, bed.Host("hostd"), map[string]string{"@198.51.100.1 dc.ad.example.com": "REFUSED", "@198.51.100.1 scope.lab.cesa.test": "NXDOMAIN"})

	t.Log("with its server gone, a zone's names are asked of no one else")
	check(t, ad.Stop(t.Context()))
	expect(t, c, map[string]string{"pc.ad.example.com": "SERVFAIL", "dns.public.test": "NOERROR 198.51.100.53"})
	if log := providersLog(t, bed); strings.Contains(log, "example.com") {
		t.Errorf("the provider's resolver was asked:\n%s", log)
	}

	t.Log("a reload applies whole, or not at all")
	g.Config.DNS.Zones = []testbed.DNSZone{{Zone: "ad.example.com", Upstreams: []string{"10.1.0.120"}}}
	bedtest.Contains(t, fmt.Sprint(bedtest.Reload(t, g)), "write the host's name", "nothing has changed")
	expect(t, c, map[string]string{"scope.lab.cesa.test": "NOERROR 10.1.0.7"})
	bedtest.Must(bed.Host("guest1").StartDnsmasq(t.Context(), "no-resolv", "address=/ad.example.com/10.2.0.11"))(t)
	g.Config.DNS.Zones[0].Upstreams = []string{"10.1.0.121", "10.2.0.11"} // nothing listens at the first
	check(t, bedtest.Reload(t, g))
	expect(t, c, map[string]string{"dc.ad.example.com": "NOERROR 10.2.0.11", "scope.lab.cesa.test": "NXDOMAIN"})
}
