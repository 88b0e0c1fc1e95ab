package cetp

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// expectUnknown checks that site B has nothing with the name or ID of hosta.
func expectUnknown(t *testing.T, bed *testbed.Bed) {
	t.Helper()
	hosts, err := bed.Gateway("gwa").Hosts(t.Context())
	check(t, err)
	id := hosts[slices.IndexFunc(hosts, func(h admin.Host) bool { return h.Name == "hosta.cesa.test" })].ID
	for _, listing := range []string{"bindings", "flows", "peers"} {
		if known := ces(t, bed.Gateway("gwb"), listing, "--json"); strings.Contains(known, id) || strings.Contains(known, "hosta") {
			t.Errorf("site B knows %s", known)
		}
	}
}

func TestIdentities(t *testing.T) {
	t.Parallel()
	topo := pair("hostc", "twin")
	a, b := configOf(topo, "gwa"), configOf(topo, "gwb")
	a.Host("hosta").Identity = []string{"tel:+358 40 123"}
	a.Host("hosta").Policy = testbed.Policy{Offer: []string{"anonymous"}, Available: []string{"tel"}}
	a.Host("twin").Identity = []string{"tel:+1555"}
	b.Policy.Require = []string{"tel"}
	b.Host("hostb").Allow = []testbed.Rule{{From: []string{"*.cesa.test"}, Identity: []string{"tel:+35840123"}}}
	bed := start(t, topo)
	gwa, gwb, hostb := bed.Gateway("gwa"), bed.Gateway("gwb"), bed.Host("hostb")
	serveEcho(t, hostb)

	alias := call(t, bed.Host("hosta"), hostb, "hostb.cesb.test")
	expectUnknown(t, bed)
	if !regexp.MustCompile(`^id-[0-9a-f]{8}\.cesa\.test$`).MatchString(alias) || counters(t, gwb)["cetp.query_sent"] != 1 {
		t.Errorf("the caller is %s, after %v", alias, counters(t, gwb))
	}

	bedtest.Contains(t, ask(t, bed.Host("twin"), "hostb.cesb.test"), "REFUSED", "no rule of the host admits the caller")
	bedtest.Counted(t, gwb, "cetp.identity_missing", 1, func() {
		bedtest.Contains(t, ask(t, bed.Host("hostc"), "hostb.cesb.test"), "REFUSED", "the caller does not give its tel")
	})
	for _, g := range []*testbed.Gateway{gwa, gwb} {
		bedtest.Contains(t, ces(t, g, "peers"), "by cesb.test", "hostc.cesa.test", "hostb.cesb.test", "missing identity: the caller does not give its tel")
	}

	check(t, gwa.Restart(t.Context()))
	if again := call(t, bed.Host("hosta"), hostb, "hostb.cesb.test"); again != alias {
		t.Errorf("the caller was %s, and is %s after a restart", alias, again)
	}
}

// Neither phone has a rule, and the one that is called is anonymous. The server is
// at a third site, which passes their offers on and carries no media.
func TestCallThroughAThirdSite(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "kamailio", "baresip")
	topo := pair()
	sip := topo.AddSite("gwc", "cesc.test", "198.51.100.3").AddRealm("office", "10.1.0.1/24").AddHost("sip", "10.1.0.10")
	sip.SIPServer, sip.Allow = true, []testbed.Rule{{From: []string{"peers"}, Ports: []string{"udp/5060"}}}
	configOf(topo, "gwa").Policy.Offer = []string{"anonymous"}
	configOf(topo, "gwa").Host("hosta").Allow, configOf(topo, "gwb").Host("hostb").Allow = nil, nil
	bed := start(t, topo)
	for _, zone := range []string{"cesa.test", "cesb.test"} {
		awaitPeer(t, bed.Gateway("gwc"), zone, connected)
	}
	_, err := bed.Host("sip").StartSIPServer(t.Context(), "sip.cesc.test")
	check(t, err)
	alice, err := bed.Host("hosta").StartPhone(t.Context(), testbed.PhoneOptions{User: "alice", Server: "sip.cesc.test", Tone: 440})
	check(t, err)
	bob, err := bed.Host("hostb").StartPhone(t.Context(), testbed.PhoneOptions{User: "bob", Server: "sip.cesc.test", Tone: 1000})
	check(t, err)
	check(t, bob.Call(t.Context(), alice.URI))
	check(t, errors.Join(alice.Hears(t.Context(), bob.Tone), bob.Hears(t.Context(), alice.Tone)))
	expectUnknown(t, bed)
	awaitPeer(t, bed.Gateway("gwa"), "cesb.test", func(p admin.PeerDetail) bool { return p.Sessions == 1 })
}

func TestBlockAndDeny(t *testing.T) {
	t.Parallel()
	topo := pair("hostc", "hostd")
	configOf(topo, "gwa").Realms[0].Deny = []testbed.Denial{{To: []string{"public", "*.cesb.test"}, Ports: []string{"tcp/80"}}}
	bed := start(t, topo)
	gwa, gwb, hosta, hostb := bed.Gateway("gwa"), bed.Gateway("gwb"), bed.Host("hosta"), bed.Host("hostb")
	for host, name := range map[string]string{"hostb": "hostb.cesb.test:80", "hostd": "hostd.public.test:80"} {
		check(t, bed.Host(host).StartHTTP(80))
		bedtest.Counted(t, gwa, "drop.deny_rule", 1, func() {
			if _, err := hosta.Dial(t.Context(), "tcp", name); !errors.Is(err, syscall.ECONNREFUSED) {
				t.Errorf("%s: got %v", name, err)
			}
		})
	}

	serveEcho(t, hostb)
	running := dial(t, hosta, "udp", "hostb.cesb.test", openPort)
	for range 5 { // until it is on the fast path
		_, err := echo(running, "x")
		check(t, err)
	}
	bedtest.Contains(t, ces(t, gwb, "peers", "block", "hosta.cesa.test", "--for", "10m"), "blocked for 10m0s; sessions ended: 1")
	blocked := func(p admin.PeerDetail) bool { return len(p.Blocks) == 1 }
	awaitPeer(t, gwa, "cesb.test", blocked)
	bedtest.Contains(t, ces(t, gwa, "peers"), "hosta.cesa.test is blocked by cesb.test")
	bedtest.Counted(t, gwa, "drop.host_blocked", 1, func() {
		if _, err := echo(running, "x"); !errors.Is(err, syscall.EHOSTUNREACH) {
			t.Errorf("the running flow gave %v", err)
		}
	})
	call(t, bed.Host("hostc"), hostb, "hostb.cesb.test")
	check(t, gwa.Restart(t.Context()))
	awaitPeer(t, gwa, "cesb.test", blocked)
	bedtest.Contains(t, ask(t, hosta, "hostb.cesb.test"), "REFUSED", "blocked")

	for want, args := range map[string][]string{
		"not the full name of a peer's host": {"block", "hosta"},
		"from 0 to 720h":                     {"block", "hosta.cesa.test", "--for", "9999h"},
		"is not blocked":                     {"unblock", "hostc.cesa.test"},
	} {
		_, err := gwb.CES(t.Context(), "peers", args...)
		bedtest.Contains(t, fmt.Sprint(err), want)
	}
	ces(t, gwb, "peers", "unblock", "hosta.cesa.test")
	check(t, testbed.Until(t.Context(), func() error {
		_, err := echo(running, "x")
		return err
	}))
}

// limited starts the sites with a policy for hostb, and returns a function that
// adds up a counter, as either edge may be first to act.
func limited(t *testing.T, p testbed.Policy) (*testbed.Bed, func(string) uint64) {
	topo := pair()
	configOf(topo, "gwb").Host("hostb").Policy = p
	bed := start(t, topo)
	return bed, func(name string) uint64 {
		return counters(t, bed.Gateway("gwa"))[name] + counters(t, bed.Gateway("gwb"))[name]
	}
}

func TestIdleLifetimeSeesTheFastPath(t *testing.T) {
	t.Parallel()
	const idle = 2 * time.Second
	bed, total := limited(t, testbed.Policy{Idle: idle})
	serveEcho(t, bed.Host("hostb"))
	c := dial(t, bed.Host("hosta"), "udp", "hostb.cesb.test", openPort)
	for end, pace := time.Now().Add(2*idle), time.Tick(20*time.Millisecond); (<-pace).Before(end); {
		_, err := echo(c, "x")
		check(t, err)
	}
	s, err := bed.Gateway("gwa").Status(t.Context())
	if err != nil || s.FastPackets <= s.EnginePackets || s.Counters["cetp.session_opened"] != 1 {
		t.Errorf("got %+v, %v", s, err)
	}
	awaitPeer(t, bed.Gateway("gwa"), "cesb.test", func(p admin.PeerDetail) bool { return p.Sessions == 0 })
	if total("cetp.session_idle") == 0 {
		t.Error("the end was not counted")
	}
}

func TestHardLifetimeEndsAConnection(t *testing.T) {
	t.Parallel()
	bed, total := limited(t, testbed.Policy{Lifetime: 3 * time.Second})
	_, err := bed.Host("hostb").Listen(fmt.Sprint(":", openPort))
	check(t, err)
	c := dial(t, bed.Host("hosta"), "tcp", "hostb.cesb.test", openPort)
	check(t, testbed.Until(t.Context(), func() error {
		if _, err := c.Write([]byte("x")); !errors.Is(err, syscall.ECONNRESET) {
			return fmt.Errorf("writing gave %w", err)
		}
		return nil
	}))
	if total("cetp.session_lifetime") == 0 {
		t.Error("the end was not counted")
	}
}

func TestRateHoldsTCPBack(t *testing.T) {
	t.Parallel()
	const size = 3e6
	bed, total := limited(t, testbed.Policy{Rate: "8Mbit"})
	l, err := bed.Host("hostb").Listen(fmt.Sprint(":", openPort))
	check(t, err)
	began := time.Now()
	c := dial(t, bed.Host("hosta"), "tcp", "hostb.cesb.test", openPort)
	go func() { _, _ = c.Write(make([]byte, size)) }()
	far, err := l.Accept()
	check(t, err)
	defer far.Close()
	check(t, far.SetDeadline(time.Now().Add(testbed.Patience)))
	_, err = io.CopyN(io.Discard, far, size)
	check(t, err)
	took := time.Since(began)
	t.Logf("three seconds' worth took %v", took)
	if took < 2500*time.Millisecond || total("drop.rate_limit") == 0 {
		t.Error("the sender's gateway did not hold it back")
	}
}
