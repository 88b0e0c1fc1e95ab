package install

import (
	"regexp"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// TestInitBesideDnsmasq does what init says, and wants the hosts to have lost nothing.
func TestInitBesideDnsmasq(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "dnsmasq", "busybox", "unbound", "nft")
	topo := testbed.Standard().Keep("dns")
	site := topo.AddSite("hq", "cesa.test", "198.51.100.1")
	site.AddRealm("office", "10.1.0.1/24").AddDHCPClient("laptop")
	site.AddRealm("vpn", "10.8.0.1/24").AddStranger("remote", "10.8.0.2")
	bed := bedtest.Wire(t, topo)
	check(t, bed.StartResolvers(t.Context()))
	g, laptop := bed.Gateway("hq"), bed.Host("laptop")
	const conf = "interface=lan0,lan1\ndhcp-range=10.1.0.50,10.1.0.50\nhost-record=nas.office.lan,10.1.0.9"
	dnsmasq := bedtest.Must(g.StartDnsmasq(t.Context(), conf))(t)

	ces := bedtest.CES(t)
	bedtest.Contains(t, run(t, g, ces+" init -c none --print --realm lan0 office.lan 2>&1 >/dev/null"), "hides records that exist, for nas.office.lan")
	out := run(t, g, ces+" init -c ces.yaml --print --realm lan0 site.office.lan 2>&1 >ces.yaml")
	bedtest.Contains(t, out, "dnsmasq (process", "holds port 53")
	if strings.Contains(out, "hides") || strings.Contains(out, "port=0") {
		t.Errorf("init says:\n%s", out)
	}
	bedtest.Contains(t, run(t, g, "cat ces.yaml"), "direct: true", testbed.DnsmasqUpstream)

	lines := regexp.MustCompile(`(?m)^ +[a-z-]+=\S+$`).FindAllString(out, -1)
	rule := regexp.MustCompile(`iifname .*`).FindString(out)
	check(t, dnsmasq.Stop(t.Context()))
	bedtest.Must(g.StartDnsmasq(t.Context(), append(lines, conf)...))(t)
	run(t, g, "nft 'table ip own { chain in { type nat hook prerouting priority dstnat; "+rule+"; }; }'\n"+
		"printf 'state_dir: state\\ncontrol_socket: ces.sock\\n' >>ces.yaml")
	daemon := bedtest.Must(g.Host.Start(ces, "run", "-c", "ces.yaml"))(t)
	check(t, daemon.Until(t.Context(), func() error { _, err := g.Status(t.Context()); return err }))

	bedtest.Must(laptop.JoinDHCP(t.Context()))(t)
	for _, h := range []*testbed.Host{laptop, bed.Host("remote")} {
		for name, want := range map[string]string{"nas.office.lan": "10.1.0.9", "dns.public.test": "198.51.100.53"} {
			if got, err := h.Lookup(t.Context(), name); got.String() != want {
				t.Errorf("%s finds %s at %v: %v", h.Name, name, got, err)
			}
		}
	}
	diagnose(t, g, "", "ok ports", "ok resolvers", "ok dnsmasq", "ok names", "ok pool")
	if out := run(t, g, ces+" init -c ces.yaml"); strings.Contains(out, "Before you start") {
		t.Errorf("init still says:\n%s", out)
	}
}

func TestDoctorOnTheRoutersOwnLookups(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "dnsmasq")
	_, g := stoppedGateway(t)
	const conf = "interface=lan2\nno-resolv\nserver=198.51.100.53\nhost-record=nas.lan,10.2.0.9"
	g.Config.Zone, g.Config.DNS.Upstreams = "site.internal", []string{testbed.DnsmasqUpstream}
	check(t, g.WriteConfig(t.Context()))
	check(t, g.WriteFile("etc/resolv.conf", []byte("nameserver 127.0.0.1\n")))
	dnsmasq := bedtest.Must(g.StartDnsmasq(t.Context(), conf))(t)
	diagnose(t, g, "", "fault ports .*put 10.2.0.1 in place of 127.0.0.1", "fault resolvers .*port=5335")

	check(t, dnsmasq.Stop(t.Context()))
	bedtest.Must(g.StartDnsmasq(t.Context(), conf, testbed.DnsmasqBeside))(t)
	check(t, g.Start(t.Context()))
	diagnose(t, g, "", "warning dnsmasq this machine's own programs .*put 10.2.0.1 in place")
	diagnose(t, g, "echo nameserver 10.2.0.1 >etc/resolv.conf", "ok dnsmasq")
	bedtest.Contains(t, run(t, g, "getent hosts nas.lan dns.public.test"), "10.2.0.9", "198.51.100.53")
}

func TestDoctorOnDnsmasq(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "dnsmasq")
	_, g := stoppedGateway(t)
	g.Config.Zone = "site.internal" // which takes no time to look for
	const dhcp, provider = "dhcp-range=10.2.0.50,10.2.0.99\n", "198.51.100.53"
	for _, c := range []struct {
		conf, upstreams string
		want            []string
	}{
		{dhcp, provider, []string{`fault ports dnsmasq .* holds port 53 on .*lan0.*\nport=5335\ndhcp-option=option:dns-server,0.0.0.0\n.*127.0.0.1:5335`}},
		{"interface=lan2\nexcept-interface=lo", provider, []string{`fault ports .*\nport=5335\nHave .*10.2.0.1:5335`}},
		{"interface=lo", provider, []string{"fault ports .*serves no realm.*bind-dynamic"}},
		{dhcp + "port=0\naddress=/ads.test/", provider, []string{"fault dnsmasq .*name no DNS server.*dns-server,0.0.0.0", "warning dnsmasq .*none of its records.*port=5335"}},
		{dhcp + "port=5300\ndhcp-option=tag:x,6,10.2.0.1", provider, []string{"warning dnsmasq .*some tags", "warning dnsmasq .*does not ask.*127.0.0.1:5300"}},
		{testbed.DnsmasqBeside, testbed.DnsmasqUpstream + " " + provider, []string{"warning dnsmasq other upstreams"}},
		{"port=5335\nno-resolv", testbed.DnsmasqUpstream, []string{"fault resolvers .*server="}},
		{"port=5335\nlisten-address=10.2.0.1", "10.2.0.1:5335", []string{"ok dnsmasq", "ok resolvers"}},
		{dhcp + testbed.DnsmasqBeside + "\ndomain=site.internal\ncname=wiki.site.internal,a\nhost-record=hosta.site.internal,10.1.0.120\naddress=/a/198.18.0.9", testbed.DnsmasqUpstream,
			[]string{"warning names .*DHCP clients.*leases", "warning names .*for wiki.site.internal Choose", "warning pool .*198.18.0.9 for a,.*proxy_pool"}},
		{"port=5335\naddress=/#/198.18.0.9", testbed.DnsmasqUpstream, []string{"fault pool the upstream 127.0.0.1 .*Set proxy_pool", "warning pool dnsmasq", "ok names"}},
	} {
		g.Config.DNS.Upstreams = strings.Fields(c.upstreams)
		check(t, g.WriteConfig(t.Context()))
		dnsmasq := bedtest.Must(g.StartDnsmasq(t.Context(), c.conf))(t)
		diagnose(t, g, "", c.want...)
		check(t, dnsmasq.Stop(t.Context()))
	}
}

func TestDoctorOnZonesAndThePool(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "dnsmasq", "unbound")
	bed := bedtest.Wire(t, testbed.Standard().Keep("dns", "gwa", "gwb", "hosta", "hostc", "twin"))
	g := bed.Gateway("gwa")
	bedtest.Must(bed.Host("dns").StartResolver(t.Context(), "www.cesa.test. A 192.0.2.1", "cesb.test. MX 1 mail.test.", "odd.test. A 198.18.0.9"))(t)
	bedtest.Must(bed.Host("twin").StartDnsmasq(t.Context(), "no-resolv", "local=/ad.test/"))(t)
	check(t, bed.Gateway("gwb").Start(t.Context()))
	g.Config.DNS.Zones = []testbed.DNSZone{
		{Zone: "ad.test", Upstreams: []string{"twin", "hostc"}},
		{Zone: "office.test", Upstreams: []string{"hosta"}}, // which has twin's address
		{Zone: "other.test", Upstreams: []string{"twin"}},
	}
	check(t, g.Start(t.Context()))
	if a, err := bed.Host("hosta").Lookup(t.Context(), "odd.test"); err == nil {
		t.Errorf("an outside name gave %v", a)
	}
	diagnose(t, g, "", "warning zones 10.1.0.121:53, a server of ad.test, does not answer", "fault zones .*office.test, does not answer.*dns.zones",
		"warning zones .*other.test.*REFUSED", "warning pool .*from 1 answers", "warning names the zone cesa.test .*for www.cesa.test Choose",
		"warning names the peer's zone cesb.test")

	g.Config.DNS.Zones = []testbed.DNSZone{{Zone: "ad.test", Upstreams: []string{"twin"}}, {Zone: "www.cesa.test", Upstreams: []string{"198.51.100.53"}}}
	g.Config.Peers = nil
	check(t, g.WriteConfig(t.Context()))
	diagnose(t, g, "", "ok zones", "ok names")
}
