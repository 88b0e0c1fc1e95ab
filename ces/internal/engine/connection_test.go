package engine_test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// memoryJournal is an algs.Journal.
type memoryJournal struct{ byID map[uint64]algs.Connection }

func (j *memoryJournal) Put(c algs.Connection) {
	if j.byID == nil {
		j.byID = make(map[uint64]algs.Connection)
	}
	j.byID[c.ID] = c
}

func (j *memoryJournal) Delete(id uint64) { delete(j.byID, id) }

func (j *memoryJournal) connections() (all []algs.Connection) {
	for _, id := range slices.Sorted(maps.Keys(j.byID)) {
		all = append(all, j.byID[id])
	}
	return all
}

// A tcpEnd is one end of a TCP connection over which nothing is lost.
type tcpEnd struct {
	machine
	src, dst  netip.AddrPort
	seq, ack  uint32
	far       *tcpEnd
	got, said string
}

func (m machine) connect(port uint16, to machine, dst netip.AddrPort) (client, server *tcpEnd) {
	m.w.t.Helper()
	m.open(nat.TCP, port, dst)
	syn := to.receive()
	to.send(answer(syn).Bytes())
	m.receive()
	client = &tcpEnd{machine: m, src: m.at(port), dst: dst, seq: 1, ack: 1}
	server = &tcpEnd{machine: to, src: syn.Dst, dst: syn.Src, seq: 1, ack: 1, far: client}
	client.far = server
	client.write("")
	return client, server
}

func (s *tcpEnd) segment(text string) {
	s.send(packet.TCP(nil, s.src, s.dst, packet.Segment{Seq: s.seq, Ack: s.ack, Flags: packet.ACK, Window: 65535, Payload: []byte(text)}).Bytes)
	s.seq += uint32(len(text))
}

// write returns what the far end gets at once.
func (s *tcpEnd) write(text string) string {
	s.w.t.Helper()
	for piece := range slices.Chunk([]byte(text), 1200) {
		s.segment(string(piece))
		s.far.read()
		s.read()
	}
	if text == "" {
		s.segment("")
		s.far.read()
		s.read()
	}
	got := s.far.got
	s.far.got = ""
	return got
}

func (s *tcpEnd) read() {
	s.w.t.Helper()
	for len(s.w.inbox[s.place]) > 0 {
		v := s.receive()
		seg := v.Segment()
		if v.Src != s.dst || v.Dst != s.src || seg.Has(packet.RST) || seg.Seq != s.ack || int32(seg.Ack-s.seq) > 0 {
			s.w.t.Fatalf("%s got %s, with %+v; it has sent %d and has %d", s.name, summary(v.Bytes), seg, s.seq, s.ack)
		}
		if len(seg.Payload) > 0 {
			s.got, s.ack = s.got+string(seg.Payload), s.ack+uint32(len(seg.Payload))
			s.segment("")
		}
	}
}

// onEveryALGPath has the callee admit every port, and gives both sites a cache.
func onEveryALGPath(t *testing.T, test func(t *testing.T, w *world, from, to machine)) {
	for _, names := range [][2]string{{"hosta", "twin"}, {"hosta", "hostb"}, {"hosta", "hostd"}, {"hostd", "sip"}} {
		t.Run(names[0]+" "+names[1], func(t *testing.T) {
			w := newCachingWorld(t)
			for _, s := range []*simSite{w.a, w.b} {
				s.reload("ports: [tcp/80, udp/8000,", "ports: [tcp/1-65535, udp/1-65535,")
			}
			test(t, w, w.machine(names[0]), w.machine(names[1]))
		})
	}
}

func hostPort(a netip.AddrPort) string {
	return fmt.Sprintf("%s,%d,%d", strings.ReplaceAll(a.Addr().String(), ".", ","), a.Port()>>8, a.Port()&255)
}

func parseHostPort(t *testing.T, format, line string) netip.AddrPort {
	t.Helper()
	var b [6]byte
	if _, err := fmt.Sscanf(line, fmt.Sprintf(format, "%d,%d,%d,%d,%d,%d"), &b[0], &b[1], &b[2], &b[3], &b[4], &b[5]); err != nil {
		t.Fatalf("%q: %v", line, err)
	}
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[:4])), uint16(b[4])<<8|uint16(b[5]))
}

// calls reports whether a SYN reaches a machine.
func (m machine) calls(to machine, port uint16, dst netip.AddrPort) bool {
	m.open(nat.TCP, port, dst)
	defer clear(m.w.inbox)
	return len(m.w.inbox[to.place]) > 0
}

func TestFTPGoesOnWithARestartAtEveryStep(t *testing.T) {
	onEveryALGPath(t, func(t *testing.T, w *world, from, to machine) {
		client, server := from.connect(2000, to, from.find(to, 21))
		write := func(s *tcpEnd, text string) (got string) {
			for piece := range slices.Chunk([]byte(text), 9) {
				w.restart()
				got += s.write(string(piece))
			}
			w.restart()
			return got
		}
		expect(t, "the greeting", write(server, "220 Ready\r\n"), "220 Ready\r\n")
		for i := range uint16(3) {
			active := parseHostPort(t, "PORT %s\r\n", write(client, "PORT "+hostPort(from.at(3000+i))+"\r\n"))
			expect(t, "the client's address", active.Addr(), server.dst.Addr())
			write(server, "200 OK\r\n")
			expect(t, "the active connection", to.calls(from, 20, active), true)

			write(client, "PASV\r\n")
			passive := parseHostPort(t, "227 (%s)\r\n", write(server, "227 ("+hostPort(to.at(4000+i))+")\r\n"))
			expect(t, "the server's address", passive.Addr(), client.dst.Addr())
			expect(t, "the passive connection", from.calls(to, 5000+i, passive), true)
		}
		w.wait(3 * time.Hour)
		w.a.expectIdle()
		expect(t, "connections in the journal", len(w.a.journal.byID), 0)
	})
}

func TestARestartDoesNotOpenAUsedPortAgain(t *testing.T) {
	w := newWorld(t)
	a, c := w.machine("hosta"), w.machine("twin")
	w.a.reload("tcp/80", "tcp/21")
	client, server := a.connect(2000, c, a.find(c, 21))
	server.write("220 Ready\r\n")
	client.write("PASV\r\n")
	passive := parseHostPort(t, "227 (%s)\r\n", server.write("227 ("+hostPort(c.at(4000))+")\r\n"))
	w.restart()
	expect(t, "the first connection", a.calls(c, 5000, passive), true)
	client.write("LIST\r\n")
	w.restart()
	expect(t, "the second", a.calls(c, 5001, passive), false)
}

func TestAServerSpeaksFirstAfterRestarts(t *testing.T) {
	w := newWorld(t)
	c, d := w.machine("hostc"), w.machine("hostd")
	phone, server := c.connect(40000, d, d.at(5060))
	overTCP := strings.NewReplacer("/UDP", "/TCP").Replace
	register := phone.write(overTCP(sipMessage("REGISTER sip:x.test SIP/2.0\r\nExpires: 3600", "1 REGISTER", "", "c@10.1.0.121:40000;transport=tcp", "")))
	server.write(strings.Replace(register, "REGISTER sip:x.test SIP/2.0", "SIP/2.0 200 OK", 1))
	for range 3 {
		w.restart()
		w.wait(10 * time.Minute)
	}
	invite := server.write(overTCP(sipMessage("INVITE sip:c@"+server.dst.String()+";transport=tcp SIP/2.0", "1 INVITE", "", "203.0.113.4", "203.0.113.4")))
	line, _, _ := strings.Cut(invite, "\r\n")
	expect(t, "what the phone gets", line, "INVITE sip:c@10.1.0.121:40000;transport=tcp SIP/2.0")
}

func TestAConnectionThatCannotGoOnIsResetAtBothEnds(t *testing.T) {
	for _, change := range [][2]string{{"tcp/21", "tcp/22"}, {"\nhosts:", "\nalg: {ftp: {ports: []}}\nhosts:"}} {
		w := newWorld(t)
		w.a.reload("tcp/80", "tcp/21")
		d, files := w.machine("hostd"), w.machine("sip")
		client, server := d.connect(2000, files, d.find(files, 21))
		server.write("220 Ready\r\n")
		client.write("PASV\r\n")
		server.write("227 (10,1,0,10,200,1)\r\n")
		w.a.yaml = strings.ReplaceAll(w.a.yaml, change[0], change[1])
		w.restart()
		for _, s := range []*tcpEnd{client, server} {
			if seg := s.receive().Segment(); !seg.Has(packet.RST) || seg.Seq != s.ack {
				t.Errorf("after %q, %s got %+v, want a reset at %d", change[1], s.name, seg, s.ack)
			}
		}
		expect(t, "counted", w.a.Status().Counters["ftp.not_resumed"], 1)
		expect(t, "connections in the journal", len(w.a.journal.byID), 0)
	}
}

// fragile knows nothing of restarts, and reads lines.
func TestAnALGThatSavesNothingGoesOn(t *testing.T) {
	w := newWorld(t)
	a, d := w.machine("hosta"), w.machine("hostd")
	client, _ := a.connect(2000, d, d.at(fragilePort))
	expect(t, "before", client.write("one\nlea"), "one\n")
	w.restart()
	expect(t, "after", client.write("se\n"), "lease\n")
	expect(t, "leases", w.a.Status().Leases, 1)
}

func TestDataOnAnALGsPortOutlivesARestart(t *testing.T) {
	w := newCachingWorld(t)
	a, d := w.machine("hosta"), w.machine("hostd")
	client, server := a.connect(2000, d, d.at(21))
	server.write("220 Ready\r\n")
	client.write("PASV\r\n")
	server.write("227 (" + hostPort(d.at(50600)) + ")\r\n")
	data, _ := a.connect(2001, d, d.at(50600))
	server.write("150 Go\r\n226 Done\r\n")
	w.restart()
	expect(t, "what arrives", data.write("INVITE sip:"), "INVITE sip:")
}
