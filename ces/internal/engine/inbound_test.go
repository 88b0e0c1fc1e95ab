package engine_test

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/portmap"
	"customeredge/ces/internal/public"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/dnsproxy"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

const publicSite = `
zone: cesa.test
uplinks: [{interface: wan0, pool: [POOL]}]
realms:
  - {name: office, interface: lan0, port_mapping: true, leases: /leases}
  - {name: lab, interface: lan1}
hosts:
  - {name: one, realm: office, address: 10.1.0.11, allow: [{from: public, ports: [tcp/21, tcp/22, tcp/80, udp/9, udp/7000]}]}
  - name: two
    realm: office
    address: 10.1.0.12
    web_names: [www.example.com]
    proxy_protocol: true
    allow: [{from: public, ports: [tcp/22, tcp/80, udp/9]}]
  - {name: other, realm: office, address: 10.1.0.13, services: {ssh: tcp/2222}, allow: [{from: 203.0.113.4, ports: [tcp/2222, tcp/80]}]}
  - {name: closed, realm: office, address: 10.1.0.14}
  - name: game
    realm: lab
    address: 10.1.0.15
    forwards: [{port: udp/40000-40001}, {port: tcp/22, public_port: 2200, from: 203.0.113.4}]
  - {name: nas, realm: office, allow: [{from: local, ports: udp/9}]}
  - {name: safe, realm: office, mac: "02:00:00:00:00:99"}
`

func newPublicWorld(t *testing.T, pool string) *world {
	w := newWorld(t)
	w.a.yaml, w.a.cache = strings.Replace(publicSite, "POOL", pool, 1), make(memoryCache)
	w.a.start()
	t.Cleanup(func() {
		w.wait(3 * time.Hour)
		w.a.expectIdle()
	})
	return w
}

// reserve asks for a name as a resolver on the Internet would.
func (w *world) reserve(name string, port uint16) netip.AddrPort {
	w.t.Helper()
	if a, ok := w.a.Public.Address(name); !ok || a.IsValid() {
		w.t.Fatalf("%s is %v, %v before it is reserved", name, a, ok)
	}
	a, retry, err := w.a.Reserve(w.now, dnsproxy.Requester{Addr: addr("203.0.113.53"), Verified: true}, name)
	if !a.IsValid() {
		w.t.Fatalf("no address for %s: %v, waiting: %v", name, err, retry != nil)
	}
	return netip.AddrPortFrom(a, port)
}

func (w *world) holds() int {
	return w.a.Status().Holds
}

func TestAHoldIsClaimedAndLeavesATie(t *testing.T) {
	for _, pool := range []string{"198.51.100.20", "self"} {
		w := newPublicWorld(t, pool)
		d, e, one, two := w.machine("hostd"), w.machine("hoste"), w.machine("one"), w.machine("two")
		dst := netip.AddrPortFrom(w.a.Site.Pool()[0], 9).String()
		expect(t, "with no query", d.reaches(one, 1, dst), false)

		w.reserve("one", 9)
		_, retry, _ := w.a.Reserve(w.now, dnsproxy.Requester{Addr: addr("203.0.113.54"), Verified: true}, "two")
		expect(t, "the claim", d.reaches(one, 1, dst), true)
		select {
		case <-retry:
		default:
			t.Error("the query that waits for the address was not woken")
		}
		expect(t, "another client", e.reaches(one, 1, dst), false)

		w.reserve("two", 9)
		expect(t, "the next hold", e.reaches(two, 2, dst), true)
		w.wait(time.Minute)
		expect(t, "a cached answer", d.reaches(one, 2, dst), true)
		w.reserve("two", 9)
		expect(t, "a fresh hold over a tie", d.reaches(two, 3, dst), true)
		expect(t, "the flow from before", d.reaches(one, 2, dst), true)
	}
}

func TestOnlyAFinishedHandshakeClaims(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	d, e, one := w.machine("hostd"), w.machine("hoste"), w.machine("one")
	dst := w.reserve("one", 22)
	handshake := func(m machine, ack uint32) {
		m.open(nat.TCP, 1000, dst)
		synAck := answer(one.receive())
		synAck.Seq = 5000
		one.send(synAck.Bytes())
		m.send(packettest.Spec{Proto: nat.TCP, Src: m.at(1000), Dst: dst, Flags: packet.ACK, Ack: ack}.Bytes())
		one.receive()
	}
	handshake(e, 4711) // a forger never sees the answer
	expect(t, "holds", w.holds(), 1)
	expect(t, "cached flows", len(w.a.cache.(memoryCache)), 0)
	handshake(d, 5001)
	expect(t, "holds", w.holds(), 0)
	expect(t, "cached flows", len(w.a.cache.(memoryCache)), 1)
}

func TestHostsShareAnAddressByPort(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	d, e := w.machine("hostd"), w.machine("hoste")
	ssh, udp, other := w.reserve("ssh.one", 22), w.reserve("udp-9.two", 9), w.reserve("ssh.other", 2222)
	w.a.expectDrop(reason.NoMapping, func() { d.open(nat.TCP, 1, netip.AddrPortFrom(ssh.Addr(), 21)) }) // which the name left out
	w.a.expectDrop(reason.NoMapping, func() { e.open(nat.TCP, 1, other) })                              // whom its rules refuse
	d.open(nat.TCP, 1, ssh)
	d.open(nat.UDP, 1, udp)
	d.open(nat.TCP, 1, other)
	for _, name := range []string{"one", "two", "other"} {
		w.machine(name).receive()
	}
	for _, name := range []string{"closed", "smtp.one", "bogus.one", "nas", site.IDName(w.a.Site.Hosts.ByName("one").ID, "")[:11]} {
		if _, ok := w.a.Public.Address(name); ok {
			t.Errorf("the public has the name %s", name)
		}
	}
	one := w.machine("one")
	if proxy, err := one.lookup("two.cesa.test"); err != nil {
		t.Error(err)
	} else if got, _, err := w.a.Lookup(w.now, dnsproxy.Client{Link: int(office), Addr: one.addr}, "ssh.two", "cesa.test"); got != proxy {
		t.Errorf("on the LAN, the service name is %v, %v", got, err)
	}
}

func TestAnALGStaysOnThePoolAddress(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	d, one := w.machine("hostd"), w.machine("one")
	l := &line{ends: [2]machine{d, one}, dst: [2]netip.AddrPort{w.reserve("one", probePort), d.at(probePort)}, port: probePort}
	one.udp(20, addrPort(l.forth("data", "203.0.113.4:3000")), "x")
	expect(t, "the source of its data", d.receive().Src.Addr(), l.dst[0].Addr())
	passive := l.back("data", "10.1.0.11:4000")
	expect(t, "the address for data", addrPort(passive).Addr(), l.dst[0].Addr())
	expect(t, "that data", d.reaches(one, 1, passive), true)
}

func TestForwards(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	d, e, game := w.machine("hostd"), w.machine("hoste"), w.machine("game")
	e.udp(1, e.find(game, 40001), "x")
	expect(t, "the port", game.receive().Dst, game.at(40001))
	game.udp(40000, d.at(1), "x")
	expect(t, "its source", d.receive().Src, addrPort("198.51.100.1:40000"))
	expect(t, "from the LAN", w.machine("one").reaches(game, 1, "198.51.100.1:40000"), true)

	d.open(nat.TCP, 1, d.find(game, 2200))
	expect(t, "another port", game.receive().Dst, game.at(22))
	w.a.expectDrop(reason.NoRule, func() { e.open(nat.TCP, 1, e.find(game, 2200)) })
	w.machine("one").open(nat.TCP, 2200, d.at(1))
	expect(t, "NAT takes the port", d.receive().Src.Port() == 2200, false)
}

func TestANewForwardTakesItsPortFromAPinhole(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	d, one, game := w.machine("hostd"), w.machine("one"), w.machine("game")
	l := w.line("one", "hostd", probePort)
	const public = "198.51.100.1:5062"
	expect(t, "the pinhole's port", l.forth("signalling", "10.1.0.11:5062"), public)
	expect(t, "before the forward", d.reaches(one, 1, public), true)

	w.a.reload("udp/40000-40001", "udp/5062")
	expect(t, "the forward", d.reaches(game, 1, public), true)
	moved := l.forth("signalling", "10.1.0.11:5062")
	expect(t, "the pinhole stays on the port", moved == public, false)
	expect(t, "the pinhole's new port", d.reaches(one, 2, moved), true)
}

func TestPortMaps(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	closed, e := w.machine("closed"), w.machine("hoste")
	request := portmap.Request{Link: office, Client: closed.addr, Proto: nat.UDP, Port: 80, Suggested: 8080, Lifetime: time.Minute}
	ask := func(change func(*portmap.Request), want error) string {
		t.Helper()
		r := request
		change(&r)
		g, err := w.a.MapPort(w.now, r)
		if !errors.Is(err, want) {
			t.Errorf("%+v: got %v, want %v", r, err, want)
		}
		return g.Public.String()
	}
	public := ask(func(*portmap.Request) {}, nil)
	expect(t, "the port", public, "198.51.100.1:8080")
	expect(t, "a stranger", e.reaches(closed, 1, public), true)

	ask(func(r *portmap.Request) { r.Link = lab }, portmap.ErrNotAuthorized)
	ask(func(r *portmap.Request) { r.Nonce[0], r.Lifetime = 1, 0 }, portmap.ErrNotAuthorized)
	ask(func(r *portmap.Request) { r.Port, r.Exact = 5000, true }, portmap.ErrTaken)
	if low := ask(func(r *portmap.Request) { r.Port, r.Suggested = 443, 443 }, nil); addrPort(low).Port() < 1024 {
		t.Errorf("got the privileged port %s", low)
	}
	w.wait(61 * time.Second)
	expect(t, "after its lifetime", e.reaches(closed, 2, public), false)

	for port := range uint16(portMapShare) {
		ask(func(r *portmap.Request) { r.Port = 2000 + port }, nil)
	}
	ask(func(*portmap.Request) {}, portmap.ErrQuota)
	ask(func(r *portmap.Request) { r.Port, r.Lifetime = 0, 0 }, nil)
	expect(t, "after deleting all", w.a.Status().PortMaps, 0)
}

const portMapShare = public.PortMapShare
