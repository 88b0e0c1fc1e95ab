package engine_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

func TestRulesDecide(t *testing.T) {
	for _, c := range []struct {
		from, to string
		port     uint16
		admitted bool
	}{
		{"hosta", "hostc", 9, true}, // its own realm needs no rule
		{"hostc", "hosta", 9, true},
		{"twin", "hostc", 8000, false},
		{"twin", "hosta", 8000, true},
		{"twin", "hosta", 8001, false},
		{"guest1", "twin", 8000, false},
		{"guest2", "guest1", 8000, true},
		{"guest1", "guest2", 8000, false}, // an isolated realm does
		{"hosta", "hostb", 8001, false},
		{"hostd", "sip", 8001, false},
	} {
		w := newWorld(t)
		from, to := w.machine(c.from), w.machine(c.to)
		dst := from.find(to, c.port)
		if c.admitted {
			from.udp(1000, dst, "x")
			to.receive()
			continue
		}
		judge, why := to.site, reason.NoRule
		if from.site != nil && from.site != to.site {
			judge, why = from.site, reason.NotAdmitted
		}
		judge.expectDrop(why, func() { from.udp(1000, dst, "x") })
		judge.expectDrop(why, func() { from.open(nat.TCP, 1000, dst) })
		to.expectNothing()
		if from.site != nil { // the public is told nothing
			from.expectError(3, 13, dst)
			if got := from.receive(); got.Flags() != packet.RST|packet.ACK || got.Src != dst {
				t.Errorf("%+v: got %s, want a reset", c, summary(got.Bytes))
			}
		}
		from.expectNothing()
	}
}

func TestNothingGetsIn(t *testing.T) {
	w := newWorld(t)
	a := w.machine("hosta")
	proxy := w.machine("twin").find(a, 8000).String()
	a.udp(8000, a.find(w.machine("hostb"), 8000), "x")
	session := w.a.session()
	for _, c := range []struct {
		link     nat.Link
		src, dst string
		want     reason.Reason
	}{
		{wan, "203.0.113.4", "10.1.0.120:8000", reason.NotOurAddress},
		{wan, "203.0.113.4", proxy, reason.NotOurAddress},
		{wan, "203.0.113.4", "203.0.113.5:8000", reason.NotOurAddress},
		{wan, "203.0.113.4", "198.51.100.1:8000", reason.NoMapping},
		{wan, "10.1.0.121", "198.51.100.10:8000", reason.SpoofedSource},
		{wan, "198.18.0.1", "198.51.100.10:8000", reason.SpoofedSource},
		{wan, "198.51.100.1", "198.51.100.10:8000", reason.SpoofedSource},
		{wan, session.In.String(), "198.51.100.10:8000", reason.SpoofedSource},
		{guest, "10.1.0.121", proxy, reason.SpoofedSource},
		{guest, "10.2.0.1", proxy, reason.SpoofedSource},
		{guest, "10.2.255.255", proxy, reason.SpoofedSource},
		{guest, "10.2.0.11", "10.1.0.120:8000", reason.PrivateDestination},
		{guest, "10.2.0.11", "10.2.0.12:8000", reason.PrivateDestination},
		{guest, "10.2.0.11", session.In.String() + ":8000", reason.PrivateDestination},
		{guest, "10.2.0.11", "198.18.9.9:8000", reason.UnboundProxy},
		{tun, session.In.String(), "10.1.0.120:8000", reason.TunnelDestination},
		{tun, session.In.String(), "198.51.100.1:53", reason.TunnelDestination},
		{tun, session.In.Next().String(), session.Out.String() + ":8000", reason.NoSession},
		{99, "10.1.0.121", proxy, reason.UnknownLink},
	} {
		w.a.expectDrop(c.want, func() {
			w.a.arrive(wire.Packet{Link: c.link, Data: opener(nat.UDP, netip.AddrPortFrom(addr(c.src), 1000), addrPort(c.dst)).Bytes()})
			w.settle()
		})
	}
	for _, name := range []string{"hosta", "hostc", "sip", "guest2", "hostd", "hoste"} {
		w.machine(name).expectNothing()
	}
}

func TestAPingDoesNotLetOneBack(t *testing.T) {
	w := newWorld(t)
	c, twin := w.machine("hostc"), w.machine("twin")
	c.open(nat.ICMP, 7, c.find(twin, 0))
	src := twin.receive().Src
	w.a.expectDrop(reason.NoRule, func() { twin.open(nat.ICMP, 7, src) })
	c.expectNothing()
}

func TestMappingIsIndependentAndFilteringIsNot(t *testing.T) {
	for _, proto := range []nat.Proto{nat.UDP, nat.TCP} {
		w := newWorld(t)
		a, d, e := w.machine("hosta"), w.machine("hostd"), w.machine("hoste")
		// The host's rules admit the public to both these ports, on an address of its own.
		port := map[nat.Proto]uint16{nat.UDP: 8000, nat.TCP: 80}[proto]
		a.open(proto, port, d.at(1))
		public := d.receive().Src
		w.a.expectDrop(reason.NoRule, func() { e.open(proto, 1, public) })
		d.open(proto, 2, public)
		if got := a.receive(); got.Src != d.at(2) || got.Dst != a.at(port) {
			t.Errorf("got %s", summary(got.Bytes))
		}
		a.open(proto, port, e.at(3))
		if got := e.receive().Src; got != public {
			t.Errorf("one socket has %v and %v", public, got)
		}
	}
}

func TestHairpinBetweenMappings(t *testing.T) {
	w := newWorld(t)
	c, g, d := w.machine("hostc"), w.machine("guest2"), w.machine("hostd")
	c.udp(40000, d.at(3478), "stun")
	g.udp(40000, d.at(3478), "stun")
	publicC, publicG := d.receive().Src, d.receive().Src
	w.a.expectDrop(reason.NoRule, func() { g.udp(40000, publicC, "too soon") })
	g.receive()

	c.udp(40000, publicC, "to itself")
	if got := c.receive().Src; got != publicC {
		t.Errorf("its own packet came from %v", got)
	}
	g.udp(40000, publicC, "now that it has sent to the address")
	if got := c.receive().Src; got != publicG {
		t.Errorf("the packet came from %v, want %v", got, publicG)
	}
}

func TestAHostKeepsOneOfSeveralAddresses(t *testing.T) {
	w := newWorld(t)
	w.a.uplink = prefixes("198.51.100.1/24", "198.51.100.3/24")
	w.a.plugIn()
	d, used := w.machine("hostd"), make(map[netip.Addr]bool)
	for i := range byte(20) {
		m := machine{place{w.a, office, netip.AddrFrom4([4]byte{10, 1, 0, 20 + i})}, w, "stranger"}
		m.open(nat.UDP, 1000, d.at(9))
		m.open(nat.TCP, 2000, d.at(9))
		first, second := d.receive().Src.Addr(), d.receive().Src.Addr()
		if used[first] = true; first != second {
			t.Errorf("%v has %v and %v", m.addr, first, second)
		}
	}
	if len(used) != 2 {
		t.Errorf("only %v was used", used)
	}
	w.a.uplink = prefixes("198.51.100.4/24")
	if w.a.plugIn(); w.a.Status().Flows != 0 {
		t.Error("flows outlived their address")
	}
}

func TestTimeouts(t *testing.T) {
	for _, c := range []struct {
		proto nat.Proto
		flags []uint8 // of the host's packets after the handshake
		lasts time.Duration
	}{
		{nat.UDP, nil, 5 * time.Minute},
		{nat.ICMP, nil, time.Minute},
		{nat.TCP, nil, 4 * time.Minute},
		{nat.TCP, []uint8{packet.ACK}, 124 * time.Minute},
		{nat.TCP, []uint8{packet.ACK, packet.FIN | packet.ACK}, 124 * time.Minute},
		{nat.TCP, []uint8{packet.ACK, packet.RST}, 4 * time.Minute},
	} {
		w := newWorld(t)
		a, d := w.machine("hosta"), w.machine("hostd")
		a.open(c.proto, 2000, d.at(9))
		got := d.receive()
		d.send(answer(got).Bytes())
		for _, flags := range c.flags {
			a.send(packettest.Spec{Proto: nat.TCP, Src: a.at(2000), Dst: d.at(9), Flags: flags}.Bytes())
		}
		w.wait(c.lasts - time.Second)
		d.send(packettest.Error(d.addr, got.Src.Addr(), 3, 3, got.Bytes)) // which neither ends nor refreshes it
		before := w.a.Status().Flows
		if w.wait(3 * time.Second); before != 1 || w.a.Status().Flows != 0 {
			t.Errorf("%+v: %d flows just before, and %d just after", c, before, w.a.Status().Flows)
		}
	}
}

func TestOneHostCannotFillTheTable(t *testing.T) {
	w := newWorld(t, "limits: {flows: 100, flows_per_host: 10}")
	s, d := w.machine("sip"), w.machine("hostd")
	connect := func(port uint16, last uint8) {
		s.open(nat.TCP, port, d.at(9))
		d.send(answer(d.receive()).Bytes())
		s.receive()
		s.send(packettest.Spec{Proto: nat.TCP, Src: s.at(port), Dst: d.at(9), Flags: last}.Bytes())
		d.receive()
	}
	for port := range uint16(9) {
		connect(2000+port, packet.ACK)
	}
	connect(3000, packet.RST)
	w.wait(2 * time.Second)
	connect(3001, packet.ACK) // in place of the closed one
	w.a.expectDrop(reason.FlowShare, func() { s.udp(3002, d.at(9), "x") })
	s.expectError(3, 13, d.at(9))

	w.machine("hosta").udp(1000, d.at(9), "another host")
	d.receive()
	d.udp(9, d.find(s, 8000), "and what comes in is counted apart")
	s.receive()
}

// A server in TIME-WAIT answers a SYN with an ACK, which the client resets before it
// tries again. From another port it could meet another TIME-WAIT, and wait a second.
func TestASecondTryComesFromTheSamePort(t *testing.T) {
	w := newWorld(t)
	a, d := w.machine("hosta"), w.machine("hostd")
	w.machine("hostc").open(nat.TCP, 2000, d.at(9)) // so that hosta's port is a random one
	d.receive()
	a.open(nat.TCP, 2000, d.at(9))
	first := d.receive().Src
	a.send(packettest.Spec{Proto: nat.TCP, Src: a.at(2000), Dst: d.at(9), Flags: packet.RST}.Bytes())
	d.receive()
	a.open(nat.TCP, 2000, d.at(9))
	if second := d.receive().Src; second != first || first.Port() == 2000 {
		t.Errorf("the tries came from %v and %v", first, second)
	}
	if w.wait(5 * time.Minute); w.a.Table.Ports.Len() != 0 {
		t.Errorf("%d ports outlast their flows", w.a.Table.Ports.Len())
	}
}

func TestTwoAddressesOfOneCallee(t *testing.T) {
	w := newWorld(t)
	w.a.yaml = strings.Replace(w.a.yaml, "address: 10.1.0.121", "address: 10.1.0.121, forwards: [tcp/22]", 1)
	w.a.uplink = prefixes("198.51.100.1/24", "198.51.100.3/24")
	w.a.start()
	c, d := w.machine("hostc"), w.machine("hostd")
	d.open(nat.TCP, 1000, addrPort("198.51.100.1:22"))
	syn := c.receive()
	w.a.expectDrop(reason.FlowConflict, func() { d.open(nat.TCP, 1000, addrPort("198.51.100.3:22")) })
	c.send(packet.TCP(nil, syn.Dst, syn.Src, syn.Segment().Reset()).Bytes)
	d.open(nat.TCP, 1000, addrPort("198.51.100.3:22"))
	c.receive()
}

func TestNATYieldsAPortThatTheGatewayBinds(t *testing.T) {
	w := newWorld(t)
	a, d := w.machine("hosta"), w.machine("hostd")
	a.udp(5000, d.at(9), "x")
	bound := new(nat.PortSet)
	bound.Add(d.receive().Src.Port())
	w.a.ReservePorts(w.now, nat.UDP, bound)
	if a.udp(5000, d.at(9), "x"); bound.Has(d.receive().Src.Port()) {
		t.Error("NAT stayed on the port")
	}
}

func TestStrayTCPIsResetAtALimitedRate(t *testing.T) {
	w := newWorld(t)
	a := w.machine("hosta")
	for range engine.ErrorsPerSecond + 10 {
		a.send(packettest.Spec{Proto: nat.TCP, Src: a.at(1), Dst: addrPort("203.0.113.4:9"), Flags: packet.ACK, Ack: 77}.Bytes())
	}
	if n, got := len(w.inbox[a.place]), a.receive().Segment(); n != engine.ErrorsPerSecond || got.Flags != packet.RST || got.Seq != 77 {
		t.Errorf("got %d of %+v", n, got)
	}
}
