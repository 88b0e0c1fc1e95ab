package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func question(name string, qtype uint16) *dns.Msg {
	return new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).SetEdns0(1232, false)
}

func askAt(t *testing.T, h *testbed.Host, network string, server netip.Addr, q *dns.Msg) *dns.Msg {
	t.Helper()
	reply, err := h.Exchange(t.Context(), network, server, q)
	check(t, err)
	return reply
}

func ask(t *testing.T, h *testbed.Host, name string, qtype uint16) *dns.Msg {
	t.Helper()
	return askAt(t, h, "udp", h.DNS, question(name, qtype))
}

// gist is a reply's code, then its answers' data or the owner of its SOA.
func gist(reply *dns.Msg) string {
	words := []string{dns.RcodeToString[reply.Rcode]}
	for _, rr := range reply.Answer {
		words = append(words, strings.TrimPrefix(rr.String(), rr.Header().String()))
	}
	for _, rr := range reply.Ns {
		if len(reply.Answer) == 0 && rr.Header().Rrtype == dns.TypeSOA {
			words = append(words, "SOA", rr.Header().Name)
		}
	}
	return strings.Join(words, " ")
}

// expectFailure checks for a SERVFAIL that says why.
func expectFailure(t *testing.T, reply *dns.Msg, codes ...uint16) {
	t.Helper()
	explains := func(o dns.EDNS0) bool {
		e, ok := o.(*dns.EDNS0_EDE)
		return ok && slices.Contains(codes, e.InfoCode) && e.ExtraText != ""
	}
	if opt := reply.IsEdns0(); reply.Rcode != dns.RcodeServerFailure || opt == nil || !slices.ContainsFunc(opt.Option, explains) {
		t.Errorf("want SERVFAIL with an extended error of %v:\n%v", codes, reply)
	}
}

func resolverLog(t *testing.T, bed *testbed.Bed) string {
	t.Helper()
	text, err := os.ReadFile(bed.Host("dns").Path("unbound.log"))
	check(t, err)
	return string(text)
}

func TestDNSAnswers(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "twin", "hostd", "gwb"))
	hostc, hostb := lookup(t, bed.Host("hosta"), "hostc.cesa.test"), lookup(t, bed.Host("hosta"), "hostb.cesb.test")
	if !proxyPool.Contains(hostc) || !proxyPool.Contains(hostb) || hostb == hostc {
		t.Fatalf("hostc is %s and hostb is %s; want two addresses of %s", hostc, hostb, proxyPool)
	}
	reverse := func(a netip.Addr) string {
		name, err := dns.ReverseAddr(a.String())
		check(t, err)
		return name
	}
	type row struct {
		name  string
		qtype uint16
		want  string // the start of the gist
	}
	const noData, peerNoData = "NOERROR SOA cesa.test.", "NOERROR SOA cesb.test."
	inside := []row{
		{"hostc.cesa.test", dns.TypeA, "NOERROR " + hostc.String()},
		{"hOsTc.CeSa.TEST", dns.TypeA, "NOERROR " + hostc.String()},
		{"HostB.cesB.test", dns.TypeA, "NOERROR " + hostb.String()},
		{"HostD.Public.test", dns.TypeA, "NOERROR 198.51.100.100"},
		{"hostc.cesa.test", dns.TypeAAAA, noData},
		{"hostc.cesa.test", dns.TypeHTTPS, noData},
		{"hostc.cesa.test", dns.TypeMX, noData},
		{"_udp.cesa.test", dns.TypeA, noData},
		{"hostb.cesb.test", dns.TypeAAAA, peerNoData},
		{"hostb.cesb.test", dns.TypeHTTPS, peerNoData},
		{"hostb.cesb.test", dns.TypeMX, peerNoData},
		{"_udp.cesb.test", dns.TypeA, peerNoData},
		{"nobody.cesa.test", dns.TypeA, "NXDOMAIN SOA cesa.test."},
		{"nobody.cesb.test", dns.TypeA, "NXDOMAIN SOA cesb.test."},
		{"nobody.public.test", dns.TypeA, "NXDOMAIN SOA public.test."},
		{reverse(hostc), dns.TypePTR, "NOERROR hostc.cesa.test."},
		{reverse(hostb), dns.TypePTR, "NOERROR hostb.cesb.test."},
		{reverse(addr("198.18.200.1")), dns.TypePTR, "NXDOMAIN"},
	}
	public := []row{
		{"cesa.test", dns.TypeSOA, "NOERROR ns.cesa.test."},
		{"cesa.test", dns.TypeNS, "NOERROR ns.cesa.test."},
		{"ns.cesa.test", dns.TypeA, "NOERROR 198.51.100.1"},
		{"wEb.cesa.test", dns.TypeA, "NOERROR 198.51.100.12"},
		{"web.cesa.test", dns.TypeAAAA, noData},
		{"_udp.cesa.test", dns.TypeA, noData},
		{"hostc.cesa.test", dns.TypeA, "NXDOMAIN SOA cesa.test."},
	}
	uplink := append(slices.Clone(public),
		row{"hostd.public.test", dns.TypeA, "REFUSED"}, // though it is in the cache
		row{"hostb.cesb.test", dns.TypeA, "REFUSED"},
		row{reverse(hostc), dns.TypePTR, "REFUSED"},
		row{".", dns.TypeNS, "REFUSED"},
	)
	for _, view := range []struct {
		name, host string
		server     netip.Addr
		rows       []row
	}{
		{"office", "hosta", officeA, inside},
		{"lab", "twin", officeA, inside},
		{"through unbound", "hostd", bed.Host("dns").Addr(), public},
		{"uplink", "hostd", uplinkA, uplink},
	} {
		t.Run(view.name, func(t *testing.T) {
			for _, network := range transports {
				for _, tt := range view.rows {
					q := question(tt.name, tt.qtype)
					reply := askAt(t, bed.Host(view.host), network, view.server, q)
					if !strings.HasPrefix(gist(reply)+" ", tt.want+" ") || reply.Question[0] != q.Question[0] || reply.IsEdns0() == nil {
						t.Errorf("over %s, want %q with the same question and EDNS:\n%v", network, tt.want, reply)
					}
					if reply.RecursionAvailable == (view.server == uplinkA) {
						t.Errorf("over %s, the RA bit is wrong:\n%v", network, reply)
					}
				}
			}
		})
	}

	t.Run("announcement", func(t *testing.T) {
		const want = `"CES+cesid" "!^.*$!cesid=1:cesa.test.?cetp_ipv4=198.51.100.1?proto=tls?port=7410!"`
		if got := gist(ask(t, bed.Host("hostd"), "cesa.test", dns.TypeNAPTR)); !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	})
	t.Run("cache", func(t *testing.T) {
		lookup(t, bed.Host("hosta"), "dns.public.test")
		captured := capture(t, bed.Host("dns"), "eth0")
		lookup(t, bed.Host("twin"), "DNS.public.test")
		if queries := arrived(t, captured, toPort(53)); len(queries) > 0 {
			t.Errorf("unbound was asked again: %v", queries)
		}
	})
	t.Run("unbound proxy address", func(t *testing.T) {
		for _, proto := range transports {
			expectRefusal(t, proto, bed.Host("twin"), netip.MustParseAddrPort("198.18.200.1:8000"), syscall.EHOSTUNREACH)
		}
	})
}

func TestDNSMessageSizes(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, topology("hosta"))
	counts := map[string]int{"medium": 4, "large": 20}
	var records []string
	for name, n := range counts {
		for i := range n {
			records = append(records, fmt.Sprintf(`%s.public.test. 60 TXT "%0200d"`, name, i))
		}
	}
	bedtest.Need(t, "unbound")
	_, err := bed.Host("dns").StartResolver(t.Context(), records...)
	check(t, err)
	check(t, bed.Gateway("gwa").Start(t.Context()))

	for _, tt := range []struct {
		name, network string
		edns          uint16
		truncated     bool
	}{
		{"medium", "udp", 0, true},
		{"medium", "udp", 600, true},
		{"medium", "udp", 1232, false},
		{"medium", "tcp", 0, false},
		{"large", "udp", 4096, true},
		{"large", "tcp", 0, false},
	} {
		q := new(dns.Msg).SetQuestion(tt.name+".public.test.", dns.TypeTXT)
		if tt.edns > 0 {
			q.SetEdns0(tt.edns, false)
		}
		reply := askAt(t, bed.Host("hosta"), tt.network, officeA, q)
		if reply.Truncated != tt.truncated || tt.truncated == (len(reply.Answer) == counts[tt.name]) || (reply.IsEdns0() != nil) != (tt.edns > 0) {
			t.Errorf("%+v: got %d answers, TC %t and EDNS %v", tt, len(reply.Answer), reply.Truncated, reply.IsEdns0())
		}
	}

	q := question("hostc.cesa.test", dns.TypeA)
	q.IsEdns0().SetVersion(1)
	if reply := askAt(t, bed.Host("hosta"), "udp", officeA, q); reply.Rcode != dns.RcodeBadVers {
		t.Errorf("want BADVERS:\n%v", reply)
	}
}

func TestDNSUpstreamFailure(t *testing.T) {
	t.Parallel()
	const silent, refusing, working = "198.51.100.100:5300", "198.51.100.100:5301", "198.51.100.53"
	for name, upstreams := range map[string][]string{
		"silent":         {silent},
		"refusing":       {refusing},
		"silent first":   {silent, working},
		"refusing first": {refusing, working},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			topo := topology("hosta", "hostd")
			topo.Node("gwa").Gateway.DNS.Upstreams = upstreams
			bed := bedtest.Start(t, topo)
			listenUDP(t, bed.Host("hostd"), 5300)
			captured := capture(t, bed.Host("hostd"), "eth0")

			reply := ask(t, bed.Host("hosta"), "hostd.public.test", dns.TypeA)
			await(t, captured, toPort(netip.MustParseAddrPort(upstreams[0]).Port()))
			if len(upstreams) == 1 {
				expectFailure(t, reply, dns.ExtendedErrorCodeNoReachableAuthority, dns.ExtendedErrorCodeNetworkError)
			} else if gist(reply) != "NOERROR 198.51.100.100" {
				t.Errorf("want the second upstream's answer:\n%v", reply)
			}
			if s := status(t, bed.Gateway("gwa")); s.Bindings != 0 {
				t.Errorf("%d bindings were made", s.Bindings)
			}
			lookup(t, bed.Host("hosta"), "hostc.cesa.test")
		})
	}
}

func TestDNSPeerDown(t *testing.T) {
	t.Parallel()
	topo := topology("hosta", "hostd", "gwb", "hostb")
	bed := bedtest.Start(t, topo)
	gwa, gwb, hosta := bed.Gateway("gwa"), bed.Gateway("gwb"), bed.Host("hosta")
	// sip.cesb.test has a public address, which must not stand in.
	if got := lookup(t, bed.Host("hostd"), "sip.cesb.test"); got != addr("198.51.100.11") {
		t.Fatalf("the public knows sip.cesb.test as %s", got)
	}
	expectNothingAllocated := func() {
		t.Helper()
		if s := status(t, gwa); s.Bindings+s.Sessions+s.Flows > 0 {
			t.Errorf("something was allocated: %+v", s)
		}
	}

	// One socket shows the order of the answers.
	frozen(t, gwb, func() {
		c, err := hosta.Dial(t.Context(), "udp", "10.1.0.1:53")
		check(t, err)
		check(t, c.SetDeadline(deadline()))
		conn := &dns.Conn{Conn: c}
		check(t, conn.WriteMsg(question("sip.cesb.test", dns.TypeA)))
		check(t, conn.WriteMsg(question("hostd.public.test", dns.TypeA)))
		first, err := conn.ReadMsg()
		check(t, err)
		if gist(first) != "NOERROR 198.51.100.100" {
			t.Fatalf("the public name waited for the silent peer:\n%v", first)
		}
		second, err := conn.ReadMsg()
		check(t, err)
		expectFailure(t, second, dns.ExtendedErrorCodeNoReachableAuthority)
		expectNothingAllocated()
	})
	if log := resolverLog(t, bed); strings.Contains(log, "public.test. NAPTR") {
		t.Errorf("an ordinary name was probed for a peer:\n%s", log)
	}

	gwb.Kill()
	expectFailure(t, ask(t, hosta, "hostb.cesb.test", dns.TypeA), dns.ExtendedErrorCodeNoReachableAuthority)
	if bindings, err := gwa.Bindings(t.Context()); err != nil || len(bindings) > 0 {
		t.Errorf("bindings: %+v, %v", bindings, err)
	}

	check(t, gwb.Start(t.Context()))
	bedtest.Until(t, func() error {
		_, err := hosta.Lookup(t.Context(), "hostb.cesb.test")
		return err
	})
	works(t, siteToSite.on(t, bed))
}
