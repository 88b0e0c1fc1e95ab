package names

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

const office = `interface=lan0
domain=lan
local=/lan/
bogus-priv
dhcp-range=10.1.0.50,10.1.0.50,1h
host-record=nas.lan,10.1.0.121
cname=files.lan,nas.lan
srv-host=_ipp._tcp.lan,nas.lan,631
address=/far.public.test/0.0.0.0
address=/sip.public.test/`

func TestDnsmasqAnswersAsItDidAlone(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "dnsmasq", "dig", "busybox", "unbound")
	topo := testbed.Standard().Keep("dns", "gwa", "hostc", "hostd", "far", "sippub")
	topo.Site("gwa").Realm("office").AddDHCPClient("laptop")
	bed := bedtest.Wire(t, topo)
	check(t, bed.StartResolvers(t.Context()))
	g, laptop := bed.Gateway("gwa"), bed.Host("laptop")
	// Without the gateway, an answer to the office might go to the lab.
	bedtest.Must(g.Run(t.Context(), "ip", "route", "del", "10.1.0.0/24", "dev", "lan1"))(t)

	serve := func(lines ...string) *testbed.Process {
		t.Helper()
		p := bedtest.Must(g.StartDnsmasq(t.Context(), append(lines, office)...))(t)
		bedtest.Must(laptop.JoinDHCP(t.Context()))(t)
		return p
	}
	works := func() {
		t.Helper()
		if laptop.DNS.String() != "10.1.0.1" {
			t.Fatalf("the offer names the DNS server %v", laptop.DNS)
		}
		expect(t, laptop, map[string]string{
			"hostd.public.test": "NOERROR 198.51.100.100",
			"far.public.test":   "NOERROR 0.0.0.0",
			"sip.public.test":   "NXDOMAIN",
			"files.lan":         "NOERROR nas.lan. 10.1.0.121",
			"+tcp nas.lan":      "NOERROR 10.1.0.121",
			"_ipp._tcp.lan SRV": "NOERROR 0 0 631 nas.lan.",
			"laptop.lan":        "NOERROR 10.1.0.50",
			"laptop.":           "NOERROR 10.1.0.50",
			"-x 10.1.0.50":      "NOERROR laptop.lan.",
			"-x 10.1.0.121":     "NOERROR nas.lan.",
			"-x 10.1.0.99":      "NXDOMAIN",
		})
	}
	alone := serve()
	works()
	check(t, alone.Stop(t.Context()))

	t.Log("the port alone is not enough")
	moved := serve("port=5335")
	if laptop.DNS.IsValid() {
		t.Errorf("the offer names %v", laptop.DNS)
	}
	check(t, moved.Stop(t.Context()))

	g.Config.DNS.Upstreams = []string{testbed.DnsmasqUpstream}
	g.Config.Realms[0].Direct, g.Config.Realms[0].Leases = true, testbed.DnsmasqLeases
	check(t, g.Start(t.Context()))
	serve(testbed.DnsmasqBeside)
	works()
	expect(t, laptop, map[string]string{"hosta.cesa.test": "NOERROR 10.1.0.120", "-x 10.1.0.120": "NOERROR hosta.cesa.test."})
	bedtest.Until(t, func() error {
		if got := answer(t, bed.Host("hostc"), "laptop.cesa.test"); got != "NOERROR 10.1.0.50" {
			return fmt.Errorf("the laptop's name in the zone gives %s", got)
		}
		return nil
	})

	page := string(bedtest.Must(os.ReadFile("../../../docs/dns.md"))(t))
	bedtest.Contains(t, page, append(strings.Split(testbed.DnsmasqBeside, "\n"), testbed.DnsmasqUpstream, forwarderLines)...)
}
