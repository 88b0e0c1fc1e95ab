package engine_test

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/webfront"
	"customeredge/ces/internal/webfront/hello"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
)

// A socket is one end of a TCP connection, driven by hand.
type socket struct {
	machine
	src, dst netip.AddrPort
	seq, ack uint32
}

func (s *socket) segment(seg packet.Segment) {
	seg.Seq, seg.Ack = s.seq, s.ack
	s.send(packet.TCP(nil, s.src, s.dst, seg).Bytes)
	if s.seq += uint32(len(seg.Payload)); seg.Flags&packet.SYN != 0 {
		s.seq++
	}
}

func (s *socket) write(text string) {
	s.segment(packet.Segment{Flags: packet.ACK, Window: 1000, Payload: []byte(text)})
}

// read takes a segment, which must be the next in order.
func (s *socket) read() packet.Segment {
	s.w.t.Helper()
	seg := s.receive().Segment()
	if seg.Flags&packet.SYN != 0 {
		s.ack = seg.Seq + 1
	} else if seg.Seq != s.ack {
		s.w.t.Fatalf("%s got sequence number %d, want %d", s.name, seg.Seq, s.ack)
	}
	s.ack += uint32(len(seg.Payload))
	return seg
}

func dialWeb(m machine, port uint16) *socket {
	s := &socket{machine: m, src: m.at(port), dst: addrPort("198.51.100.20:80"), seq: 1<<32 - 10}
	s.segment(packet.Segment{Flags: packet.SYN, Options: packet.SYNOptions{MSS: 1460, Scale: 2, SACK: true}.Bytes()})
	s.read()
	s.write("")
	return s
}

// accept answers the SYN that a host has been sent.
func accept(m machine, scale int8) *socket {
	m.w.t.Helper()
	syn := m.receive()
	expect(m.w.t, "the options", syn.Segment().SYNOptions(), packet.SYNOptions{MSS: 1460, Scale: 2, SACK: true})
	s := &socket{machine: m, src: syn.Dst, dst: syn.Src, seq: 777, ack: syn.Segment().Seq + 1}
	s.segment(packet.Segment{Flags: packet.SYN | packet.ACK, Options: packet.SYNOptions{MSS: 1460, Scale: scale, SACK: true}.Bytes()})
	return s
}

func request(host string) string { return "GET / HTTP/1.1\r\nHost: " + host + "\r\n\r\n" }

func TestTheNameChoosesTheHost(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	c, text := dialWeb(w.machine("hostd"), 1000), request("One.cesa.test")
	c.write(text[:20])
	expect(t, "the gateway's ACK", c.read().Ack, c.seq)
	c.write(text[20:])
	c.write("body")
	s := accept(w.machine("one"), 9)
	expect(t, "the client", s.dst, c.src)
	expect(t, "the request", string(s.read().Payload), text+"body")
	expect(t, "cached flows", len(w.a.cache.(memoryCache)), 0)

	s.write("hello")
	got := c.read()
	expect(t, "the reply", string(got.Payload), "hello")
	expect(t, "its ACK", got.Ack, c.seq)
	expect(t, "its window", int(got.Window)<<7, 1000<<9)
	expect(t, "cached flows", len(w.a.cache.(memoryCache)), 1)

	edge := func(n uint32) []byte { return []byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)} }
	sack := func(from uint32) []byte {
		return bytes.Join([][]byte{{1, 1, 5, 10}, edge(from + 1), edge(from + 2)}, nil)
	}
	c.segment(packet.Segment{Flags: packet.ACK, Window: 1000, Options: sack(c.ack)})
	if got := s.read(); got.Ack != s.seq || got.Window != 1000 || !bytes.Equal(got.Options, sack(s.seq)) {
		t.Errorf("the host got %+v, having sent up to %d", got, s.seq)
	}

	before := s.seq
	s.write("too big")
	c.send(packettest.Error(addr("192.0.2.1"), c.dst.Addr(), 3, 4, c.receive().Bytes))
	if quoted := s.expectError(3, 4, c.src).Bytes[48:]; !bytes.Equal(quoted[4:8], edge(before)) {
		t.Errorf("the error quotes %x, want the sequence number %d", quoted, before)
	}
	expect(t, "holds", w.holds(), 0)
}

func TestTheClientsRepeatsMendLossOnTheLAN(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	c, two, text := dialWeb(w.machine("hostd"), 1000), w.machine("two"), request("www.example.com")
	again := func() {
		c.seq -= uint32(len(text))
		c.write(text)
	}
	c.write(text)
	two.receive() // and loses it
	again()
	s := accept(two, packet.NoScale)
	two.receive() // likewise
	again()
	expect(t, "the request", string(s.read().Payload), string(hello.ProxyHeader(c.src, c.dst))+text)
	s.write("")
	expect(t, "the ACK", c.read().Ack, c.seq)
	c.write("")
	expect(t, "the window, for a host that does not scale", s.read().Window, 1000<<2)
}

func TestWebRequestsThatLeadNowhereAreReset(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	w.reserve("one", 80) // which must not catch what is meant for another name of ours
	for i, c := range []struct {
		text string
		want reason.Reason
	}{
		{request("closed.cesa.test"), reason.NoRule},
		{request("other.cesa.test"), reason.NoRule},
		{request("nobody.cesa.test"), reason.NoWebName},
	} {
		s := dialWeb(w.machine("hoste"), uint16(1000+i))
		w.a.expectDrop(c.want, func() { s.write(c.text) })
		expect(t, "the flags", s.read().Flags, packet.RST|packet.ACK)
	}
	w.wait(3 * time.Second)
	s := dialWeb(w.machine("hoste"), 2000)
	w.a.expectDrop(reason.NoWebName, func() { s.write(request("198.51.100.20")) })
	s.read()

	refused, one := dialWeb(w.machine("hostd"), 1000), w.machine("one")
	refused.write(request("one.cesa.test"))
	syn := one.receive()
	one.send(packet.TCP(nil, syn.Dst, syn.Src, syn.Segment().Reset()).Bytes)
	expect(t, "when the host does not listen", refused.read().Flags, packet.RST|packet.ACK)

	silent := dialWeb(w.machine("hostd"), 1001)
	w.wait(webfront.GreetingTimeout)
	expect(t, "after silence", silent.read().Flags, packet.RST|packet.ACK)
}

func TestWaitingForAHostIsBounded(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	c, one := dialWeb(w.machine("hostd"), 1000), w.machine("one")
	w.wait(webfront.GreetingTimeout / 2)
	c.write(request("one.cesa.test"))
	one.receive() // and never answers
	w.wait(webfront.GreetingTimeout / 2)
	expect(t, "greetings", w.a.Web.Len(), 1)
	w.wait(webfront.GreetingTimeout / 2)
	expect(t, "the flags", c.read().Flags, packet.RST|packet.ACK)
	expect(t, "what is left", w.a.Web.Len()+w.a.attachments("splice"), 0)

	c = dialWeb(w.machine("hostd"), 1000)
	c.write(request("one.cesa.test"))
	s := accept(one, 7)
	s.read()
	s.write("")
	c.read()
	w.wait(2 * webfront.GreetingTimeout)
	s.write("later")
	expect(t, "from a host that answered", string(c.read().Payload), "later")
}

func TestWithNoNameAHoldDecides(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	w.reserve("http.one", 80)
	w.reserve("ssh.two", 22)
	dialWeb(w.machine("hostd"), 1000).write("SSH-2.0-client\r\n")
	expect(t, "what the host reads", string(accept(w.machine("one"), 7).read().Payload), "SSH-2.0-client\r\n")
}

func TestGreetingsCostAHandshakeAndAreBounded(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	d := w.machine("hostd")
	forged := &socket{machine: d, src: d.at(1), dst: addrPort("198.51.100.20:80")}
	forged.segment(packet.Segment{Flags: packet.SYN})
	forged.ack = d.receive().Segment().Seq + 1 + 1<<8
	w.a.expectDrop(reason.NoFlow, func() { forged.write(request("one.cesa.test")) })
	expect(t, "greetings", w.a.Web.Len(), 0)

	for port := range uint16(webfront.GreetingShare) {
		dialWeb(d, 1000+port)
	}
	w.a.expectDrop(reason.GreetingLimit, func() { dialWeb(d, 999) })
	dialWeb(w.machine("hoste"), 1000).write(request("one.cesa.test"))
	w.machine("one").receive()
}

func TestASplicedFlowIsAdopted(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	c := dialWeb(w.machine("hostd"), 1000)
	c.write(request("one.cesa.test"))
	s := accept(w.machine("one"), 7)
	s.read()
	s.write("")
	c.read()
	w.a.start()
	s.write("after the restart")
	expect(t, "the client reads", string(c.read().Payload), "after the restart")
}
