package engine_test

import (
	"fmt"
	"net/netip"
	"strings"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/wire"
	"customeredge/dnsproxy"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

// A machine sends and receives packets in a world.
type machine struct {
	place
	w    *world
	name string
}

var addr, addrPort = netip.MustParseAddr, netip.MustParseAddrPort

// machine returns a configured host, or the public "hostd" or "hoste".
func (w *world) machine(name string) machine {
	for _, s := range []*simSite{w.a, w.b} {
		if h := s.Site.Hosts.ByName(name); h != nil {
			return machine{place{s, s.Site.Realm(h.Realm).ID(), h.Address}, w, name + "." + s.Site.Config.Zone}
		}
	}
	return machine{place{nil, wan, addr(map[string]string{"hostd": "203.0.113.4", "hoste": "203.0.113.5"}[name])}, w, name}
}

// public returns a machine on the Internet.
func (w *world) public(ip string) machine { return machine{place{nil, wan, addr(ip)}, w, ip} }

// device returns a machine in a realm, under the name that its address gives it.
func (w *world) device(s *simSite, link nat.Link, address string) machine {
	realm := s.Site.Link(link).Realm.Name
	return machine{place{s, link, addr(address)}, w, strings.ReplaceAll(address, ".", "-") + "." + realm + "." + s.Site.Config.Zone}
}

func (m machine) at(port uint16) netip.AddrPort { return netip.AddrPortFrom(m.addr, port) }

// post puts a packet on its way, and send also waits for all that follows.
func (m machine) post(b []byte) {
	if m.site == nil {
		m.w.route(nil, wan, b)
	} else {
		m.w.later(func() { m.site.arrive(wire.Packet{Link: m.link, Data: b}) })
	}
}

func (m machine) send(b []byte) {
	m.post(b)
	m.w.settle()
}

// opener is the first packet of a flow, and answer the reply to one.
func opener(proto nat.Proto, src, dst netip.AddrPort) packettest.Spec {
	if proto == nat.ICMP {
		dst = netip.AddrPortFrom(dst.Addr(), 0)
	}
	return packettest.Spec{Proto: proto, Src: src, Dst: dst, Flags: packet.SYN, MSS: 1460}
}

func answer(to *packet.View) packettest.Spec {
	return packettest.Spec{Proto: to.Proto, Src: to.Dst, Dst: to.Src, Flags: packet.SYN | packet.ACK, Ack: 1, MSS: 1460, Reply: true}
}

func (m machine) open(proto nat.Proto, port uint16, dst netip.AddrPort) {
	m.send(opener(proto, m.at(port), dst).Bytes())
}

func (m machine) udp(port uint16, dst netip.AddrPort, text string) {
	m.send(packettest.Spec{Proto: nat.UDP, Src: m.at(port), Dst: dst, Payload: []byte(text)}.Bytes())
}

// receive returns the next packet, which must be there and be sound.
func (m machine) receive() *packet.View {
	m.w.t.Helper()
	inbox := m.w.inbox[m.place]
	if len(inbox) == 0 {
		m.w.t.Fatalf("%s got nothing", m.name)
	}
	m.w.inbox[m.place] = inbox[1:]
	v := new(packet.View)
	if err := v.Parse(inbox[0]); err != nil || packettest.Verify(inbox[0]) != nil {
		m.w.t.Fatalf("%s got %x: %v, %v", m.name, inbox[0], err, packettest.Verify(inbox[0]))
	}
	return v
}

// drain discards the packets that m has got, and returns how many.
func (m machine) drain() (n int) {
	n = len(m.w.inbox[m.place])
	delete(m.w.inbox, m.place)
	return n
}

// reaches reports whether a datagram from a port of m to dst gets to another machine.
func (m machine) reaches(to machine, port uint16, dst string) bool {
	m.udp(port, addrPort(dst), "x")
	arrived := len(m.w.inbox[to.place]) > 0
	delete(m.w.inbox, to.place)
	delete(m.w.inbox, m.place)
	return arrived
}

func (m machine) expectNothing() {
	m.w.t.Helper()
	for _, b := range m.w.inbox[m.place] {
		m.w.t.Errorf("%s got %s", m.name, summary(b))
	}
	delete(m.w.inbox, m.place)
}

// expectError receives an ICMP error about a packet that m sent to dst.
func (m machine) expectError(typ, code byte, dst netip.AddrPort) *packet.View {
	m.w.t.Helper()
	v := m.receive()
	if !v.IsError() || v.Bytes[20] != typ || v.Bytes[21] != code {
		m.w.t.Fatalf("%s got %s, want ICMP %d/%d", m.name, summary(v.Bytes), typ, code)
	}
	if q, err := v.Quoted(); err != nil || q.Src.Addr() != m.addr || q.Dst != dst {
		m.w.t.Fatalf("%s got an error about %v > %v (%v), want %v", m.name, q.Src, q.Dst, err, dst)
	}
	return v
}

// ask makes one lookup, and lookup repeats it as the DNS server would.
func (m machine) ask(name string) (netip.Addr, <-chan struct{}, error) {
	dot := strings.LastIndex(strings.TrimSuffix(name, ".test"), ".") // a zone has two labels
	return m.site.Lookup(m.w.now, dnsproxy.Client{Link: int(m.link), Addr: m.addr}, name[:dot], name[dot+1:])
}

func (m machine) lookup(name string) (netip.Addr, error) {
	for {
		a, retry, err := m.ask(name)
		if retry == nil {
			return a, err
		}
		m.w.settle()
		select {
		case <-retry:
		default:
			m.w.wait(engine.TickInterval)
		}
	}
}

// find returns where m sends to reach a port of another machine.
func (m machine) find(other machine, port uint16) netip.AddrPort {
	m.w.t.Helper()
	if other.site == nil {
		return other.at(port)
	}
	a, ok := other.site.Public.Address(strings.Split(other.name, ".")[0])
	if m.site != nil {
		var err error
		a, err = m.lookup(other.name)
		ok = err == nil
	}
	if !ok {
		m.w.t.Fatalf("%s cannot look up %s", m.name, other.name)
	}
	return netip.AddrPortFrom(a, port)
}

func summary(b []byte) string {
	var v packet.View
	if v.Parse(b) != nil || v.IsFragment() {
		return fmt.Sprintf("%d bytes", len(b))
	}
	if v.Proto == nat.UDP {
		return fmt.Sprintf("udp %v > %v %.600q", v.Src, v.Dst, v.Payload())
	}
	return fmt.Sprintf("%v %v > %v flags %#x", v.Proto, v.Src, v.Dst, v.Flags())
}
