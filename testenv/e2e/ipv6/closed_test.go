package ipv6

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/miekg/dns"

	"customeredge/internal/siit"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

const closedPort, openPort = 9000, 8000

// An office has a host, hosta, with one port that is open to all and one that is closed.
type office struct {
	*testbed.Bed
	gwa     *testbed.Gateway
	hosta   *testbed.Host
	intrude *atomic.Int32 // how much has reached the closed one
}

func openOffice(t *testing.T, prepare func(*testbed.Config)) office {
	t.Helper()
	topo := sites("hostd", "hosta", "hostc", "twin", "guest1")
	topo.Site("gwa").Realm("office").ServeNAT64()
	config := topo.Node("gwa").Gateway
	config.Host("hosta").Allow = []testbed.Rule{{From: []string{"public", "local"}, Ports: []string{"tcp/8000", "udp/8000"}}}
	prepare(config)
	bed := bedtest.Start(t, topo)
	o := office{bed, bed.Gateway("gwa"), bed.Host("hosta"), echo(t, bed.Host("hosta"), closedPort)}
	echo(t, o.hosta, openPort)
	t.Cleanup(func() {
		if n := o.intrude.Load(); n > 0 {
			t.Errorf("%d got in", n)
		}
	})
	return o
}

func asItIs(*testbed.Config) {}

// reaches waits until the open port answers. What was sent before has then had its time to arrive.
func (office) reaches(t *testing.T, from *testbed.Host, at netip.Addr) {
	t.Helper()
	bedtest.Until(t, func() error { return exchange(dial(t, from, "udp", at, openPort), 1, time.Second) })
}

// disguises returns a datagram in each form that might get it past a filter.
func disguises(t *testing.T, src, dst netip.Addr, port uint16) map[string][][]byte {
	const hopByHop, udp, routing, fragment, options = 0, 17, 43, 44, 60
	whole := pack(t, header(src, dst, udp, 0), &layers.UDP{SrcPort: 20000, DstPort: layers.UDPPort(port)}, make(gopacket.Payload, 64))
	l4 := whole[40:]
	packet := func(next layers.IPProtocol, parts ...[]byte) []byte {
		return pack(t, header(src, dst, next, 0), gopacket.Payload(slices.Concat(parts...)))
	}
	padding := func(next byte) []byte { return []byte{next, 0, 1, 4, 0, 0, 0, 0} }
	piece := func(id byte, offset, more uint16) []byte {
		return append(binary.BigEndian.AppendUint16([]byte{udp, 0}, offset|more), 0, byte(port>>8), byte(port), id)
	}
	return map[string][][]byte{
		"plain":              {whole},
		"hop-by-hop options": {packet(hopByHop, padding(udp), l4)},
		"a chain of options": {packet(options, padding(options), padding(options), padding(udp), l4)},
		"a spent route":      {packet(routing, []byte{udp, 0, 253, 0, 0, 0, 0, 0}, l4)},
		"an atomic fragment": {packet(fragment, piece(1, 0, 0), l4)},
		"fragments":          {packet(fragment, piece(2, 0, 1), l4[:16]), packet(fragment, piece(2, 16, 0), l4[16:])},
		"the last first":     {packet(fragment, piece(3, 16, 0), l4[16:]), packet(fragment, piece(3, 0, 1), l4[:16])},
	}
}

func TestNothingGetsInByDisguise(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		o := openOffice(t, func(c *testbed.Config) { c.FastPath = fast })
		twin, native := o.Host("twin"), o.hosta.Addr6()
		proxy := must(twin.Lookup6(t.Context(), "hosta.cesa.test"))(t)
		o.reaches(t, o.Host("hostd"), native)
		for _, c := range []struct {
			from *testbed.Host
			to   netip.Addr
		}{{o.Host("hostd"), native}, {twin, native}, {twin, proxy}} {
			for name, packets := range disguises(t, c.from.Addr6(), c.to, closedPort) {
				t.Run(fmt.Sprint(c.from.Name, " to ", c.to, ", ", name), func(t *testing.T) {
					dropped(t, o.gwa, "no_rule", func() { send6(t, c.from, packets...) })
				})
			}
			o.reaches(t, c.from, c.to)
		}

		t.Run("the same forms pass to a port that is open", func(t *testing.T) {
			hostc := o.Host("hostc")
			arrived := echo(t, hostc, 8050)
			for _, to := range []netip.Addr{hostc.Addr6(), must(twin.Lookup6(t.Context(), "hostc.cesa.test"))(t)} {
				for name, packets := range disguises(t, twin.Addr6(), to, 8050) {
					before := arrived.Load()
					send6(t, twin, packets...)
					bedtest.Until(t, func() error {
						if arrived.Load() == before {
							return fmt.Errorf("%s has not reached %v", name, to)
						}
						return nil
					})
				}
			}
		})
	})
}

func TestNothingGetsInUnderAnotherAddress(t *testing.T) {
	t.Parallel()
	o := openOffice(t, asItIs)
	hostd, guest, twin, native := o.Host("hostd"), o.Host("guest1"), o.Host("twin"), o.hosta.Addr6()
	proxy := must(twin.Lookup6(t.Context(), "hosta.cesa.test"))(t)
	datagram := func(src, dst netip.Addr, port uint16) []byte { return disguises(t, src, dst, port)["plain"][0] }
	for _, from := range []*testbed.Host{hostd, guest, twin} {
		dropped(t, o.gwa, "spoofed_source", func() { send6(t, from, datagram(o.Host("hostc").Addr6(), native, closedPort)) })
	}
	dropped(t, o.gwa, "spoofed_source", func() { send6(t, guest, datagram(o.Host("hostc").Addr6(), proxy, closedPort)) })
	dropped(t, o.gwa, "spoofed_source", func() { send6(t, hostd, datagram(proxy, native, closedPort)) })

	// The translator is no way in, and no way out for outsiders.
	sh(t, hostd, "ip route add %v via %[2]v; ip route add 64:ff9b::/96 via %[2]v", proxy, o.gwa.Addr6())
	dropped(t, o.gwa, "spoofed_source", func() { send6(t, hostd, datagram(hostd.Addr6(), proxy, closedPort)) })
	relayed := echo(t, hostd, openPort)
	send6(t, hostd, datagram(hostd.Addr6(), siit.Embed(siit.WellKnown, hostd.Addr()), openPort))

	route := slices.Concat([]byte{17, 2, 0, 1, 0, 0, 0, 0}, native.AsSlice(), datagram(hostd.Addr6(), native, openPort)[40:])
	dropped(t, o.gwa, "source_routed", func() { send6(t, hostd, pack(t, header(hostd.Addr6(), native, 43, 0), gopacket.Payload(route))) })

	// A later fragment would change the port that the first has shown.
	first, second := disguises(t, hostd.Addr6(), native, openPort)["fragments"], disguises(t, hostd.Addr6(), native, closedPort)["fragments"]
	for _, p := range second {
		copy(p[44:48], first[0][44:48])
	}
	send6(t, hostd, first[0], second[0], second[1])
	if o.reaches(t, hostd, native); relayed.Load() > 0 {
		t.Error("an outsider has used the NAT64")
	}
}

func TestIsolatedAndDenied(t *testing.T) {
	t.Parallel()
	o := openOffice(t, func(c *testbed.Config) {
		c.Host("hosta").Deny = []testbed.Denial{{To: []string{"0.0.0.0/0"}, Ports: []string{"tcp/25"}}}
	})
	hostd, guest := o.Host("hostd"), o.Host("guest1")
	refused := func(from *testbed.Host, why string, to netip.Addr, port uint16) {
		t.Helper()
		dropped(t, o.gwa, why, func() {
			_, err := from.Dial(t.Context(), "tcp", netip.AddrPortFrom(to, port).String())
			contains(t, fmt.Sprint(err), "connect:")
		})
	}
	for _, h := range []*testbed.Host{hostd, o.gwa.Host} {
		echo(t, h, 25)
	}
	passes(t, dial(t, guest, "tcp", hostd.Addr6(), 25), 1<<16)
	passes(t, dial(t, o.Host("hostc"), "tcp", o.gwa.Addr6(), 25), 1)
	refused(guest, "no_rule", o.hosta.Addr6(), closedPort)
	refused(guest, "no_rule", o.gwa.Addr6(), 25)
	must(guest.Exchange(t.Context(), "udp", netip.MustParseAddr("2001:db8:1:3::1"), new(dns.Msg).SetQuestion("hostd.public.test.", dns.TypeA)))(t)

	// A host's rules follow it to an address that no one has seen.
	for _, a := range []string{"::120", "::dead", "::beef"} {
		sh(t, o.hosta, "ip -6 address flush dev eth0 scope global; ip address add 2001:db8:1:1%s/64 dev eth0 nodad; ip -6 route replace default via 2001:db8:1:1::1", a)
		own := netip.MustParseAddr("2001:db8:1:1" + a)
		refused(o.hosta, "deny_rule", hostd.Addr6(), 25)
		refused(o.hosta, "deny_rule", siit.Embed(siit.WellKnown, hostd.Addr()), 25)
		o.reaches(t, hostd, own)
		dropped(t, o.gwa, "no_rule", func() { send6(t, hostd, disguises(t, hostd.Addr6(), own, closedPort)["plain"]...) })
	}

	// They do not pass to another machine with the address.
	hostc, taken := o.Host("hostc"), netip.MustParseAddr("2001:db8:1:1::beef")
	arrived := echo(t, hostc, openPort)
	sh(t, o.hosta, "ip address del %v/64 dev eth0", taken)
	sh(t, hostc, "ip address add %v/64 dev eth0 nodad; ip -6 neighbour flush all; ping -c1 -W10 -I %[1]v %v", taken, hostd.Addr6())
	dropped(t, o.gwa, "no_rule", func() { send6(t, hostd, disguises(t, hostd.Addr6(), taken, openPort)["plain"]...) })
	if arrived.Load() > 0 {
		t.Error("the public has reached hostc")
	}
}

func TestItStaysClosedThroughUpsets(t *testing.T) {
	t.Parallel()
	o := openOffice(t, asItIs)
	hostd, native := o.Host("hostd"), o.hosta.Addr6()
	knock := func() { send6(t, hostd, disguises(t, hostd.Addr6(), native, closedPort)["plain"]...) }
	o.reaches(t, hostd, native)
	old := dial(t, hostd, "tcp", native, openPort)

	o.gwa.Kill()
	knock()
	passes(t, old, 1)
	check(t, o.gwa.Start(t.Context()))
	o.reaches(t, hostd, native)

	sh(t, o.gwa.Host, "nft flush ruleset; echo 'table ip6 other {}' | nft -f -")
	knock()
	bedtest.Until(t, func() error {
		_, err := o.gwa.Run(t.Context(), "nft", "list", "chain", "ip6", "ces", "judge")
		return err
	})
	o.reaches(t, hostd, native)
	dropped(t, o.gwa, "no_rule", knock)

	// A reload ends what it forbids, whichever end speaks next.
	heard := must(o.hosta.ListenUDP(":8001"))(t)
	o.gwa.Config.Host("hosta").Allow[0].Ports = []string{"udp/8000-8001", "tcp/8000"}
	check(t, bedtest.Reload(t, o.gwa))
	udp, tcp := dial(t, hostd, "udp", native, 8001), dial(t, hostd, "tcp", native, openPort)
	must(udp.Write([]byte("1")))(t)
	check(t, heard.SetDeadline(time.Now().Add(testbed.Patience)))
	_, caller, err := heard.ReadFrom(make([]byte, 1))
	check(t, err)
	o.gwa.Config.Host("hosta").Allow[0].Ports = []string{"udp/8000"}
	bedtest.Counted(t, o.gwa, "flow.revoked", 2, func() { check(t, bedtest.Reload(t, o.gwa)) })
	must(heard.WriteTo([]byte("2"), caller))(t)
	must(udp.Write([]byte("3")))(t)
	o.reaches(t, hostd, native)
	check(t, heard.SetDeadline(time.Now().Add(100*time.Millisecond)))
	if _, _, err := heard.ReadFrom(make([]byte, 1)); err == nil || exchange(tcp, 1, 100*time.Millisecond) == nil {
		t.Error("a connection has outlived its rule")
	}
}

func TestWithoutTheKeyItIsTheKernelsAndTheOperatorIsWarned(t *testing.T) {
	t.Parallel()
	topo := sites("hostd", "hosta", "guest1")
	topo.Node("gwa").Gateway.IPv6 = false
	bed := bedtest.Wire(t, topo)
	gwa, hostd, hosta := bed.Gateway("gwa"), bed.Host("hostd"), bed.Host("hosta")
	bedtest.Sysctl(t, gwa.Host, "ipv6/conf/all/forwarding", "1")
	const survey = "nft list tables; ip -6 rule; ip -6 route show table all | grep -v fe80; ip -o link | cut -d: -f2; cat /proc/sys/net/ipv6/conf/*/forwarding"
	before := sh(t, gwa.Host, survey)
	check(t, bed.Start(t.Context()))
	echo(t, hosta, closedPort)
	isKernels := func(want bool) {
		t.Helper()
		for _, command := range []string{"check", "doctor"} {
			out := sh(t, gwa.Host, "%s %s -c ces.yaml 2>&1 || true", bedtest.CES(t), command)
			if got := strings.Contains(out, "anyone on the uplink reaches the hosts of realm office") && strings.Contains(out, "isolated realm guest"); got != want {
				t.Errorf("ces %s says:\n%s", command, out)
			}
		}
		if conn := dial(t, hostd, "udp", hosta.Addr6(), closedPort); want {
			passes(t, conn, 1)
		} else {
			dropped(t, gwa, "no_rule", func() { must(conn.Write([]byte("1")))(t) })
		}
	}
	isKernels(true)
	for _, key := range []bool{true, false, true} {
		gwa.Config.IPv6 = key
		check(t, bedtest.Reload(t, gwa))
		isKernels(!key)
	}
	check(t, gwa.Stop(t.Context()))
	if said := sh(t, gwa.Host, "%s down -c ces.yaml 2>&1", bedtest.CES(t)); said != "" {
		t.Errorf("forwarding was the operator's, but ces down says:\n%s", said)
	}
	if after := sh(t, gwa.Host, survey); after != before {
		t.Errorf("the machine had\n%s\nand is left with\n%s", before, after)
	}
}

func TestNativeTraffic(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl", "vsftpd", "ping")
	o := openOffice(t, asItIs)
	hostd, native := o.Host("hostd"), o.hosta.Addr6()
	check(t, hostd.StartHTTP(80))
	must(hostd.StartFTP(t.Context()))(t)
	must(hostd.Publish("file", 1<<16))(t)
	contains(t, sh(t, o.hosta, "curl -6 -sSm 20 http://hostd.public.test/"), native.String())
	sh(t, o.hosta, "curl -6 -sSm 20 -o got ftp://hostd.public.test/file; curl -6 -sSm 20 -P - -o got ftp://hostd.public.test/file")
	sh(t, hostd, "ping -c1 -W10 -s 5000 %v", native)
	contains(t, fmt.Sprint(exchange(dial(t, o.hosta, "udp", hostd.Addr6(), 9), 1, testbed.Patience)), "connection refused")
	contains(t, must(o.gwa.CES(t.Context(), "flows"))(t), "["+hostd.Addr6().String()+"]:9")

	aaaa := func(from *testbed.Host, server netip.Addr, name string) (text string) {
		for _, rr := range must(from.Exchange(t.Context(), "udp", server, new(dns.Msg).SetQuestion(name, dns.TypeAAAA)))(t).Answer {
			text += dns.Field(rr, 1) + " "
		}
		return text
	}
	inside := netip.MustParseAddr("2001:db8:1:1::1")
	for _, c := range [][2]string{
		{aaaa(hostd, o.gwa.Addr6(), "hosta.cesa.test."), native.String() + " "},
		{aaaa(hostd, o.gwa.Addr(), "hosta.cesa.test."), native.String() + " "},
		{aaaa(hostd, o.gwa.Addr6(), "hostc.cesa.test."), ""},
		{aaaa(o.hosta, inside, "hostd.public.test."), hostd.Addr6().String() + " "},
		{aaaa(o.hosta, inside, "ipv4only.arpa."), "64:ff9b::c000:aa 64:ff9b::c000:ab "},
	} {
		if c[0] != c[1] {
			t.Errorf("the AAAA records are %q, want %q", c[0], c[1])
		}
	}
}
