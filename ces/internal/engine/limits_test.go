package engine_test

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/portmap"
	"customeredge/ces/internal/public"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

// A greed takes one more of something for a machine. i counts its calls.
type greed func(m machine, i int)

// counted names a counter that a greed is to raise.
func counted(name string) func(*world) bool {
	return func(w *world) bool { return w.a.Inspector.Status().Counters[name] > 0 }
}

// nth returns an address that differs for each i.
func nth(base string, i int) netip.Addr {
	a := addr(base).As4()
	return netip.AddrFrom4([4]byte{a[0], a[1], a[2] + byte(i>>8), byte(i)})
}

// guest returns the ith of the addresses that one machine in the guest realm takes.
func (w *world) guest(i int) machine {
	return machine{place{w.a, guest, nth("10.2.1.0", i)}, w, "a guest"}
}

func takeFlows(m machine, i int) { m.udp(9, netip.AddrPortFrom(nth("11.0.0.0", i), 9), "") }

func takePorts(m machine, i int) { m.udp(uint16(10000+i%30000), addrPort("11.0.0.1:9"), "") }

func takeBindings(m machine, i int) {
	h, _ := m.site.identify(m.site.Site.Link(guest), nth("10.2.128.0", i))
	_, _ = m.lookup(h.Name + ".cesa.test")
}

func takeSessions(m machine, i int) { _, _ = m.lookup([]string{"phone", "hostb"}[i%2] + ".cesb.test") }

func takeParking(m machine, i int) {
	m.site.slow = true // so that its own binding is never stored
	m.udp(uint16(10000+i), m.find(m.w.machine("hosta"), 8000), "")
}

// takeBuffers sends FTP commands whose start never comes.
func takeBuffers(m machine, i int) {
	const size, each = 16 << 10, 3
	d, port := m.w.machine("hostd"), uint16(10000+i/each)
	if i%each == 0 {
		m.open(nat.TCP, port, d.at(21))
		d.send(answer(d.receive()).Bytes())
	}
	m.send(packettest.Spec{Proto: nat.TCP, Src: m.at(port), Dst: d.at(21), Flags: packet.ACK, Seq: uint32(9 + i%each*size), Ack: 1, Payload: make([]byte, size)}.Bytes())
	clear(m.w.inbox)
}

// takeLeases acts as an ALG, since the tables are too large to fill by messages.
func takeLeases(pinholes int) greed {
	return func(m machine, i int) {
		if m.site.probe.flows[m.addr] == nil {
			m.udp(probePort, addrPort("11.0.0.1:9"), "hello")
			m.site.probe.flows[m.addr] = m.site.probe.last
		}
		f := m.site.probe.flows[m.addr]
		l, err := f.Lease(alg.Server, time.Minute, nil)
		for port := 0; err == nil && port < pinholes; port++ {
			// A third party's data port needs a pinhole, and no public port.
			far := nat.Endpoint{Kind: nat.Public, Addr: nth("12.0.0.0", i)}
			_, err = f.Encode(alg.Client, nat.Target{Endpoint: far, Port: uint16(2000 + port)}, alg.Use{Purpose: alg.Data, Proto: nat.UDP, Lease: l})
		}
	}
}

// goOn checks what the other hosts do every day. media is where hostd sends the
// audio of a call that began earlier.
func (w *world) goOn(t *testing.T, proxy netip.AddrPort, media string) {
	t.Helper()
	a, b, c, d, twin := w.machine("hosta"), w.machine("hostb"), w.machine("hostc"), w.machine("hostd"), w.machine("twin")
	stranger := w.device(w.a, office, "10.1.0.77")
	clear(w.inbox)
	w.a.slow = false
	c.udp(1, proxy, "waits for the disk")
	expect(t, "a local flow", slices.ContainsFunc(w.inbox[a.place], func(p []byte) bool { return strings.HasSuffix(string(p), "disk") }), true)
	clear(w.inbox)
	expect(t, "the call", d.reaches(c, 40000, media), true)
	for _, m := range []machine{a, stranger} {
		expect(t, m.name+" to the public", m.reaches(d, 2000, "203.0.113.4:9"), true)
		expect(t, m.name+" to another realm", m.reaches(twin, 2000, m.find(twin, 8000).String()), true)
		expect(t, m.name+" to a peer", m.reaches(b, 2000, m.find(b, 8000).String()), true)

		invite := sipMessage("INVITE sip:d@x.test SIP/2.0", "1 INVITE", "", m.addr.String(), m.addr.String())
		m.udp(5060, d.at(5060), strings.Replace(invite, "Call-ID: 1", "Call-ID: "+m.addr.String(), 1))
		_, offer, _ := strings.Cut(string(d.receive().Payload()), "m=audio ")
		expect(t, m.name+" in a new call", d.reaches(m, 40000, "198.51.100.1:"+strings.Fields(offer)[0]), true)

		m.open(nat.TCP, 2000, d.at(21))
		d.send(answer(d.receive()).Bytes())
		m.send(packettest.Spec{Proto: nat.TCP, Src: m.at(2000), Dst: d.at(21), Flags: packet.ACK, Seq: 1, Ack: 1, Payload: []byte("NOOP\r\n")}.Bytes())
		expect(t, m.name+" by FTP", string(d.receive().Payload()), "NOOP\r\n")
		clear(w.inbox)
	}
}

func TestOthersGoOnPastEachLimit(t *testing.T) {
	const few = "limits: {flows: 2048, flows_per_host: 256}"
	fromOutside := func(proto nat.Proto, dst string) greed {
		return func(m machine, i int) {
			m.site.arrive(wire.Packet{Link: wan, Data: opener(proto, netip.AddrPortFrom(nth("11.0.0.0", i), 9), addrPort(dst)).Bytes()})
		}
	}
	for _, tc := range []struct {
		counter   string
		config    string
		take      greed
		addresses int // that the greedy machine takes turns at
		after     int // calls of take that must succeed
	}{
		{"drop.flow_share", few, takeFlows, 1, 256},
		{"drop.flow_limit", few, takeFlows, 100, 1950},
		{"drop.port_share", "", takePorts, 1, 28232}, // as many as Linux gives its sockets
		{"drop.port_limit", "", takePorts, 7, 34000},
		{"lookup.binding_share", "proxy_pool: 198.18.0.0/22", takeBindings, 1, 256},
		{"lookup.binding_limit", "proxy_pool: 198.18.0.0/22", takeBindings, 8, 980},
		{"drop.host_limit", "", func(m machine, _ int) { m.udp(9, addrPort("198.18.9.9:9"), "") }, 2 * site.MaxRealmHosts, site.MaxRealmHosts},
		{"probe.lease_share", "", takeLeases(0), 1, algs.LeaseShare},
		{"probe.lease_limit", "", takeLeases(0), 8, algs.MaxLeases * 15 / 16},
		{"probe.lease_size", "", takeLeases(algs.LeaseSize + 1), 1, 0},
		{"probe.pinhole_share", "", takeLeases(64), 1, site.PinholeShare / 64},
		{"probe.pinhole_limit", "", takeLeases(64), 16, algs.MaxPinholes / 64 * 15 / 16},
		{"drop.buffer_share", "", takeBuffers, 1, 400},
		{"drop.parked_share", "", takeParking, 1, engine.MaxParked / engine.ParkedShare},
		{"drop.parked_limit", "", takeParking, 16, engine.MaxParked / engine.ParkedLinkShare},
		{"lookup.session_limit", "", takeSessions, 1, 1},
		{"drop.flow_share", few, fromOutside(nat.TCP, "198.51.100.10:80"), 0, 256},
		{"drop.flow_share", few, fromOutside(nat.UDP, "198.51.100.10:5060"), 0, 256},
	} {
		t.Run(tc.counter, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, tc.config)
			w.a.reload("address: 10.2.0.11,", "address: 10.2.0.11, policy: {sessions: 1},")
			w.b.reload("10.1.0.130", "10.1.0.130, allow: [{from: [peers]}]")
			proxy, media := w.machine("sip").find(w.machine("hosta"), 8000), w.call()
			met, m, n := counted(tc.counter), w.machine("guest1"), 0
			for ; !met(w); n++ {
				if tc.addresses > 1 {
					m = w.guest(n % tc.addresses)
				}
				if tc.take(m, n); n > 2*tc.after+8 {
					t.Fatalf("no %s after %d: %v", tc.counter, n, w.a.Status().Counters)
				}
				w.trace = w.trace[:0]
			}
			for i := 0; tc.addresses > 1 && i < min(n/16, 2000); i++ {
				tc.take(w.machine("guest1"), n+i) // and then from its address in the config
			}
			if n <= tc.after {
				t.Errorf("%s came at %d, not after %d", tc.counter, n, tc.after)
			}
			w.settle()
			w.goOn(t, proxy, media)
		})
	}
}

func TestManyAddressesLeavePortMapsForOthers(t *testing.T) {
	w := newWorld(t)
	w.a.reload("isolated: true", "port_mapping: true", "interface: lan0", "interface: lan0, port_mapping: true")
	ask := func(m machine, port int) error {
		_, err := w.a.MapPort(w.now, portmap.Request{Link: m.link, Client: m.addr, Proto: nat.UDP, Port: uint16(2000 + port), Lifetime: time.Minute})
		return err
	}
	var err error
	for i := 0; err == nil; i++ {
		err = ask(w.guest(i%100), i)
	}
	expect(t, "no resources", errors.Is(err, portmap.ErrNoResources), true)
	expect(t, "taken", w.a.Status().PortMaps, public.MaxPortMaps*31/32)
	expect(t, "another host", ask(w.machine("hosta"), 0), nil)

	w.a.reload("hosts:\n", "hosts:\n  - {name: first, realm: guest, address: 10.2.1.0}\n")
	expect(t, "a host that is now configured", ask(w.guest(0), 1), nil)
	w.wait(2 * time.Minute)
	w.a.expectIdle()
}

func TestAFloodOfFragmentsLeavesOthersWhole(t *testing.T) {
	for why, sources := range map[reason.Reason]int{reason.FragmentShare: 1, reason.FragmentLimit: 1 << 16} {
		w := newWorld(t)
		d, s := w.machine("hostd"), w.machine("sip")
		pieces := func(from, to netip.Addr) [][]byte {
			spec := packettest.Spec{Proto: nat.UDP, Src: netip.AddrPortFrom(from, 9), Dst: netip.AddrPortFrom(to, 8000), Payload: make([]byte, 100)}
			return packettest.Fragments(spec.Bytes(), 64)
		}
		honest := pieces(d.addr, d.find(s, 0).Addr())
		for i := range 8000 {
			if i == 5000 {
				d.send(honest[0])
			}
			w.a.arrive(wire.Packet{Link: wan, Data: pieces(nth("11.0.0.0", i%sources), nth("12.0.0.0", i))[0]})
		}
		d.send(honest[1])
		expect(t, "the datagram", len(s.receive().Payload()), 100)
		w.wait(time.Second)
		expect(t, string(why), w.a.drops()[why] > 0, true)
	}
}

func TestAFloodOfErrorsLeavesOthersTheirs(t *testing.T) {
	w := newWorld(t)
	d, dst := w.machine("hostd"), addrPort("198.51.100.10:8000")
	expire := func(from netip.Addr) {
		d.send(packettest.Spec{Proto: nat.UDP, Src: netip.AddrPortFrom(from, 9), Dst: dst, TTL: 1}.Bytes())
	}
	for range 2 * engine.LinkErrorsPerSecond {
		expire(addr("11.0.0.1"))
	}
	expire(d.addr)
	d.expectError(11, 0, dst)
	expect(t, "withheld from one sender", w.a.Status().Counters["icmp.rate_limited"], 2*engine.LinkErrorsPerSecond-engine.ErrorsPerSecond)

	for i := range engine.LinkErrorsPerSecond {
		expire(nth("12.0.0.0", i))
	}
	expire(d.addr)
	d.expectNothing()
	d.send(packettest.Spec{Proto: nat.UDP, Src: d.at(9), Dst: dst, DF: true, Payload: make([]byte, 1500)}.Bytes())
	d.expectError(3, 4, dst)

	w.wait(time.Second)
	expire(d.addr)
	d.expectError(11, 0, dst)
}

func TestAGroupMakesRoomOnlyAtItsOwnCost(t *testing.T) {
	w := newWorld(t, "limits: {flows: 256}")
	a, d := w.machine("hosta"), w.machine("hostd")
	a.udp(1, d.at(9), "is answered late")
	public := d.receive().Src
	for i := range 1000 {
		if takeFlows(w.guest(i%8), i); i%100 == 0 {
			w.wait(time.Second)
		}
	}
	expect(t, "some were given up", w.a.Status().Counters["flow.reclaimed"] > 0, true)
	expect(t, "the answer", d.reaches(a, 9, public.String()), true)
}
