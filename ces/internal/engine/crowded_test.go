package engine_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/portmap"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

const firstLeft, portsLeft = 2048, 512

// narrowWorld leaves site A few public ports, so that it is soon crowded.
func narrowWorld(t *testing.T, more ...string) *world {
	w := newWorld(t, more...)
	w.a.reload("interface: lan0", "interface: lan0, port_mapping: true")
	w.a.cache = make(memoryCache)
	w.a.narrow()
	return w
}

func (s *simSite) narrow() {
	s.firstPort, s.lastPort = firstLeft, firstLeft+portsLeft-1
	s.start()
}

// exchange has a server answer m, and returns where it saw m.
func (m machine) exchange(proto nat.Proto, port uint16, at netip.AddrPort) netip.AddrPort {
	m.w.t.Helper()
	m.open(proto, port, at)
	server := m.w.public(at.Addr().String())
	got := server.receive()
	server.send(answer(got).Bytes())
	expect(m.w.t, "the answer's destination", m.receive().Dst, m.at(port))
	if proto == nat.TCP {
		m.send(packettest.Spec{Proto: proto, Src: m.at(port), Dst: at, Flags: packet.ACK}.Bytes())
		server.receive()
	}
	m.w.trace = m.w.trace[:0]
	return got.Src
}

func TestIdleExchangesMakeRoomOldestFirst(t *testing.T) {
	for name, config := range map[string]string{"ports": "", "the host's flows": "limits: {flows_per_host: 300}", "the site's flows": "limits: {flows: 300}"} {
		t.Run(name, func(t *testing.T) {
			w := narrowWorld(t, config)
			a, c, d := w.machine("hosta"), w.machine("hostc"), w.machine("hostd")
			neighbours, vpn := c.exchange(nat.UDP, 500, d.at(7)), a.exchange(nat.UDP, 501, d.at(8))
			for range 3 {
				a.exchange(nat.UDP, 501, d.at(8))
			}
			var seen []netip.AddrPort
			for i := range uint16(3000) {
				if seen = append(seen, a.exchange(nat.UDP, 10000+i, d.at(9))); i%50 == 49 {
					w.wait(time.Second)
				}
			}
			invite := sipMessage("INVITE sip:d@x.test SIP/2.0", "1 INVITE", "", a.addr.String(), a.addr.String())
			a.udp(5060, d.at(5060), invite)
			_, offer, _ := strings.Cut(string(d.receive().Payload()), "m=audio ")
			expect(t, "a call of the same host", d.reaches(a, 40000, "198.51.100.1:"+strings.Fields(offer)[0]), true)

			const newest = 250
			for i, public := range seen[len(seen)-newest:] {
				d.udp(9, public, "late")
				expect(t, "a late answer to one of the newest", a.receive().Dst.Port(), uint16(10000+len(seen)-newest+i))
			}
			d.udp(7, neighbours, "to a host with few flows")
			expect(t, "its port", c.receive().Dst.Port(), 500)
			d.udp(8, vpn, "in a longer conversation")
			expect(t, "its port", a.receive().Dst.Port(), 501)

			expect(t, "drops", len(w.a.drops()), 0)
		})
	}
}

// Whatever is shared, each answer reaches the socket that asked, after a restart too.
func TestSharedPortsKeepFlowsApart(t *testing.T) {
	type flow struct {
		m          machine
		proto      nat.Proto
		port       uint16
		to, public netip.AddrPort
	}
	r, w := rand.New(rand.NewPCG(18, 1)), narrowWorld(t)
	hosts := []machine{w.machine("hosta"), w.machine("hostc"), w.machine("twin"), w.machine("guest1")}
	granted, err := w.a.MapPort(w.now, portmap.Request{Link: office, Client: hosts[1].addr, Proto: nat.UDP, Port: 3000, Lifetime: time.Hour})
	expect(t, "a port map", err, nil)
	media := addrPort(w.call())

	flows := make(map[string]flow)
	for len(flows) < 6*portsLeft {
		f := flow{m: hosts[r.IntN(len(hosts))], proto: []nat.Proto{nat.TCP, nat.UDP}[r.IntN(2)], port: uint16(10000 + r.IntN(1000))}
		f.to = netip.AddrPortFrom(nth("11.0.0.1", r.IntN(4)), uint16(80+r.IntN(5)))
		if key := fmt.Sprint(f.m.name, f.proto, f.port, f.to); flows[key].port == 0 {
			f.public = f.m.exchange(f.proto, f.port, f.to)
			if flows[key] = f; f.proto == nat.UDP && (f.public == granted.Public || f.public.Port()&^1 == media.Port()) {
				t.Fatalf("%v is held, and was shared", f.public)
			}
		}
	}
	for range 2 {
		for _, f := range flows {
			w.public(f.to.Addr().String()).send(packettest.Spec{Proto: f.proto, Src: f.to, Dst: f.public, Flags: packet.ACK}.Bytes())
			expect(t, "the destination", f.m.receive().Dst, f.m.at(f.port))
			w.trace = w.trace[:0]
		}
		w.a.start()
	}
}

func TestASharedPortAdmitsOnlyWhatIsPlainlyOneHosts(t *testing.T) {
	w := narrowWorld(t)
	a, c, d, e := w.machine("hosta"), w.machine("hostc"), w.machine("hostd"), w.machine("hoste")
	sockets := make(map[netip.AddrPort]uint16)
	for port := range uint16(portsLeft * 14 / 16) {
		sockets[a.exchange(nat.UDP, 10000+port, d.at(9))] = 10000 + port
	}
	sameServer := c.exchange(nat.UDP, 10000, d.at(10))
	d.udp(11, sameServer, "for either host")
	a.expectNothing()
	c.expectNothing()

	otherServer := c.exchange(nat.UDP, 10001, e.at(9))
	d.udp(11, otherServer, "for the first host")
	expect(t, "its port", a.receive().Dst.Port(), sockets[otherServer])

	// A socket that asks for its port cannot have a shared one, and its flow goes on.
	granted, err := w.a.MapPort(w.now, portmap.Request{Link: office, Client: a.addr, Proto: nat.UDP, Port: sockets[sameServer], Lifetime: time.Hour})
	expect(t, "a port of its own", err == nil && sockets[granted.Public] == 0, true)
	expect(t, "the old flow's port", a.exchange(nat.UDP, sockets[sameServer], d.at(9)), sameServer)
}

func TestBriefExchangesWithWellKnownPortsEndEarly(t *testing.T) {
	w := newWorld(t)
	a, d := w.machine("hosta"), w.machine("hostd")
	for _, port := range []uint16{53, 123, 443, 500} {
		a.exchange(nat.UDP, 1000+port, d.at(port))
	}
	for range 3 {
		a.exchange(nat.UDP, 2000, d.at(53)) // a VPN may use any port
	}
	w.wait(25 * time.Second)
	expect(t, "flows", w.a.Status().Flows, 5)
	w.wait(10 * time.Second)
	expect(t, "flows", w.a.Status().Flows, 3)
}
