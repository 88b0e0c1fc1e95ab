package engine_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/wire"
	"customeredge/cetp"
	"customeredge/dnsproxy"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// configure restarts a site with some of its config replaced.
func (s *simSite) configure(old, replacement string) {
	s.w.t.Helper()
	if !strings.Contains(s.yaml, old) {
		s.w.t.Fatalf("the config has no %q", old)
	}
	s.yaml = strings.Replace(s.yaml, old, replacement, 1)
	s.start()
	s.w.connect()
}

// give adds keys to a host or a realm.
func (s *simSite) give(name, keys string) {
	s.w.t.Helper()
	s.configure("{name: "+name+", ", "{name: "+name+", "+keys+", ")
}

// session returns the one that carries a site's flows.
func (s *simSite) session() *cetp.Session {
	s.w.t.Helper()
	for f := range s.Table.All() {
		if session := peering.SessionCarrying(f); session != nil {
			return session
		}
	}
	s.w.t.Fatal("no session has a flow")
	return nil
}

// forge puts a packet into a site's tunnel, as a peer that does not keep to the rules.
func (s *simSite) forge(src, dst netip.Addr, port uint16, size int) {
	spec := opener(nat.UDP, netip.AddrPortFrom(src, 1000), netip.AddrPortFrom(dst, port))
	spec.Payload = make([]byte, size)
	s.arrive(wire.Packet{Link: tun, Data: spec.Bytes()})
	s.w.settle()
}

func TestRefusedServicesStayOutOfTheTunnel(t *testing.T) {
	w := newWorld(t)
	a, b := w.machine("hosta"), w.machine("hostb")
	a.udp(1000, a.find(b, 8000), "admitted")
	back := b.receive().Src
	tickets := w.a.tickets + w.b.tickets
	w.a.expectDrop(reason.NotAdmitted, func() { a.udp(1000, a.find(b, 9000), "x") })
	a.expectError(3, 13, a.find(b, 9000))
	w.b.expectDrop(reason.NotAdmitted, func() { b.open(nat.TCP, 1000, back) })
	if b.receive().Flags()&packet.RST == 0 || w.a.tickets+w.b.tickets != tickets+2 {
		t.Error("no reset, or a packet crossed the tunnel")
	}
	b.udp(1000, netip.AddrPortFrom(back.Addr(), 8000), "the same session, the other way")
	a.receive()
	got := *w.a.Peer(cetp.PeerState{Zone: "cesb.test"}).LastRefusal
	if got.By != "cesb.test" || got.Local != a.name || got.Remote != b.name || got.Text != "the host does not admit udp/9000" {
		t.Errorf("the last refusal is %+v", got)
	}
}

func TestTheReceiverChecksTheTunnel(t *testing.T) {
	w := newWorld(t)
	a, b := w.machine("hosta"), w.machine("hostb")
	a.udp(1000, a.find(b, 8000), "x")
	b.receive()
	s := w.b.session()
	w.b.expectDrop(reason.NoRule, func() { w.b.forge(s.In, s.Out, 9000, 1) })
	w.b.expectDrop(reason.NoSession, func() { w.b.forge(s.In.Next(), s.Out, 8000, 1) })
	w.b.expectDrop(reason.NoSession, func() { w.b.forge(s.In, s.Out.Next(), 8000, 1) })
	d := w.machine("hostd")
	for _, dst := range []netip.Addr{b.addr, addr("10.1.0.1"), addr("198.51.100.2"), b.find(b, 0).Addr(), d.addr} {
		w.b.expectDrop(reason.TunnelDestination, func() { w.b.forge(s.In, dst, 8000, 1) })
	}
	b.expectNothing()
	d.expectNothing()
	if len(w.b.kept) > 0 {
		t.Error("the gateway took a packet for itself")
	}
}

func TestIdentityRules(t *testing.T) {
	w := newWorld(t)
	w.a.give("hosta", "identity: 'sip:alice@cesa.test'")
	w.a.give("twin", "identity: 'sip:alice@cesa.test', policy: {offer: name}")
	id := w.a.Site.Hosts.ByName("guest1").ID
	w.b.give("phone", fmt.Sprintf("allow: [{from: '*.cesa.test', identity: ['sip:alice@cesa.test', 'id:%v']}, {from: guest2.cesa.test}]", id))
	for name, want := range map[string]error{"hosta": nil, "guest1": nil, "guest2": nil, "hostc": dnsproxy.ErrDenied, "twin": dnsproxy.ErrDenied} {
		m := w.machine(name)
		proxy, err := m.lookup("phone.cesb.test")
		if !errors.Is(err, want) {
			t.Errorf("%s: got %v", name, err)
		} else if err == nil {
			m.udp(1000, netip.AddrPortFrom(proxy, 7), "x")
			w.machine("phone").receive()
		}
	}

	// The same rule serves a local caller, and a callee's flows back to its caller.
	w.a.give("guest2", "allow: [{from: [local, peers], identity: ['sip:alice@cesa.test', 'tel:+1']}]")
	w.b.give("hostb", "identity: 'tel:+1'")
	g, b := w.machine("guest2"), w.machine("hostb")
	w.machine("hosta").udp(1000, w.machine("hosta").find(g, 7), "x")
	g.receive()
	w.a.expectDrop(reason.NoRule, func() { w.machine("hostc").udp(1000, w.machine("hostc").find(g, 7), "x") })
	g.udp(1000, g.find(b, 8000), "x")
	b.udp(2000, netip.AddrPortFrom(b.receive().Src.Addr(), 7), "x")
	g.receive()
}

func TestAMissingIdentityReachesTheDNS(t *testing.T) {
	w := newWorld(t)
	w.b.configure("hosts:", "policy: {require: tel}\nhosts:")
	_, err := w.machine("hosta").lookup("hostb.cesb.test")
	if !errors.Is(err, dnsproxy.ErrDenied) || !strings.HasSuffix(err.Error(), "the caller does not give its tel") {
		t.Errorf("got %v", err)
	}
	if w.a.Status().Counters["lookup.identity_missing"] != 1 || w.b.Status().Counters["cetp.identity_missing"] != 1 {
		t.Errorf("counted %v and %v", w.a.Status().Counters, w.b.Status().Counters)
	}
}

func TestAnAnonymousCaller(t *testing.T) {
	w := newWorld(t)
	w.a.give("hosta", "policy: {offer: anonymous}")
	a, b, h := w.machine("hosta"), w.machine("hostb"), w.a.Site.Hosts.ByName("hosta")
	a.udp(1000, a.find(b, 8000), "x")
	caller := b.receive().Src.Addr()
	alias, _ := w.b.Reverse(caller)
	known := fmt.Sprintf("%+v %v %v %s", w.b.session().Identities, w.b.session().Remote, slices.Collect(w.b.Bindings(noPause)), alias)
	if strings.Contains(known, "hosta") || strings.Contains(known, h.ID.String()) || alias != w.a.Site.NameForPeers(h.Endpoint()) {
		t.Errorf("the peer knows %s", known)
	}
	for _, guess := range []string{a.name, site.IDName(h.ID, "cesa.test")} {
		if _, err := b.lookup(guess); !errors.Is(err, dnsproxy.ErrNoSuchHost) {
			t.Errorf("%s: got %v", guess, err)
		}
	}
	w.a.start()
	w.connect()
	b.udp(2000, netip.AddrPortFrom(caller, 8000), "the alias outlasts a restart")
	a.receive()

	w.a.configure("    sip_server: true\n", "    sip_server: true\n    policy: {offer: anonymous}\n")
	if services, _, _ := w.b.Services(w.now, "cesa.test"); len(services) > 0 {
		t.Errorf("the peer is told of %v", services)
	}
}

func TestDenyRules(t *testing.T) {
	w := newWorld(t)
	w.a.give("office", "deny: [{to: [twin, hostb.cesb.test, 203.0.113.4], ports: udp/8000}]")
	w.a.give("hostc", "deny: [{to: peers}]")
	a, stranger := w.machine("hosta"), w.device(w.a, office, "10.1.0.77")
	for _, name := range []string{"twin", "hostb", "hostd"} {
		to := w.machine(name)
		for _, from := range []machine{a, stranger} {
			w.a.expectDrop(reason.DenyRule, func() { from.udp(1000, from.find(to, 8000), "x") })
			from.expectError(3, 13, from.find(to, 8000))
			from.open(nat.TCP, 1000, from.find(to, 80))
		}
		if n := to.drain(); n != 2 {
			t.Errorf("%s got %d packets", name, n)
		}
	}
	a.udp(1000, w.machine("hoste").at(8000), "x")
	w.machine("hoste").receive()

	c, sessions := w.machine("hostc"), w.b.Status().Sessions
	if _, err := c.lookup("hostb.cesb.test"); !errors.Is(err, dnsproxy.ErrDenied) {
		t.Errorf("got %v", err)
	}
	w.a.expectDrop(reason.DenyRule, func() { c.open(nat.TCP, 1000, a.find(w.machine("hostb"), 80)) })
	if w.b.Status().Sessions != sessions {
		t.Error("the peer heard of a host that may not call it")
	}
}

// busyCache reports that each flow was last used at a time that the test sets.
type busyCache struct {
	puts int
	last time.Time
}

func (c *busyCache) Put(packet.Translation) { c.puts++ }
func (c *busyCache) Delete([2]nat.Tuple)    {}
func (c *busyCache) Usage([2]nat.Tuple) [2]nat.Usage {
	return [2]nat.Usage{{Packets: uint32(c.last.Unix()), Last: c.last}}
}

func TestRateIsEnforcedAtBothEdges(t *testing.T) {
	w := newWorld(t)
	cache := new(busyCache)
	w.a.cache = cache
	w.a.start()
	w.b.give("hostb", "policy: {rate: 800kbit}") // 100 packets of 1,000 bytes a second
	a, b := w.machine("hosta"), w.machine("hostb")
	dst := a.find(b, 8000)
	for i := range 2000 { // for two seconds, over many flows
		a.udp(uint16(1000+i%50), dst, strings.Repeat("x", 972))
		w.wait(time.Millisecond)
	}
	if n := b.drain(); n < 215 || n > 221 || int(w.a.drops()[reason.RateLimit]) != 2000-n || w.b.drops()[reason.PeerOverRate] > 0 || cache.puts > 0 {
		t.Errorf("%d arrived and %d flows were cached; dropped %v and %v", n, cache.puts, w.a.drops(), w.b.drops())
	}
	for s := w.b.session(); w.b.drops()[reason.PeerOverRate] == 0; {
		if w.b.forge(s.In, s.Out, 8000, 972); len(w.inbox[b.place]) > 100 {
			t.Fatal("the receiver does not check")
		}
	}
}

func TestLifetimesEndFlows(t *testing.T) {
	for keys, want := range map[string]time.Duration{"idle: 5s": 25 * time.Second, "idle: 5s, lifetime: 12s": 12 * time.Second} {
		w := newWorld(t)
		cache := new(busyCache)
		w.a.cache, w.b.cache = cache, cache
		w.a.start()
		w.b.give("hostb", "policy: {"+keys+"}")
		a, start := w.machine("hosta"), w.now
		a.udp(1000, a.find(w.machine("hostb"), 8000), "x")
		for w.a.Status().Flows+w.b.Status().Flows > 0 && w.now.Sub(start) < time.Minute {
			if w.now.Sub(start) <= 20*time.Second {
				cache.last = w.now // only the fast path sees these packets
			}
			w.wait(time.Second)
		}
		if got := w.now.Sub(start); got != want || cache.puts != 2 {
			t.Errorf("%s: the flows lasted %v, want %v", keys, got, want)
		}
		w.wait(2 * time.Minute)
		w.a.expectIdle()
		w.b.expectIdle()
	}
}

func TestBlockEndsFlows(t *testing.T) {
	w := newWorld(t)
	a, c, b := w.machine("hosta"), w.machine("hostc"), w.machine("hostb")
	dst := a.find(b, 8000)
	a.udp(1000, dst, "x")
	c.udp(1000, dst, "x")
	b.drain()
	if _, err := w.b.Block(w.now, "hostb.cesb.test", time.Minute); err == nil {
		t.Error("a site blocked its own host")
	}
	if n, err := w.b.Block(w.now, "HostA.cesa.test.", time.Minute); n != 1 || err != nil {
		t.Fatalf("ended %d sessions, %v", n, err)
	}
	w.settle()
	if flows := []int{w.a.Status().Flows, w.b.Status().Flows}; !slices.Equal(flows, []int{1, 1}) {
		t.Errorf("the sites have %v flows", flows)
	}
	w.a.expectDrop(reason.HostBlocked, func() { a.udp(1000, dst, "x") })
	if blocks := w.a.Peer(cetp.PeerState{Zone: "cesb.test"}).Blocks; len(blocks) != 1 || blocks[0].Host != a.name || blocks[0].By != "cesb.test" {
		t.Errorf("the operator sees %+v", blocks)
	}
	b.expectNothing()
	w.wait(time.Minute)
	a.udp(1000, dst, "x")
	b.receive()

	w.a.Peers.CutOff(w.a.Site.Hosts.ByName("hosta"))
	if w.settle(); w.b.Status().Sessions != 1 || w.b.Status().Flows != 1 {
		t.Errorf("the peer has %+v", w.b.Status())
	}
}
