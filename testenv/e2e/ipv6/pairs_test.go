package ipv6

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

var kinds = []string{"four", "six", "dual"}

// mixed gives each site one host of each kind, such as "sixa". The public "hostd" has only IPv4.
func mixed(fast bool) *testbed.Topology {
	topo := testbed.Standard().Keep("dns", "hostd", "gwa", "gwb")
	for _, site := range []string{"a", "b"} {
		office := topo.Site("gw" + site).Realm("office")
		office.ServeNAT64()
		for i, kind := range kinds {
			office.AddHost(kind+site, fmt.Sprint("10.1.0.", 41+i)).Allow = []testbed.Rule{{
				From: []string{"peers"}, Ports: []string{"tcp/21", "tcp/80", "tcp/8000-8100", "udp/8000-8100", "icmp"},
			}}
		}
		topo.Node("gw" + site).Gateway.FastPath = fast
	}
	topo.AddIPv6().DropIPv6("foura", "fourb", "hostd")
	topo.DropIPv4("sixa", "sixb")
	return topo
}

// A way is a caller, the family that it uses, and a callee.
type way struct {
	from, to *testbed.Host
	family   string
	addr     netip.Addr
	name     string
}

func (w way) String() string { return fmt.Sprintf("%s-%s-ipv%s", w.from.Name, w.to.Name, w.family) }

func ways(t *testing.T, bed *testbed.Bed) (all []way) {
	t.Helper()
	names := map[string]string{"hostd": "hostd.public.test"}
	for _, kind := range kinds {
		names[kind+"a"], names[kind+"b"] = kind+"a.cesa.test", kind+"b.cesb.test"
	}
	for _, kind := range kinds {
		from := bed.Host(kind + "a")
		for to, name := range names {
			if to == from.Name {
				continue
			}
			w := way{from, bed.Host(to), "4", known(t, from, name), name}
			if w.addr.Is4() {
				all = append(all, w)
			}
			if from.Addr6().IsValid() {
				w.family, w.addr = "6", must(from.Lookup6(t.Context(), name))(t)
				all = append(all, w)
			}
		}
	}
	return all
}

func TestEveryPairMeetsByName(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bedtest.Need(t, "curl", "vsftpd", "ping")
		bed := bedtest.Start(t, mixed(fast))
		const port = 8000
		sums := make(map[*testbed.Host]string)
		for _, name := range []string{"foura", "sixa", "duala", "fourb", "sixb", "dualb", "hostd"} {
			h := bed.Host(name)
			sums[h] = must(h.Publish("file", 200<<10))(t)
			check(t, h.StartHTTP(80))
			must(h.StartFTP(t.Context()))(t)
			echo(t, h, port)
		}
		for _, w := range ways(t, bed) {
			t.Run(w.String(), func(t *testing.T) {
				fetch := func(url string, options ...string) {
					t.Helper()
					must(w.from.Run(t.Context(), "curl", append(options, "-"+w.family, "-sSm", "20", "-o", "got", url+w.name+"/file")...))(t)
					if must(w.from.Checksum("got"))(t) != sums[w.to] {
						t.Errorf("%s with %q gave another file", url, options)
					}
				}
				fetch("http://")
				udp := dial(t, w.from, "udp", w.addr, port)
				passes(t, udp, 100)
				passes(t, udp, 5000)
				for _, size := range []string{"56", "5000"} {
					must(w.from.Run(t.Context(), "ping", "-c1", "-W10", "-s", size, w.addr.String()))(t)
				}
				modes := [][]string{{"--epsv"}, {"--ftp-port", "-"}}
				if w.family == "4" { // curl has no others in IPv6
					modes = append(modes, []string{"--disable-epsv", "--no-ftp-skip-pasv-ip"}, []string{"--ftp-port", "-", "--disable-eprt"})
				}
				for _, mode := range modes {
					if fast { // the daemon edits these either way
						fetch("ftp://", mode...)
					}
				}
			})
		}
	})
}

func TestCrossingFlowsRideTheFastPath(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, mixed(true))
	gwa, six := bed.Gateway("gwa"), bed.Host("sixa")
	const port, rounds = 8000, 100
	var open []func()
	for _, c := range []struct{ from, to, name string }{
		{"sixa", "hostd", "hostd.public.test"}, {"sixa", "foura", "foura.cesa.test"}, {"sixa", "sixb", "sixb.cesb.test"}, {"foura", "sixa", "sixa.cesa.test"},
	} {
		echo(t, bed.Host(c.to), port)
		for _, proto := range []string{"tcp", "udp"} {
			conn := dial(t, bed.Host(c.from), proto, known(t, bed.Host(c.from), c.name), port)
			passes(t, conn, 1)
			open = append(open, func() {
				passes(t, conn, map[string]int{"tcp": 20 << 10, "udp": 172}[proto])
			})
		}
	}
	before := must(gwa.Status(t.Context()))(t)
	for range rounds {
		for _, use := range open {
			use()
		}
	}
	after := must(gwa.Status(t.Context()))(t)
	fast, slow := after.IPv6.FastPackets-before.IPv6.FastPackets, after.IPv6.DaemonPackets-before.IPv6.DaemonPackets
	// The engine answers the first segments that are too long for the tunnel, and the daemon translates that.
	if engine := after.EnginePackets - before.EnginePackets; fast < uint64(2*rounds*len(open)) || slow > 4 || engine > 4 {
		t.Errorf("eBPF translated %d packets, the daemon %d, and the engine carried %d", fast, slow, engine)
	}

	t.Run("listings", func(t *testing.T) {
		flows := must(gwa.Flows(t.Context()))(t)
		nat64 := netip.MustParseAddrPort("[64:ff9b::198.51.100.100]:8000")
		if !slices.ContainsFunc(flows, func(f admin.Flow) bool {
			return f.From == "sixa.cesa.test" && f.Sent.Src.Addr() == six.Addr() && f.Sent.Dst == nat64 && f.Delivered.Src.Addr() == gwa.Addr()
		}) {
			t.Errorf("no flow through the NAT64 in %+v", flows)
		}
		for _, command := range []string{"flows", "hosts", "bindings", "status"} {
			if out := must(gwa.CES(t.Context(), command))(t); strings.Contains(out, " 0.64.") || !strings.Contains(out, "::") {
				t.Errorf("ces %s has a shadow, or no IPv6:\n%s", command, out)
			}
		}
		contains(t, must(gwa.CES(t.Context(), "explain", "sixa", "198.51.100.100", "tcp/80"))(t), six.Addr().String()+" > [64:ff9b::c633:6464]:80", "198.51.100.1 > 198.51.100.100:80")
		contains(t, must(gwa.CES(t.Context(), "explain", "foura", "sixa", "tcp/80"))(t), "> ["+six.Addr().String()+"]:80")
		if out, err := gwa.CES(t.Context(), "doctor"); err != nil {
			t.Errorf("doctor: %v\n%s", err, out)
		}
	})

	t.Run("reverse", func(t *testing.T) {
		for name, a := range map[string]netip.Addr{"fourb.cesb.test.": known(t, six, "fourb.cesb.test"), "foura.cesa.test.": known(t, six, "foura.cesa.test")} {
			reply := must(six.Exchange(t.Context(), "tcp", six.DNS, new(dns.Msg).SetQuestion(must(dns.ReverseAddr(a.String()))(t), dns.TypePTR)))(t)
			if len(reply.Answer) != 1 || dns.Field(reply.Answer[0], 1) != name {
				t.Errorf("the PTR record of %v is %v, want %s", a, reply, name)
			}
		}
	})

	t.Run("restart", func(t *testing.T) {
		proxy := known(t, six, "foura.cesa.test")
		check(t, gwa.Stop(t.Context()))
		for _, use := range append(open[:4:4], open[6:]...) { // the tunnel goes with the daemon
			use()
		}
		check(t, gwa.Start(t.Context()))
		for _, use := range append(open[:5:5], open[6:]...) {
			use()
		}
		if again := known(t, six, "foura.cesa.test"); again != proxy {
			t.Errorf("the proxy address was %v, and is %v", proxy, again)
		}
	})
}

// A narrow hop on either side is reported to the sender in its own family, as is a closed port.
func TestErrorsCrossFamilies(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bedtest.Need(t, "curl", "ping", "traceroute")
		topo := sites("router", "far", "hosta", "hostc")
		topo.Node("gwa").Gateway.FastPath = fast
		topo.Site("gwa").Realm("office").ServeNAT64()
		topo.DropIPv4("hosta")
		topo.DropIPv6("hostc")
		bed := bedtest.Start(t, topo)
		six, four := bed.Host("hosta"), bed.Host("hostc")
		far, proxy := known(t, six, "far.public.test"), known(t, four, "hosta.cesa.test")

		echo(t, bed.Host("far"), 8000)
		passes(t, dial(t, six, "tcp", far, 8000), 1<<20)
		contains(t, sh(t, six, "ip -6 route get %v", far), fmt.Sprint("mtu ", testbed.FarMTU+20))
		out, _ := four.Run(t.Context(), "ping", "-c1", "-W10", "-Mdo", "-s1472", proxy.String())
		contains(t, out, "mtu = 1480")

		for from, to := range map[*testbed.Host]netip.Addr{six: far, four: proxy} {
			err := exchange(dial(t, from, "udp", to, 9), 100, testbed.Patience)
			contains(t, fmt.Sprint(err), "connection refused")
		}
		contains(t, sh(t, six, "traceroute -6 -n -q1 -N1 -w10 %v", far), "64:ff9b::c633:64fe", far.String())
	})
}

func TestAHostChangesItsAddress(t *testing.T) {
	t.Parallel()
	topo := sites("hosta", "twin")
	topo.DropIPv4("hosta")
	topo.DropIPv6("twin")
	bed := bedtest.Start(t, topo)
	six, four, gwa := bed.Host("hosta"), bed.Host("twin"), bed.Gateway("gwa")
	echo(t, six, 8000)
	check(t, four.StartHTTP(80))
	proxy := known(t, four, "hosta.cesa.test")
	seenAs := func() string {
		who, _, _ := strings.Cut(sh(t, six, "curl -sSm 20 http://twin.cesa.test/"), ":")
		return who
	}
	first := seenAs()
	contains(t, first, proxy.String())

	// The provider gives the site another prefix.
	sh(t, gwa.Host, "ip address add 2001:db8:77::1/64 dev lan0 nodad; ip address del 2001:db8:1:1::1/64 dev lan0")
	sh(t, six, `ip address add 2001:db8:77::9/64 dev eth0 nodad; ip address del %v/64 dev eth0
		ip -6 route replace default via 2001:db8:77::1; echo nameserver 2001:db8:77::1 >etc/resolv.conf`, six.Addr())
	check(t, testbed.Until(t.Context(), func() error { return exchange(dial(t, four, "udp", proxy, 8000), 1, time.Second) }))
	if again := seenAs(); again != first {
		t.Errorf("%s, and now %s", first, again)
	}

	// It sends nothing from its next address, and a stateful firewall drops the answers to a multicast.
	sh(t, gwa.Host, `nft 'table ip6 fw { chain in { type filter hook input priority 0; icmpv6 type echo-reply drop; }; }'`)
	sh(t, six, `ip neighbour replace 2001:db8:77::1 lladdr %s dev eth0 nud permanent
		ip address add 2001:db8:77::a/64 dev eth0 nodad; ip address del 2001:db8:77::9/64 dev eth0`, strings.TrimSpace(sh(t, gwa.Host, "ip -br link show lan0 | awk '{print $3}'")))
	sh(t, gwa.Host, "ip neighbour flush to 2001:db8:77::9")
	check(t, testbed.Until(t.Context(), func() error { return exchange(dial(t, four, "udp", proxy, 8000), 1, time.Second) }))
}
