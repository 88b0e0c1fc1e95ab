package dnsproxy

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
)

const (
	noData   = "NOERROR; SOA cesa.test."
	noName   = "NXDOMAIN; SOA cesa.test."
	soaData  = "ns.cesa.test. hostmaster.cesa.test. 1 3600 600 86400 5"
	cetpData = `100 10 "U" "CES+cesid" "!^.*$!cesid=1:cesa.test.?cetp_ipv4=198.51.100.1?proto=tls?port=7410!" .`
)

func TestLocalNamesAreNeverForwarded(t *testing.T) {
	up := newUpstream(t, answering("60 A 192.0.2.1"))
	r := newRig(t, through(up))
	for _, c := range []client{r.udp(lan), r.tcp(lan)} {
		for text, want := range map[string]string{
			"hosta.cesa.test A":        "NOERROR; 198.18.0.1",
			"HoStA.cEsA.TeSt A":        "NOERROR; 198.18.0.1",
			"hosta.cesa.test ANY":      "NOERROR; 198.18.0.1",
			"hostb.cesb.test A":        "NOERROR; 198.18.0.2",
			"hostx.branch.cesa.test A": "NOERROR; 198.18.0.3",
			"a.ids.cesa.test A":        "NOERROR; 198.18.0.4",
			"ns.cesa.test A":           "NOERROR; 198.51.100.1",
			"cesa.test SOA":            "NOERROR; " + soaData,
			"cesa.test NS":             "NOERROR; ns.cesa.test.",

			"hosta.cesa.test AAAA":  noData,
			"hosta.cesa.test HTTPS": noData,
			"hosta.cesa.test MX":    noData,
			"hostb.cesb.test AAAA":  "NOERROR; SOA cesb.test.",
			"cesa.test A":           noData,
			"ids.cesa.test A":       noData,
			"_udp.cesa.test A":      noData,
			"_tcp.cesb.test SRV":    "NOERROR; SOA cesb.test.",
			"_sip._udp.cesa.test A": noData,

			"nobody.cesa.test A":            noName + "; EDE 0",
			"nobody.cesa.test AAAA":         noName + "; EDE 0",
			"nobody.cesb.test A":            "NXDOMAIN; SOA cesb.test.; EDE 0",
			`a\.ids.cesa.test A`:            noName,
			"_sip._udp.hosta.cesa.test SRV": noName,
			"_ldap._tcp.cesa.test SRV":      noName,

			"_sip._udp.cesa.test SRV": "NOERROR; 10 10 5060 sip.cesa.test.",
			"_sip._tcp.cesa.test SRV": "NOERROR; 10 10 5062 sip.cesa.test.",
			"_sip._udp.cesb.test SRV": "NOERROR; 10 10 5060 pbx.cesb.test.",
			"_sip._tcp.cesb.test SRV": "NXDOMAIN; SOA cesb.test.",
			"cesb.test NAPTR":         `NOERROR; 10 10 "s" "SIP+D2U" "" _sip._udp.cesb.test.`,
			"branch.cesa.test NAPTR":  "NOERROR; SOA branch.cesa.test.",
			"cesa.test NAPTR": "NOERROR; " + cetpData +
				`; 10 10 "s" "SIP+D2U" "" _sip._udp.cesa.test.; 20 10 "s" "SIP+D2T" "" _sip._tcp.cesa.test.`,

			"1.0.18.198.in-addr.arpa PTR":      "NOERROR; hosta.cesa.test.",
			"1.0.18.198.IN-ADDR.arpa TXT":      "NOERROR; SOA 18.198.in-addr.arpa.",
			"0.18.198.in-addr.arpa PTR":        "NOERROR; SOA 18.198.in-addr.arpa.",
			"18.198.in-addr.arpa PTR":          "NOERROR; SOA 18.198.in-addr.arpa.",
			"9.9.18.198.in-addr.arpa PTR":      "NXDOMAIN; SOA 18.198.in-addr.arpa.",
			"01.0.18.198.in-addr.arpa PTR":     "NXDOMAIN; SOA 18.198.in-addr.arpa.",
			"256.0.18.198.in-addr.arpa PTR":    "NXDOMAIN; SOA 18.198.in-addr.arpa.",
			"lb.1.0.18.198.in-addr.arpa PTR":   "NXDOMAIN; SOA 18.198.in-addr.arpa.",
			"_dns-sd.18.198.in-addr.arpa AAAA": "NXDOMAIN; SOA 18.198.in-addr.arpa.",
		} {
			m := c.expect(text, want)
			equal(t, text+": AA and RA", m.Authoritative && m.RecursionAvailable, true)
			for _, rr := range m.Answer {
				equal(t, text+": owner", rr.Header().Name, m.Question[0].Name)
			}
		}
		equal(t, "proxy TTL", c.ask(question("hosta.cesa.test A")).Answer[0].Header().Ttl, 30)
	}
	equal(t, "upstream queries", up.queries.Load(), 0)
}

func TestOtherNamesAreForwarded(t *testing.T) {
	c := newRig(t, through(newUpstream(t, answering("60 TXT outside")))).udp(lan)
	for _, name := range []string{
		".", "test", "xcesa.test", `hosta\.cesa.test`, "cesa.test.example",
		"in-addr.arpa", "198.in-addr.arpa", "1.0.19.198.in-addr.arpa", `18.198\.in-addr.arpa`,
	} {
		c.expect(name+" TXT", `NOERROR; "outside"`)
	}
}

func TestReverseZonesFollowThePool(t *testing.T) {
	r := newRig(t, through(newUpstream(t, answering("60 PTR outside."))))
	for _, tc := range []struct{ pool, name, want string }{
		{"198.18.0.0/15", "1.0.19.198", "NXDOMAIN; SOA 19.198.in-addr.arpa."},
		{"198.18.0.0/20", "15.18.198", "NOERROR; SOA 15.18.198.in-addr.arpa."},
		{"198.18.0.0/20", "1.16.18.198", "NOERROR; outside."},
		{"198.18.0.0/20", "18.198", "NOERROR; outside."},
		{"198.18.0.0/25", "1.0.18.198", "NOERROR; hosta.cesa.test."},
		{"198.18.0.0/25", "127.0.18.198", "NXDOMAIN; SOA 0.18.198.in-addr.arpa."},
		{"198.18.0.0/25", "128.0.18.198", "NOERROR; outside."},
	} {
		z := testZone()
		z.ProxyPool = netip.MustParsePrefix(tc.pool)
		r.SetZone(z)
		r.udp(lan).expect(tc.name+".in-addr.arpa PTR", tc.want)
	}
}

func TestDirectoryErrors(t *testing.T) {
	for _, tc := range []struct {
		err         error
		want, event string
	}{
		{ErrNoSuchHost, "NXDOMAIN; SOA cesb.test.; EDE 0", "no_such_host"},
		{ErrDenied, "REFUSED; EDE 18", "denied"},
		{ErrUnreachable, "SERVFAIL; EDE 22", "peer_unreachable"},
		{ErrExhausted, "SERVFAIL; EDE 0", "pool_exhausted"},
		{errors.New("disk full"), "SERVFAIL; EDE 0", "directory_failed"},
	} {
		err := fmt.Errorf("hostb: %w", tc.err)
		r := newRig(t, Config{Directory: fakeDirectory{lookup: func(Client, string, string) (netip.Addr, <-chan struct{}, error) {
			return netip.Addr{}, nil, err
		}}})
		m := r.udp(lan).expect("hostb.cesb.test A", tc.want)
		equal(t, "text", edeOf(m).ExtraText, err.Error())
		r.awaitCount(tc.event, 1)
		equal(t, "OPT without EDNS", r.udp(lan).ask(plainQuestion("hostb.cesb.test A")).IsEdns0(), nil)
	}
}

func TestExtendedErrorTextIsShortUTF8(t *testing.T) {
	equal(t, "text", extendedError(0, "\xff"+strings.Repeat("é", 500)).ExtraText, strings.Repeat("é", 99))
}

// The Directory stores a binding before it gives the address, so a reply has to wait for it.
// We keep no copy either, which could outlive the binding.
func TestEveryProxyAnswerWaitsForTheDirectory(t *testing.T) {
	rounds := make(chan chan struct{}, 1)
	var calls atomic.Int32
	r := newRig(t, Config{Directory: fakeDirectory{lookup: func(c Client, _, _ string) (netip.Addr, <-chan struct{}, error) {
		equal(t, "client", c, Client{lan2.Link, netip.MustParseAddr("127.0.0.7")})
		if n := calls.Add(1); n > 2 {
			return netip.AddrFrom4([4]byte{198, 18, 0, byte(n)}), nil, nil
		}
		wait := make(chan struct{})
		rounds <- wait
		return netip.Addr{}, wait, nil
	}}})
	c := r.dial("udp", lan2, "127.0.0.7")
	c.send(question("hostb.cesb.test A"))
	for range 2 {
		wait := receive(t, rounds)
		c.expect("cesa.test A", noData) // the next reply is not the one that waits
		close(wait)
	}
	equal(t, "reply", summary(c.read()), "NOERROR; 198.18.0.3")
	c.expect("hostb.cesb.test A", "NOERROR; 198.18.0.4")
}

func stuckDirectory(wait <-chan struct{}) Directory {
	pending := func() <-chan struct{} {
		select {
		case <-wait:
			return nil
		default:
			return wait
		}
	}
	return fakeDirectory{
		lookup: func(Client, string, string) (netip.Addr, <-chan struct{}, error) {
			return netip.MustParseAddr("198.18.0.2"), pending(), nil
		},
		services: func(string) ([]Service, <-chan struct{}, error) { return nil, pending(), nil },
	}
}

func TestSilentPeerIsAServerFailure(t *testing.T) {
	up := newUpstream(t, answering("60 A 192.0.2.1"))
	cfg := through(up)
	cfg.Directory = stuckDirectory(make(chan struct{}))
	c := newRig(t, cfg, func(s *settings) { s.directoryWait = time.Millisecond }).udp(lan)
	for _, text := range []string{"hostb.cesb.test A", "cesb.test NAPTR", "_sip._udp.cesb.test SRV"} {
		c.expect(text, "SERVFAIL; EDE 22")
	}
	equal(t, "upstream queries", up.queries.Load(), 0)
}

func TestWaitingForAPeerHoldsUpNothingElse(t *testing.T) {
	wait := make(chan struct{})
	cfg := through(newUpstream(t, answering("60 A 192.0.2.1")))
	cfg.Directory = stuckDirectory(wait)
	r := newRig(t, cfg, func(s *settings) { s.waiting.client = 2 })
	greedy, other := r.udp(lan), r.dial("udp", lan, "127.0.0.2")
	greedy.send(question("one.cesb.test A"))
	greedy.send(question("two.cesb.test A"))
	greedy.send(question("three.cesb.test A"))
	m := greedy.read()
	equal(t, "the one that gave way", m.Question[0].Name+" "+summary(m), "two.cesb.test. SERVFAIL; EDE 0")
	r.awaitCount("limit_waiting_directory", 1)
	greedy.expect("example.com A", "NOERROR; 192.0.2.1")

	other.send(question("three.cesb.test A"))
	other.expect("cesa.test A", noData)
	close(wait)
	for _, c := range []client{greedy, greedy, other} {
		equal(t, "code", c.read().Rcode, dns.RcodeSuccess)
	}
}

func TestOnlySIPIsWorthWaitingForAPeersServices(t *testing.T) {
	c := newRig(t, Config{Directory: stuckDirectory(make(chan struct{}))}, func(s *settings) { s.directoryWait = time.Millisecond }).udp(lan)
	for _, name := range []string{"_ldap._tcp", "_sips._tcp", "www._udp", "_sip._udp.example.com"} {
		c.expect(name+".cesb.test SRV", "NXDOMAIN; SOA cesb.test.")
	}
}

func TestAPeersNameServerHasItsPublicAddress(t *testing.T) {
	u := newUpstream(t, answering("60 A 203.0.113.1"))
	r := newRig(t, through(u))
	z := testZone()
	z.Peers = append(z.Peers, "*.shops.test")
	r.SetZone(z)
	c := r.udp(lan)
	c.expect("ns.cesb.test A", "NOERROR; 203.0.113.1")
	c.expect("ns.north.shops.test A", "NOERROR; 203.0.113.1")
	c.expect("ns.cesa.test A", "NOERROR; 198.51.100.1")
	c.ask(question("www.ns.cesb.test A"))
	equal(t, "queries to the upstream", u.queries.Load(), 2)
}
