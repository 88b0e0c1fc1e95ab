package engine_test

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/wire"
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

const lentPorts = "transit: 20000-20099, "

// anchoredWorld has site B as the anchor of site A.
func anchoredWorld(t *testing.T) *world {
	w := newWorld(t, "anchor: cesb.test")
	w.b.reload("{zone: cesa.test, ", "{zone: cesa.test, "+lentPorts)
	return w
}

func isLent(a netip.AddrPort) bool {
	return a.Addr() == addr("198.51.100.2") && a.Port() >= 20000 && a.Port() <= 20099
}

func TestAnchorCarriesEveryProtocol(t *testing.T) {
	w := anchoredWorld(t)
	c, d := w.machine("hostc"), w.machine("hostd")
	for _, proto := range []nat.Proto{nat.TCP, nat.UDP, nat.ICMP} {
		c.open(proto, 1000, d.at(80))
		got := d.receive()
		expect(t, "the source is lent", isLent(got.Src), true)
		d.send(answer(got).Bytes())
		expect(t, "the answer's destination", c.receive().Dst, c.at(1000))

		// Errors find their way through both gateways.
		router := w.public("203.0.113.254")
		router.send(packet.Error(nil, router.addr, packet.TooBig(1300), got).Bytes)
		expect(t, "the error's source", c.expectError(3, 4, got.Dst).Src.Addr(), router.addr)
	}
	expect(t, "a public_address", w.machine("sip").source(1000), "198.51.100.10")
	w.wait(3 * time.Hour)
	w.a.expectIdle()
	w.b.expectIdle()
}

func TestAnchorKeepsOffLentPorts(t *testing.T) {
	w := anchoredWorld(t)
	b, d := w.machine("hostb"), w.machine("hostd")
	for _, proto := range []nat.Proto{nat.TCP, nat.UDP, nat.ICMP} {
		b.open(proto, 20050, d.at(80))
		expect(t, "the anchor's own host has a lent port", isLent(d.receive().Src), false)
	}
}

func TestAnchoredSiteStillFilters(t *testing.T) {
	w := anchoredWorld(t)
	c, d, e := w.machine("hostc"), w.machine("hostd"), w.machine("hoste")
	c.open(nat.UDP, 1000, d.at(80))
	public := d.receive().Src
	w.a.expectDrop(reason.NoRule, func() { e.open(nat.UDP, 80, public) })
	w.a.expectDrop(reason.NoMapping, func() { e.open(nat.TCP, 80, public) })
	c.expectNothing()
	e.expectNothing()
}

func TestNoTransitUnlessGranted(t *testing.T) {
	w := anchoredWorld(t)
	c, d := w.machine("hostc"), w.machine("hostd")
	c.open(nat.UDP, 1000, d.at(80))
	public, tag := d.receive().Src, w.a.Site.OwnTransit().Tag

	w.b.reload(lentPorts, "")
	expect(t, "flows", w.a.Status().Flows+w.b.Status().Flows, 0)
	w.a.expectDrop(reason.NoAnchor, func() { c.open(nat.UDP, 1000, d.at(80)) })
	c.expectError(3, 0, d.at(80))
	w.b.expectDrop(reason.TunnelDestination, func() {
		w.b.arrive(wire.Packet{Link: tun, Data: opener(nat.UDP, netip.AddrPortFrom(tag, public.Port()), d.at(80)).Bytes()})
	})
	w.b.expectDrop(reason.NoMapping, func() { d.open(nat.UDP, 80, public) })
	d.expectNothing()

	w.a.reload("anchor: cesb.test", "")
	expect(t, "with no anchor", c.source(1000), "198.51.100.1")
}

func TestOnlyTheAnchorsTransitCounts(t *testing.T) {
	w := newWorld(t)
	w.b.reload("{zone: cesa.test, ", "{zone: cesa.test, "+lentPorts)
	c := w.machine("hostc")
	expect(t, "unasked", c.source(1000), "198.51.100.1")
	w.a.reload("zone: cesa.test\n", "zone: cesa.test\nanchor: cesb.test\n")
	expect(t, "the same flow, once asked", c.source(1000), "198.51.100.2")
}

func TestTransitOpensNothingOfTheAnchors(t *testing.T) {
	w := anchoredWorld(t)
	b, tag := w.machine("hostb"), w.a.Site.OwnTransit().Tag
	proxy := b.find(w.machine("phone"), 80)
	for _, c := range []struct {
		port uint16
		dst  string
		why  reason.Reason
	}{
		{20000, "10.1.0.120:80", reason.TunnelDestination},
		{20000, "10.1.0.1:53", reason.TunnelDestination},
		{20000, proxy.String(), reason.TunnelDestination},
		{20000, "192.168.100.1:80", reason.TunnelDestination},
		{20000, "127.0.0.1:80", reason.TunnelDestination},
		{20000, "224.0.0.1:80", reason.TunnelDestination},
		{20000, "244.0.0.1:80", reason.TunnelDestination},
		{20000, "198.51.100.2:80", reason.NoMapping},
		{19999, "198.51.100.2:80", reason.TransitPort},
		{20100, "203.0.113.4:80", reason.TransitPort},
	} {
		for _, proto := range []nat.Proto{nat.TCP, nat.UDP} {
			w.b.expectDrop(c.why, func() {
				w.b.arrive(wire.Packet{Link: tun, Data: opener(proto, netip.AddrPortFrom(tag, c.port), addrPort(c.dst)).Bytes()})
			})
		}
	}
	w.b.expectDrop(reason.SpoofedSource, func() {
		w.b.arrive(wire.Packet{Link: wan, Data: opener(nat.UDP, addrPort("198.51.100.2:20000"), addrPort("198.51.100.2:20001")).Bytes()})
	})
	w.settle()
	expect(t, "delivered", len(w.inbox)+len(w.b.kept), 0)
}

// The engine hands the machine some fragments and errors, but none of a peer's.
func TestFragmentsAndErrorsOpenNothingOfTheAnchors(t *testing.T) {
	for _, granted := range []bool{true, false} {
		w := anchoredWorld(t)
		b, d, tag := w.machine("hostb"), w.machine("hostd"), w.a.Site.OwnTransit().Tag
		if !granted {
			w.b.reload(lentPorts, "")
		}
		sent := opener(nat.UDP, b.at(1000), d.at(80)).Bytes()
		b.send(slices.Clone(sent))
		public := d.receive().Bytes
		delete(w.inbox, d.place)
		for _, dst := range []netip.Addr{b.addr, addr("10.1.0.1"), addr("198.51.100.2")} {
			long := packettest.Spec{Proto: nat.UDP, Src: netip.AddrPortFrom(tag, 20000), Dst: netip.AddrPortFrom(dst, 1000), Payload: make([]byte, 2000)}
			for _, p := range append(packettest.Fragments(long.Bytes(), 1000),
				packettest.Error(tag, dst, 3, 3, sent[:28]), packettest.Error(tag, dst, 3, 3, public[:28]),
				opener(nat.ICMP, long.Src, long.Dst).Bytes()) {
				w.b.arrive(wire.Packet{Link: tun, Data: p})
			}
		}
		w.settle()
		expect(t, "delivered", len(w.inbox)+len(w.b.kept), 0)
	}
}

// They share an address, and are to each other as any two on the Internet.
func TestAnchorAndPeerMeetInPublic(t *testing.T) {
	w := anchoredWorld(t)
	w.b.reload("address: 10.1.0.130", "address: 10.1.0.130, forwards: udp/9000")
	c, phone := w.machine("hostc"), w.machine("phone")
	c.udp(1000, addrPort("198.51.100.2:9000"), "ping")
	public := phone.receive().Src
	expect(t, "the source is lent", isLent(public), true)
	phone.udp(9000, public, "pong")
	expect(t, "the answer's source", c.receive().Src, addrPort("198.51.100.2:9000"))
	w.machine("hostb").udp(1000, public, "from the same address")
	expect(t, "the neighbour's source", c.receive().Src, addrPort("198.51.100.2:1000"))
}

func TestCallOutlivesRestartsOfSiteAndAnchor(t *testing.T) {
	w := anchoredWorld(t)
	c, d := w.machine("hostc"), w.machine("hostd")
	c.udp(5060, d.at(5060), sipMessage("INVITE sip:d@x.test SIP/2.0", "1 INVITE", "", "10.1.0.121", "10.1.0.121"))
	invite := d.receive()
	text := string(invite.Payload())
	expect(t, "the addresses", strings.Join(regexp.MustCompile(`\d+(\.\d+){3}`).FindAllString(text, -1), " "), strings.TrimSpace(strings.Repeat("198.51.100.2 ", 4)))
	media := "198.51.100.2:" + regexp.MustCompile(`m=audio (\d+)`).FindStringSubmatch(text)[1]
	d.udp(5060, invite.Src, sipMessage("SIP/2.0 200 OK", "1 INVITE", ";tag=d", "203.0.113.4", "203.0.113.4"))
	c.receive()
	c.udp(5060, d.at(5060), sipMessage("ACK sip:203.0.113.4 SIP/2.0", "1 ACK", ";tag=d", "10.1.0.121", ""))
	d.receive()

	w.a.uplink = prefixes("198.51.100.7/24")
	w.restart()
	expect(t, "audio", d.reaches(c, 40000, media), true)
}

func TestConnectionOutlivesTheAnchorsRestart(t *testing.T) {
	w := anchoredWorld(t)
	c, d := w.machine("hostc"), w.machine("hostd")
	c.open(nat.TCP, 1000, d.at(80))
	public := d.receive().Src
	w.b.start()
	w.connect()
	d.send(packettest.Spec{Proto: nat.TCP, Src: d.at(80), Dst: public, Flags: packet.ACK}.Bytes())
	expect(t, "the segment's destination", c.receive().Dst, c.at(1000))
}

func TestOneHostLeavesSomeLentPorts(t *testing.T) {
	w := anchoredWorld(t)
	c, d := w.machine("hostc"), w.machine("hostd")
	for port := range uint16(81) {
		c.open(nat.UDP, 1000+port, d.at(80))
		d.send(answer(d.receive()).Bytes())
	}
	w.a.expectDrop(reason.PortShare, func() { c.open(nat.UDP, 2000, d.at(80)) })
	expect(t, "another host", w.machine("hosta").source(1000), "198.51.100.2")
}

func TestAnchorIsAHopOfItsOwn(t *testing.T) {
	w := anchoredWorld(t)
	c, d := w.machine("hostc"), w.machine("hostd")
	c.open(nat.UDP, 1000, d.at(80))
	probe := opener(nat.UDP, netip.AddrPortFrom(w.a.Site.OwnTransit().Tag, d.receive().Src.Port()), d.at(80))
	probe.TTL = 1
	w.b.arrive(wire.Packet{Link: tun, Data: probe.Bytes()})
	w.settle()
	expect(t, "the hop", c.expectError(11, 0, d.at(80)).Src.Addr(), addr("198.51.100.2"))
}

func TestAnchorsHostLearnsTheTunnelsMTU(t *testing.T) {
	w := anchoredWorld(t)
	b, lent := w.machine("hostb"), addrPort("198.51.100.2:20000")
	w.b.expectDrop(reason.TooBig, func() {
		b.send(packettest.Spec{Proto: nat.UDP, Src: b.at(1000), Dst: lent, Payload: make([]byte, 1450), DF: true}.Bytes())
	})
	b.expectError(3, 4, lent)
}

// Its lease would otherwise keep it on the uplink for as long as it was renewed.
func TestRegistrationMovesToANewAnchor(t *testing.T) {
	w := newWorld(t)
	w.b.reload("{zone: cesa.test, ", "{zone: cesa.test, "+lentPorts)
	c, d := w.machine("hostc"), w.machine("hostd")
	register := func(seq string) netip.AddrPort {
		c.udp(5060, d.at(5060), sipMessage("REGISTER sip:x.test SIP/2.0", seq+" REGISTER", "", "10.1.0.121", ""))
		return d.receive().Src
	}
	expect(t, "at first", register("1").Addr(), addr("198.51.100.1"))
	w.a.reload("zone: cesa.test\n", "zone: cesa.test\nanchor: cesb.test\n")
	expect(t, "the source is lent", isLent(register("2")), true)
}

func TestCallKeepsItsAudioWhenAnAnchorIsSet(t *testing.T) {
	w := newWorld(t)
	w.b.reload("{zone: cesa.test, ", "{zone: cesa.test, "+lentPorts)
	c, d, media := w.machine("hostc"), w.machine("hostd"), w.call()
	w.a.reload("zone: cesa.test\n", "zone: cesa.test\nanchor: cesb.test\n")
	c.udp(40000, d.at(40000), "audio")
	expect(t, "its source", d.receive().Src.String(), media)
	expect(t, "the way back", d.reaches(c, 40000, media), true)
}

func TestBlocksAndPolicyLeaveTransitAlone(t *testing.T) {
	w := anchoredWorld(t)
	w.b.reload("zone: cesb.test\n", "zone: cesb.test\npolicy: {require: [sip]}\n")
	if _, err := w.b.Block(w.now, "hostc.cesa.test", time.Minute); err != nil {
		t.Fatal(err)
	}
	w.settle()
	expect(t, "the source", w.machine("hostc").source(1000), "198.51.100.2")
}

func TestExplainKnowsWhosePortItIs(t *testing.T) {
	w := anchoredWorld(t)
	_, _, err := w.b.Explain(w.now, admin.Question{From: "203.0.113.4", To: "198.51.100.2", Proto: nat.TCP, Port: 20000})
	expect(t, "it names the site", strings.Contains(fmt.Sprint(err), "lent to cesa.test"), true)
}
