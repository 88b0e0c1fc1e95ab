package names

import (
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// forwarderLines are from docs/dns.md.
const forwarderLines = `server=/cesa.test/cesb.test/18.198.in-addr.arpa/10.1.0.1
rebind-domain-ok=/cesa.test/cesb.test/`

// Pi-hole's resolver is a dnsmasq.
func TestHostsAskThroughAForwarder(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		topo := testbed.Standard().Keep("dns", "gwa", "gwb", "hosta", "hostc", "twin", "hostb")
		lan, c := topo.Site("gwa").Realm("office"), topo.Node("gwa").Gateway
		lan.AddHost("pihole", "10.1.0.53").Deny = []testbed.Denial{{To: []string{"peers", "local"}}}
		lan.AddStranger("stranger", "10.1.0.200")
		c.FastPath, c.Realms[0].Direct = fast, true
		c.Host("hostc").Deny = []testbed.Denial{{To: []string{"hostb.cesb.test", "twin"}}}
		topo.Node("gwb").Gateway.Host("hostb").Allow[0].From = []string{"hosta.cesa.test", "hostc.cesa.test"}
		for _, name := range []string{"hosta", "hostc", "stranger", "pihole"} {
			topo.Node(name).DNS = topo.Node("pihole").Addr()
		}
		bed, g := start(t, topo)
		a, pihole := bed.Host("hosta"), bed.Host("pihole")
		bedtest.Must(pihole.StartDnsmasq(t.Context(), "no-resolv", "server=198.51.100.53", "bogus-priv", "stop-dns-rebind",
			forwarderLines, "address=/dns.public.test/0.0.0.0"))(t)
		for _, name := range []string{"hostb", "hostc", "twin"} {
			check(t, bed.Host(name).StartHTTP(80))
		}
		expect(t, a, map[string]string{"hostb.cesb.test": "REFUSED"})

		g.Config.DNS.Forwarders = []string{"pihole"}
		check(t, bedtest.Reload(t, g))
		expect(t, a, map[string]string{"nobody.cesb.test": "NXDOMAIN", "dns.public.test": "NOERROR 0.0.0.0"})
		proxy := bedtest.Must(a.Lookup(t.Context(), "hostb.cesb.test"))(t).String()
		expect(t, a, map[string]string{"-x " + proxy: "NOERROR hostb.cesb.test."})
		check(t, g.Restart(t.Context())) // while the address stands for a name alone

		refused := func(host, name, why string) {
			t.Helper()
			bedtest.Counted(t, g, "drop."+why, 1, func() { bedtest.Contains(t, visit(t, bed.Host(host), name), "Failed to connect") })
		}
		for range 2 {
			refused("pihole", "hostb.cesb.test", "deny_rule")
			refused("hostc", "hostb.cesb.test", "deny_rule")
			refused("hostc", "twin.cesa.test", "deny_rule")
			refused("stranger", "hostb.cesb.test", "peer_refused")
			bedtest.Contains(t, visit(t, a, "hostb.cesb.test"), "hostb sees 198.18.")
			bedtest.Contains(t, visit(t, a, "twin.cesa.test"), "twin sees 198.18.")
			bedtest.Contains(t, visit(t, a, "hostc.cesa.test"), "hostc sees 10.1.0.120:")
		}
		expect(t, a, map[string]string{"@10.1.0.1 hostb.cesb.test": "NOERROR " + proxy})
	})
}
