package dnsproxy

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"os/exec"
	"testing"
	"time"

	"github.com/miekg/dns"
)

const (
	clientCookie = "2464c4abcf10c957"
	pooledA      = "pooled.cesa.test A"
	lent         = "NOERROR; 198.51.100.20"
	truncated    = "NOERROR; truncated"
	noneSpare    = "SERVFAIL; EDE 0"
)

var (
	poolAddr = netip.MustParseAddr("198.51.100.20")
	loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/24"), netip.PrefixFrom(lan.Addr, 32)}
)

func onlyVerified(r Requester, _ string) (netip.Addr, <-chan struct{}, error) {
	if !r.Verified {
		return netip.Addr{}, nil, ErrChallenge
	}
	return poolAddr, nil, nil
}

func withCookie(q *dns.Msg, cookie string) *dns.Msg {
	q.IsEdns0().Option = append(q.IsEdns0().Option, &dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: cookie})
	return q
}

func withSubnet(q *dns.Msg, subnet string) *dns.Msg {
	p := netip.MustParsePrefix(subnet)
	o := &dns.EDNS0_SUBNET{Code: dns.EDNS0SUBNET, Family: familyIPv4, SourceNetmask: uint8(p.Bits()), Address: p.Addr().AsSlice()}
	if p.Addr().Is6() {
		o.Family = familyIPv6
	}
	q.IsEdns0().Option = append(q.IsEdns0().Option, o)
	return q
}

func TestReserveOutcomes(t *testing.T) {
	for _, tc := range []struct {
		addr netip.Addr
		err  error
		want string
	}{
		{poolAddr, nil, lent},
		{netip.Addr{}, nil, noData},
		{netip.MustParseAddr("10.1.0.2"), nil, noData},
		{netip.Addr{}, ErrNoSuchHost, noName},
		{netip.Addr{}, fmt.Errorf("host 10.1.0.2: %w", ErrExhausted), noneSpare},
		{netip.Addr{}, ErrChallenge, noneSpare}, // TCP has nothing more to prove
	} {
		asked := make(chan Requester, 9)
		r := newRig(t, Config{Directory: fakeDirectory{reserve: func(r Requester, _ string) (netip.Addr, <-chan struct{}, error) {
			asked <- r
			return tc.addr, nil, tc.err
		}}})
		c := r.tcp(public)
		m := c.expect("PooLed.cesa.test A", tc.want)
		for _, rr := range m.Answer {
			equal(t, "TTL", rr.Header().Ttl, 0)
		}
		if ede := edeOf(m); ede != nil {
			equal(t, "what the public is told", ede.ExtraText, "no public address to spare")
		}
		for _, qtype := range []string{"AAAA", "HTTPS", "ANY"} {
			c.expect("pooled.cesa.test "+qtype, noData)
		}
		equal(t, "reservations", len(asked), 1)
		equal(t, "requester", <-asked, Requester{Addr: netip.MustParseAddr("127.0.0.1"), Verified: true})
	}
}

func TestCookieOfRFC9018(t *testing.T) {
	secret, _ := hex.DecodeString("e5e973e5a6b2a43f48e7dc849e37bfcf")
	old, _ := hex.DecodeString(clientCookie)
	cookie := (*cookieSecret)(secret).issue(old, netip.MustParseAddr("198.51.100.100"), time.Unix(1559731985, 0))
	equal(t, "appendix A.1", hex.EncodeToString(cookie), clientCookie+"010000005cf79f111f8130c3eee29480")
}

func TestChallenge(t *testing.T) {
	r := newRig(t, Config{Directory: fakeDirectory{reserve: onlyVerified}})
	c := r.udp(public)
	c.expect(pooledA, truncated)
	equal(t, "without EDNS", summary(c.ask(plainQuestion(pooledA))), truncated)

	try := func(c client, cookie, want string) string {
		t.Helper()
		m := c.ask(withCookie(question(pooledA), cookie))
		equal(t, cookie, summary(m), want)
		return optionOf[*dns.EDNS0_COOKIE](m).Cookie
	}
	cookie := try(c, clientCookie, "BADCOOKIE")
	try(c, cookie, lent)
	try(r.dial("udp", public, "127.0.0.2"), cookie, "BADCOOKIE")
	try(c, "ff"+cookie[2:], "BADCOOKIE")
	try(c, cookie[:32], "BADCOOKIE")
	r.advance(time.Hour)
	renewed := try(c, cookie, lent)
	r.advance(time.Second)
	try(c, cookie, "BADCOOKIE")
	try(c, renewed, lent)

	for _, size := range []int{0, 7, 9, 15, 41} {
		equal(t, "bad length", summary(c.ask(withCookie(question(pooledA), hex.EncodeToString(make([]byte, size))))), "FORMERR")
	}
	m := c.ask(withCookie(new(dns.Msg).SetEdns0(512, false), clientCookie))
	equal(t, "no question", summary(m), "NOERROR")
	try(c, optionOf[*dns.EDNS0_COOKIE](m).Cookie, lent)
}

func TestDigMeetsEitherChallenge(t *testing.T) {
	dig := tool(t, "dig")
	r := newRig(t, Config{Directory: fakeDirectory{reserve: onlyVerified}})
	for option, want := range map[string]string{"+cookie": "BADCOOKIE, retrying", "+nocookie": "retrying in TCP"} {
		out, err := exec.CommandContext(t.Context(), dig, "-r", "@"+public.Addr.String(), "-p", fmt.Sprint(r.port), option, "pooled.cesa.test").CombinedOutput()
		must(t, err)
		contains(t, string(out), want, poolAddr.String())
	}
}

func TestClientSubnet(t *testing.T) {
	asked := make(chan netip.Prefix, 1)
	r := newRig(t, Config{TrustedResolvers: loopback, Directory: fakeDirectory{reserve: func(r Requester, _ string) (netip.Addr, <-chan struct{}, error) {
		asked <- r.Subnet
		return poolAddr, nil, nil
	}}})
	for _, tc := range []struct{ from, subnet, passed, echoed string }{
		{"127.0.0.1", "192.0.2.0/23", "192.0.2.0/23", "192.0.2.0/23/23"},
		{"127.0.0.1", "0.0.0.0/0", "", "0.0.0.0/0/0"},
		{"127.0.0.1", "2001:db8::/56", "", "[2001:db8::]/56/0"},
		{"127.0.1.1", "192.0.2.0/24", "", "<nil>"},
	} {
		m := r.dial("udp", public, tc.from).ask(withSubnet(question(pooledA), tc.subnet))
		passed, _ := netip.ParsePrefix(tc.passed)
		equal(t, "passed on", receive(t, asked), passed)
		equal(t, "echoed", fmt.Sprint(optionOf[*dns.EDNS0_SUBNET](m)), tc.echoed)
	}
	m := r.udp(public).ask(withSubnet(question("sip.cesa.test A"), "192.0.2.0/24"))
	equal(t, "a fixed address suits everyone", optionOf[*dns.EDNS0_SUBNET](m).String(), "192.0.2.0/24/0")
}

func TestPublicWaitersAreBounded(t *testing.T) {
	free := make(chan struct{})
	r := newRig(t, Config{Directory: fakeDirectory{reserve: func(Requester, string) (netip.Addr, <-chan struct{}, error) {
		select {
		case <-free:
			return poolAddr, nil, nil
		default:
			return netip.Addr{}, free, nil
		}
	}}}, func(s *settings) { s.reserving = share{client: 1, link: 2} })
	first, second, verified := r.udp(public), r.dial("udp", public, "127.0.0.2"), r.tcp(public)
	for c, want := range map[client]string{first: truncated, second: truncated, verified: noneSpare} {
		c.send(question(pooledA))
		c.expect(pooledA, want)
	}
	r.dial("udp", public, "127.0.0.3").expect(pooledA, truncated)
	r.udp(lan).expect("hosta.cesa.test A", "NOERROR; 198.18.0.1")
	close(free)
	for _, c := range []client{first, second, verified} {
		equal(t, "after the wait", summary(c.read()), lent)
	}
}

func TestPublicWaitEnds(t *testing.T) {
	r := newRig(t, Config{Directory: fakeDirectory{reserve: func(Requester, string) (netip.Addr, <-chan struct{}, error) {
		return netip.Addr{}, make(chan struct{}), nil
	}}}, func(s *settings) { s.reserveWait = time.Millisecond })
	r.udp(public).expect(pooledA, noneSpare)
	r.awaitCount("reserve_timeout", 1)
}

func TestRateLimit(t *testing.T) {
	r := newRig(t, Config{Directory: fakeDirectory{reserve: func(Requester, string) (netip.Addr, <-chan struct{}, error) {
		return poolAddr, nil, nil
	}}}, func(s *settings) { s.answers = rate{perSecond: 1, burst: 2} })
	c := r.udp(public)
	c.expect(pooledA, lent)
	c.expect("example.com A", "REFUSED; EDE 20")
	r.dial("udp", public, "127.0.0.200").expect(pooledA, truncated)
	r.awaitCount("reserved", 1)

	m := c.ask(withCookie(question(pooledA), clientCookie))
	equal(t, "slipped", summary(m), "BADCOOKIE")
	equal(t, "with the cookie", summary(c.ask(withCookie(question(pooledA), optionOf[*dns.EDNS0_COOKIE](m).Cookie))), lent)
	r.tcp(public).expect(pooledA, lent)
	r.udp(lan).expect("hosta.cesa.test A", "NOERROR; 198.18.0.1")
	r.advance(time.Second)
	c.expect(pooledA, lent)
	c.expect(pooledA, truncated)
}

func TestLimiterUnderAFlood(t *testing.T) {
	for _, format := range []string{"192.0.2.%d", "2001:db8:0:%x::1"} {
		l := newLimiter(defaults())
		var got [drop + 1]int
		for i := range 23_000 {
			got[l.judge(netip.MustParseAddr(fmt.Sprintf(format, i%256)), l.start)]++
		}
		if got[pass] != 1000 || got[drop] < 9000 || got[drop] > 11_000 {
			t.Errorf("%s: passed, slipped and dropped %v", format, got)
		}
		// Two networks may share a slot, but hardly three.
		other := func(s string) verdict { return l.judge(netip.MustParseAddr(s), l.start) }
		equal(t, "other networks", min(other("192.0.3.1"), other("192.0.1.1")), pass)
	}
}
