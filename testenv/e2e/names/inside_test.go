package names

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestTheZonesServerAnswersInside(t *testing.T) {
	t.Parallel()
	for _, coexist := range []bool{false, true} {
		t.Run(fmt.Sprint("coexist=", coexist), func(t *testing.T) {
			t.Parallel()
			topo := testbed.Standard().Keep("dns", "gwa", "hosta", "twin", "guest1", "hostd")
			topo.Node("gwa").Gateway.Coexist = coexist
			bed, _ := start(t, topo)
			proxy := answer(t, bed.Host("hosta"), "twin.cesa.test")
			bedtest.Contains(t, proxy, "NOERROR 198.18.")
			for _, name := range []string{"hosta", "twin", "guest1"} { // the first two have one address
				expect(t, bed.Host(name), map[string]string{
					"@198.51.100.1 cesa.test NS":        "NOERROR ns.cesa.test.",
					"@198.51.100.1 +tcp twin.cesa.test": proxy,
				})
			}
			expect(t, bed.Host("hostd"), map[string]string{"@198.51.100.1 twin.cesa.test": "NXDOMAIN", "@198.51.100.1 dns.public.test": "REFUSED"})
		})
	}
}

func TestLocalNamesNeverReachTheProvider(t *testing.T) {
	t.Parallel()
	bed, g := start(t, testbed.Standard().Keep("dns", "gwa", "hosta", "hostc"))
	a := bed.Host("hosta")
	expect(t, a, map[string]string{"-x 10.1.0.130": "NXDOMAIN", "nas.home.arpa": "NXDOMAIN", "localhost": "NOERROR 127.0.0.1"})

	t.Log("of two upstreams, only the site's own is asked, even when it is down")
	own := bedtest.Must(bed.Host("hostc").StartDnsmasq(t.Context(), "no-resolv", "host-record=nas.home.arpa,10.1.0.130"))(t)
	bedtest.Must(g.Run(t.Context(), "ip", "route", "del", "10.1.0.0/24", "dev", "lan1"))(t)
	g.Config.DNS.Upstreams = []string{"198.51.100.53", "10.1.0.121"}
	check(t, bedtest.Reload(t, g))
	expect(t, a, map[string]string{"-x 10.1.0.130": "NOERROR nas.home.arpa.", "dns.public.test": "NOERROR 198.51.100.53"})
	check(t, own.Stop(t.Context()))
	expect(t, a, map[string]string{"-x 10.1.0.131": "SERVFAIL"})

	log := providersLog(t, bed)
	if !strings.Contains(log, "dns.public.test") || strings.Contains(log, ".arpa.") || strings.Contains(log, "localhost") {
		t.Errorf("the provider's resolver was asked:\n%s", log)
	}
}

func TestOneFailureCostsNoOtherName(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "dig")
	topo := testbed.Standard().Keep("dns", "gwa", "gwb", "hosta")
	topo.Node("dns").Resolver = false
	bed := bedtest.Wire(t, topo)
	conn := bedtest.Must(bed.Host("dns").ListenUDP(":53"))(t)
	server := &dns.Server{PacketConn: conn, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, q *dns.Msg) {
		switch q.Question[0].Name {
		case "dead.example.", "cesb.test.":
			return
		case "slow.example.":
			time.Sleep(700 * time.Millisecond)
		}
		_ = w.WriteMsg(new(dns.Msg).SetReply(q)) // dig will say so
	})}
	go server.ActivateAndServe() //nolint:errcheck // It ends with an error when the bed closes its socket.
	check(t, bed.Gateway("gwa").Start(t.Context()))

	a := bed.Host("hosta")
	expect(t, a, map[string]string{"dead.example": "SERVFAIL"})
	expect(t, a, map[string]string{"slow.example": "NOERROR"})
	expect(t, a, map[string]string{ // that site is down
		"www.example.com.cesb.test": "NXDOMAIN",
		"example.com.cesb.test":     "NXDOMAIN",
		"_ldap._tcp.cesb.test SRV":  "NXDOMAIN",
		"hostb.cesb.test":           "SERVFAIL",
	})
}

func TestEveryLeaseGivesAName(t *testing.T) {
	t.Parallel()
	topo := testbed.Standard().Keep("dns", "gwa", "hosta")
	office := topo.Node("gwa").Gateway.Realms[0]
	office.Direct, office.Leases = true, testbed.DnsmasqLeases
	bed, g := start(t, topo)
	leases := "43200 02:00:00:00:00:01 10.1.0.51 clockless *\n0 02:00:00:00:00:02 10.1.0.52 ESP_1A2B3C *\nnonsense\n"
	bedtest.Counted(t, g, "leases.skipped", 1, func() { check(t, g.WriteFile(testbed.DnsmasqLeases, []byte(leases))) })
	a := bed.Host("hosta")
	bedtest.Until(t, func() error {
		_, err := a.Lookup(t.Context(), "esp-1a2b3c.cesa.test")
		return err
	})
	expect(t, a, map[string]string{
		"clockless.cesa.test":  "NOERROR 10.1.0.51",
		"ESP_1A2B3C.cesa.test": "NOERROR 10.1.0.52",
		"-x 10.1.0.52":         "NOERROR esp-1a2b3c.cesa.test.",
	})

	leases += "0 02:00:00:00:00:03 10.1.0.53 clockless *\n0 02:00:00:00:00:04 10.1.0.54 ns *\n0 02:00:00:00:00:05 10.1.0.55 hosta *\n" +
		"0 02:00:00:00:00:06 10.1.0.56 * *\n0 02:00:00:00:00:07 10.99.0.1 elsewhere *\n"
	bedtest.Counted(t, g, "leases.name_refused", 3, func() { check(t, g.WriteFile(testbed.DnsmasqLeases, []byte(leases))) })
	for _, line := range []string{"name=clockless address=10.1.0.53 .*another lease", "name=ns .*reserved", "name=hosta .*another host"} {
		bedtest.Must(g.Daemon.WaitOutput(t.Context(), "WARN.*does not get the name.*"+line))(t)
	}
	// Each is told once, however often the file changes.
	leases += "0 02:00:00:00:00:08 10.1.0.58 public *\n"
	check(t, g.WriteFile(testbed.DnsmasqLeases, []byte(leases)))
	bedtest.Must(g.Daemon.WaitOutput(t.Context(), "does not get the name.*name=public "))(t)
	if n := bedtest.Must(g.Status(t.Context()))(t).Counters["leases.name_refused"]; n != 4 {
		t.Errorf("four leases have had their names refused %d times", n)
	}
}
