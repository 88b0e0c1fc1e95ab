package engine_test

import (
	"fmt"
	"strings"
	"testing"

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
