package engine_test

import (
	"fmt"
	"net/netip"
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

// refusalOf returns the trace of a packet from the Internet that is dropped, and checks that the page agrees.
func (s *simSite) refusalOf(why reason.Reason, p packettest.Spec) (traced admin.Event) {
	s.w.t.Helper()
	s.Trace(func(ev admin.Event) { traced = ev })
	defer s.Trace(nil)
	s.expectDrop(why, func() { s.arrive(wire.Packet{Link: wan, Data: p.Bytes()}) })
	expect(s.w.t, "the page's row", s.SearchRefusals(everything("")).Rows[0].Event, traced)
	return traced
}

func TestATraceAndExplainAgreeThatAPoolIsMissing(t *testing.T) {
	for _, c := range []struct {
		pool, from, host string
		port             uint16
		want             string
	}{
		{"", "203.0.113.9", "one", 22, `"pool: self"`},
		{"", "203.0.113.9", "one", 23, `"forwards" entry`},
		{"", "203.0.113.4", "other", 2222, `"pool: self"`},
		{"", "203.0.113.9", "other", 2222, `"forwards" entry`},
		{"198.51.100.20", "203.0.113.9", "198.51.100.1", 22, `"forwards" entry`},
	} {
		w := newPublicWorld(t, c.pool)
		syn := opener(nat.TCP, addrPort(c.from+":5000"), addrPort(fmt.Sprint("198.51.100.1:", c.port)))
		remedy := w.a.refusalOf(reason.NoMapping, syn).Remedy
		expect(t, fmt.Sprint(c, " gets ", remedy), strings.Contains(remedy, c.want), true)
		for _, to := range []string{c.host, "198.51.100.1"} {
			expect(t, "explain's remedy for "+to, w.explain(admin.Question{From: c.from, To: to, Proto: nat.TCP, Port: c.port}).Remedy, remedy)
		}
	}
	x := newPublicWorld(t, "").explain(admin.Question{From: "203.0.113.9", To: "closed", Proto: nat.TCP, Port: 22})
	expect(t, "another host's rule counts", strings.Contains(x.Remedy, "pool"), false)
}

func TestALateAnswerToTheGatewayIsNoFault(t *testing.T) {
	const own, hosts, forwarded = "198.51.100.1:45000", "198.51.100.1:5000", "198.51.100.1:45001"
	udp := func(from, to string, dnsFlags byte, size int) packettest.Spec {
		header := [12]byte{2: dnsFlags}
		return packettest.Spec{Proto: nat.UDP, Src: addrPort(from), Dst: addrPort(to), Payload: header[:size]}
	}
	tcp := func(to string, flags uint8) packettest.Spec {
		return packettest.Spec{Proto: nat.TCP, Src: addrPort("203.0.113.9:53"), Dst: addrPort(to), Flags: flags}
	}
	w := newPublicWorld(t, "198.51.100.20")
	w.a.reload("forwards: [", "forwards: [{port: tcp/45001}, ")
	for _, c := range []struct {
		name   string
		packet packettest.Spec
		why    reason.Reason
		isLate bool
	}{
		{"a DNS answer", udp("203.0.113.9:53", own, 0x80, 12), reason.NoMapping, true},
		{"a DNS query", udp("203.0.113.9:53", own, 0, 12), reason.NoMapping, false},
		{"too short for DNS", udp("203.0.113.9:53", own, 0x80, 2), reason.NoMapping, false},
		{"not from a DNS server", udp("203.0.113.9:54", own, 0x80, 12), reason.NoMapping, false},
		{"for a port of NAT's", udp("203.0.113.9:53", hosts, 0x80, 12), reason.NoMapping, false},
		{"for the pool", udp("203.0.113.9:53", "198.51.100.20:45000", 0x80, 12), reason.NoMapping, false},
		{"a last segment", tcp(own, packet.FIN|packet.ACK), reason.NoFlow, true},
		{"a reset", tcp(own, packet.RST), reason.NoFlow, true},
		{"a new connection", tcp(own, packet.SYN), reason.NoMapping, false},
		{"a segment that answers nothing", tcp(own, packet.FIN), reason.NoFlow, false},
		{"for a forward", tcp(forwarded, packet.ACK), reason.NoFlow, false},
	} {
		ev := w.a.refusalOf(c.why, c.packet)
		expect(t, c.name+" is late", ev.LateAnswer, c.isLate)
		expect(t, c.name+" has a remedy", ev.Remedy != "", c.why == reason.NoMapping && !c.isLate)
	}
	expect(t, "rows of late answers", w.a.SearchRefusals(everything("late")).Matches, 2)
}

func TestAnErrorAboutACallsLastPacketIsNoFault(t *testing.T) {
	for _, c := range []struct{ far, sender string }{
		{"hostd", "caller"}, {"hostb", "callee"}, {"hostb", "caller"}, {"twin", "callee"},
	} {
		t.Run(c.far+" "+c.sender, func(t *testing.T) {
			w := newWorld(t)
			w.a.reload("udp/8000, icmp]}]}\n  - {name: guest1", "udp/5060]}]}\n  - {name: guest1")
			w.b.reload("udp/8000", "udp/5060")
			caller, callee := w.dial("hostc", c.far, "1", 40000)
			w.talk(packetTime, caller, callee)
			p := map[string]*phone{"caller": caller, "callee": callee}[c.sender]
			p.far.send(p.far.next())
			last := p.receive()
			caller.request("BYE", "", "")

			isExcused := func(problem packet.Problem, about *packet.View) bool {
				t.Helper()
				var drops []admin.Event
				for _, s := range []*simSite{w.a, w.b} {
					s.Trace(func(ev admin.Event) { drops = append(drops, ev) })
					defer s.Trace(nil)
				}
				p.send(packet.Error(nil, p.addr, problem, about).Bytes)
				if len(drops) != 1 || drops[0].Reason != string(reason.NoFlow) {
					t.Fatalf("want one drop for no_flow, have %+v", drops)
				}
				return drops[0].AfterCall
			}
			like := func(proto nat.Proto, port uint16) *packet.View {
				var v packet.View
				spec := packettest.Spec{Proto: proto, Src: netip.AddrPortFrom(last.Src.Addr(), port), Dst: p.at(port)}
				expect(t, "parsing", v.Parse(spec.Bytes()), nil)
				return &v
			}
			expect(t, "about the last packet", isExcused(packet.HostUnreachable, last), true)
			expect(t, "with no payload quoted", isExcused(packet.HostUnreachable, like(nat.UDP, 40000)), true)
			expect(t, "about another port", isExcused(packet.HostUnreachable, like(nat.UDP, 41000)), false)
			expect(t, "about TCP", isExcused(packet.HostUnreachable, like(nat.TCP, 40000)), false)
			expect(t, "another error", isExcused(packet.TimeExceeded, last), false)
			w.wait(5 * time.Second)
			expect(t, "much later", isExcused(packet.HostUnreachable, last), false)
		})
	}
}
