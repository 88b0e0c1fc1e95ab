package dnsproxy

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// never is longer than any test, and giveUp is how long one waits for something that must happen.
const (
	never  = time.Hour
	giveUp = 20 * time.Second
)

var (
	lan    = Listener{Link: 1, Realm: "office", Addr: netip.MustParseAddr("127.53.0.1")}
	public = Listener{Link: 2, Addr: netip.MustParseAddr("127.53.0.2"), Public: true}
	lan2   = Listener{Link: 3, Realm: "guest", Addr: netip.MustParseAddr("127.53.0.3")}
)

const cetpRecord = `cesa.test. 30 IN NAPTR 100 10 "U" "CES+cesid" "!^.*$!cesid=1:cesa.test.?cetp_ipv4=198.51.100.1?proto=tls?port=7410!" .`

func testZone() Zone {
	return Zone{
		Name:      "cesa.test",
		Peers:     []string{"cesb.test", "branch.cesa.test"},
		ProxyPool: netip.MustParsePrefix("198.18.0.0/16"),
		Addrs:     []netip.Addr{netip.MustParseAddr("198.51.100.1")},
		Apex:      records(cetpRecord),
		Services: []Service{
			{Name: "sip", Host: "sip", Port: 5060},
			{Name: "sip", Host: "hosta", Port: 5060},
			{Name: "sip", Host: "hosta", Port: 5060, TCP: true},
		},
	}
}

// fakeDirectory has fixed hosts, unless one of its functions takes over.
type fakeDirectory struct {
	lookup   func(c Client, name, zone string) (netip.Addr, <-chan struct{}, error)
	services func(zone string) ([]Service, <-chan struct{}, error)
	reserve  func(r Requester, name string) (netip.Addr, <-chan struct{}, error)
}

func (d fakeDirectory) Reserve(r Requester, name string) (netip.Addr, <-chan struct{}, error) {
	if d.reserve != nil && name == "pooled" {
		return d.reserve(r, name)
	}
	return netip.Addr{}, nil, nil
}

func (fakeDirectory) Address(string, string) (netip.Addr, bool) { return netip.Addr{}, false }
func (fakeDirectory) Update(Update) (<-chan struct{}, error)    { return nil, ErrDenied }

var proxies = map[[2]string]netip.Addr{
	{"hosta", "cesa.test"}:        netip.MustParseAddr("198.18.0.1"),
	{"hostb", "cesb.test"}:        netip.MustParseAddr("198.18.0.2"),
	{"hostx", "branch.cesa.test"}: netip.MustParseAddr("198.18.0.3"),
	{"a.ids", "cesa.test"}:        netip.MustParseAddr("198.18.0.4"),
	{"ids", "cesa.test"}:          {},
}

func (d fakeDirectory) Lookup(c Client, name, zone string) (netip.Addr, <-chan struct{}, error) {
	if d.lookup != nil {
		return d.lookup(c, name, zone)
	}
	if addr, ok := proxies[[2]string{name, zone}]; ok {
		return addr, nil, nil
	}
	return netip.Addr{}, nil, ErrNoSuchHost
}

func (d fakeDirectory) Services(zone string) ([]Service, <-chan struct{}, error) {
	if d.services != nil {
		return d.services(zone)
	}
	switch zone {
	case "cesa.test":
		return []Service{{Name: "sip", Host: "sip", Port: 5060}, {Name: "sip", Host: "sip", Port: 5062, TCP: true}}, nil, nil
	case "cesb.test":
		return []Service{{Name: "sip", Host: "pbx", Port: 5060}}, nil, nil
	}
	return nil, nil, ErrNoSuchHost
}

func (fakeDirectory) Reverse(proxy netip.Addr) (string, bool) {
	return "hosta.cesa.test", proxy == netip.MustParseAddr("198.18.0.1")
}

func (fakeDirectory) Public(name string) (netip.Addr, bool) {
	addr, err := netip.ParseAddr(map[string]string{
		"sip": "198.51.100.10", "a.ids": "198.51.100.11", "private": "10.1.0.120", "proxy": "198.18.0.1",
	}[name])
	return addr, err == nil || name == "ids" || name == "pooled"
}

// A rig is a running server on loopback, with a clock that moves only when told to.
// No timeout fires unless the test shortens it.
type rig struct {
	*Server
	t       testing.TB
	elapsed atomic.Int64

	countMu sync.Mutex
	counts  map[string]int
	counted chan struct{} // closed and replaced at each event
}

func newRig(t testing.TB, cfg Config, adjust ...func(*settings)) *rig {
	t.Helper()
	r := &rig{t: t, counts: make(map[string]int), counted: make(chan struct{})}
	set := defaults()
	set.port = reservePort(t)
	set.resolvConf = filepath.Join(t.TempDir(), "absent")
	set.now = func() time.Time { return time.Unix(1e9, r.elapsed.Load()) }
	set.directoryWait, set.upstreamWait, set.outageWait = never, never, never
	set.hedge, set.resend, set.tcpIdle, set.reserveWait = never, never, never, never
	set.localTTL = maxTTL // every upstream here is on loopback
	for _, f := range adjust {
		f(&set)
	}
	if cfg.Directory == nil {
		cfg.Directory = fakeDirectory{}
	}
	if cfg.Count == nil {
		cfg.Count = r.record
	}
	var err error
	r.Server, err = newServer(cfg, set)
	must(t, err)
	r.SetZone(testZone())
	must(t, r.Listen([]Listener{lan, public, lan2}))
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- r.Run(ctx) }()
	t.Cleanup(func() {
		cancel()
		must(t, receive(t, stopped))
	})
	return r
}

// reservePort holds a port of TCP and UDP on 127.0.0.1, which leaves it ours on the other loopback addresses.
func reservePort(t testing.TB) uint16 {
	for range 10 { // the UDP twin of a free TCP port may be taken
		tcp, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		t.Cleanup(func() { tcp.Close() })
		if udp, err := net.ListenPacket("udp", tcp.Addr().String()); err == nil {
			t.Cleanup(func() { udp.Close() })
			return tcp.Addr().(*net.TCPAddr).AddrPort().Port()
		}
	}
	t.Fatal("found no port that is free for both TCP and UDP")
	return 0
}

func (r *rig) advance(d time.Duration) { r.elapsed.Add(int64(d)) }

func (r *rig) record(event string) {
	r.countMu.Lock()
	defer r.countMu.Unlock()
	r.counts[event]++
	close(r.counted)
	r.counted = make(chan struct{})
}

// awaitCount waits until event has been counted n times, and fails if it is more.
func (r *rig) awaitCount(event string, n int) {
	r.t.Helper()
	for {
		r.countMu.Lock()
		got, changed := r.counts[event], r.counted
		r.countMu.Unlock()
		if got >= n {
			equal(r.t, event, got, n)
			return
		}
		receive(r.t, changed)
	}
}

// A client is a connection to one listener from one address.
type client struct {
	*dns.Conn
	t testing.TB
}

func (r *rig) dial(network string, l Listener, source string) client {
	r.t.Helper()
	d := net.Dialer{LocalAddr: &net.UDPAddr{IP: net.ParseIP(source)}}
	if network == "tcp" {
		d.LocalAddr = &net.TCPAddr{IP: net.ParseIP(source)}
	}
	conn, err := d.Dial(network, netip.AddrPortFrom(l.Addr, r.port).String())
	must(r.t, err)
	r.t.Cleanup(func() { conn.Close() })
	must(r.t, conn.SetDeadline(time.Now().Add(giveUp)))
	return client{&dns.Conn{Conn: conn, UDPSize: dns.MaxMsgSize}, r.t}
}

func (r *rig) udp(l Listener) client { return r.dial("udp", l, "127.0.0.1") }
func (r *rig) tcp(l Listener) client { return r.dial("tcp", l, "127.0.0.1") }

func (c client) send(q *dns.Msg) {
	c.t.Helper()
	must(c.t, c.WriteMsg(q))
}

func (c client) read() *dns.Msg {
	c.t.Helper()
	m, err := c.ReadMsg()
	must(c.t, err)
	return m
}

// ask also checks that the next reply is to q, and spells the question as q did.
func (c client) ask(q *dns.Msg) *dns.Msg {
	c.t.Helper()
	c.send(q)
	m := c.read()
	if !m.Response || m.Id != q.Id || !slices.Equal(m.Question, q.Question) {
		c.t.Fatalf("asked\n%v\nbut got\n%v", q, m)
	}
	return m
}

// expect asks a question such as "example.com A" and compares the summary of the reply.
func (c client) expect(text, want string) *dns.Msg {
	c.t.Helper()
	m := c.ask(question(text))
	equal(c.t, text, summary(m), want)
	return m
}

func plainQuestion(text string) *dns.Msg {
	name, qtype, _ := strings.Cut(text, " ")
	return new(dns.Msg).SetQuestion(dns.Fqdn(name), dns.StringToType[qtype])
}

func question(text string) *dns.Msg { return plainQuestion(text).SetEdns0(4096, false) }

// summary gives the code, the answers' data, the owner of a negative answer's SOA, the additional
// records' data and the extended error's code.
func summary(m *dns.Msg) string {
	parts := []string{dns.RcodeToString[m.Rcode]}
	data := func(rr dns.RR) string { return strings.TrimPrefix(rr.String(), rr.Header().String()) }
	if m.Truncated {
		parts = append(parts, "truncated")
	}
	for _, rr := range m.Answer {
		parts = append(parts, data(rr))
	}
	for _, rr := range m.Ns {
		parts = append(parts, dns.TypeToString[rr.Header().Rrtype]+" "+strings.ToLower(rr.Header().Name))
	}
	for _, rr := range m.Extra {
		if rr.Header().Rrtype != dns.TypeOPT {
			parts = append(parts, "+"+data(rr))
		}
	}
	if ede := edeOf(m); ede != nil {
		parts = append(parts, fmt.Sprint("EDE ", ede.InfoCode))
	}
	return strings.Join(parts, "; ")
}

func edeOf(m *dns.Msg) *dns.EDNS0_EDE { return optionOf[*dns.EDNS0_EDE](m) }

func optionOf[T dns.EDNS0](m *dns.Msg) (none T) {
	if opt := m.IsEdns0(); opt != nil {
		for _, o := range opt.Option {
			if found, ok := o.(T); ok {
				return found
			}
		}
	}
	return none
}

func records(lines ...string) []dns.RR {
	var rrs []dns.RR
	for _, line := range lines {
		rr, err := dns.NewRR(line)
		if err != nil {
			panic(err)
		}
		rrs = append(rrs, rr)
	}
	return rrs
}

// A fakeUpstream serves UDP and TCP on one port.
type fakeUpstream struct {
	addr    netip.AddrPort
	queries atomic.Int32
}

// closedUpstream has nothing listening yet, so a query draws an ICMP error.
func closedUpstream(t testing.TB) *fakeUpstream {
	return &fakeUpstream{addr: netip.AddrPortFrom(netip.MustParseAddr("127.53.1.1"), reservePort(t))}
}

func newUpstream(t testing.TB, handle dns.HandlerFunc) *fakeUpstream {
	u := closedUpstream(t)
	u.serve(t, handle)
	return u
}

func (u *fakeUpstream) serve(t testing.TB, handle dns.HandlerFunc) {
	sock, err := open(Listener{Addr: u.addr.Addr()}, u.addr.Port())
	must(t, err)
	for _, srv := range []*dns.Server{{PacketConn: sock.udp}, {Listener: sock.tcp}} {
		started := make(chan struct{})
		srv.NotifyStartedFunc = func() { close(started) }
		srv.Handler = dns.HandlerFunc(func(w dns.ResponseWriter, q *dns.Msg) {
			u.queries.Add(1)
			handle(w, q)
		})
		go func() { _ = srv.ActivateAndServe() }()
		receive(t, started)
		t.Cleanup(func() { _ = srv.Shutdown() })
	}
}

func through(upstreams ...*fakeUpstream) Config {
	var cfg Config
	for _, u := range upstreams {
		cfg.Upstreams = append(cfg.Upstreams, u.addr)
	}
	return cfg
}

func replyTo(q *dns.Msg, answers ...string) *dns.Msg {
	m := new(dns.Msg).SetReply(q)
	for _, a := range answers {
		m.Answer = append(m.Answer, records(q.Question[0].Name+" "+a)...)
	}
	return m
}

func answering(answers ...string) dns.HandlerFunc {
	return func(w dns.ResponseWriter, q *dns.Msg) { _ = w.WriteMsg(replyTo(q, answers...)) }
}

func silent(dns.ResponseWriter, *dns.Msg) {}

func receive[T any](t testing.TB, ch <-chan T) T {
	t.Helper()
	select {
	case v := <-ch:
		return v
	case <-time.After(giveUp):
		t.Fatal("gave up waiting")
		panic("unreachable")
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}

func contains(t testing.TB, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("%q does not mention %q", text, want)
		}
	}
}
