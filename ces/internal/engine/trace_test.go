package engine_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/inspect"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/wire"
	"customeredge/internal/admin"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

func (s *simSite) traced(f func()) (lines []string) {
	s.Trace(func(ev admin.Event) {
		lines = append(lines, fmt.Sprintf("%s %s %s>%s %s", ev.Verdict, ev.Interface, ev.From, ev.To, ev.Reason))
	})
	defer s.Trace(nil)
	f()
	return lines
}

// auditTrace traces a site, and returns a check that the trace agrees with the counters.
func (s *simSite) auditTrace() (check func()) {
	var forwarded uint64
	drops := make(map[reason.Reason]uint64)
	s.Trace(func(ev admin.Event) {
		switch ev.Verdict {
		case admin.Forward:
			forwarded++
		case admin.Drop:
			drops[reason.Reason(ev.Reason)]++
		}
	})
	return func() {
		drops[reason.IncompleteDatagram] = s.drops()[reason.IncompleteDatagram] // several can share an event
		for why, n := range s.drops() {
			if drops[why] != n {
				s.w.t.Errorf("%s: traced %d, counted %d", why, drops[why], n)
			}
		}
		if forwarded != s.Forwarded() || forwarded == 0 {
			s.w.t.Errorf("forwarded: traced %d, counted %d", forwarded, s.Forwarded())
		}
	}
}

func TestTraceNamesPartiesAndReasons(t *testing.T) {
	w := newWorld(t)
	a, d := w.machine("hosta"), w.machine("hostd")
	twin, b := a.find(w.machine("twin"), 8000), a.find(w.machine("hostb"), 8000)
	var atB []string
	atA := w.a.traced(func() {
		atB = w.b.traced(func() { a.udp(4000, b, "hello") })
		a.udp(4000, twin, "hello")
		a.udp(4000, netip.AddrPortFrom(twin.Addr(), 9), "hello")
		d.udp(4000, netip.MustParseAddrPort("198.51.100.10:9"), "hello")
		a.send([]byte("rubbish"))
		_, _ = a.lookup("no\x1bone.cesa.test")
	})
	atA = slices.DeleteFunc(atA, func(line string) bool { return strings.HasPrefix(line, "wait") })
	expect(t, "site A", strings.Join(atA, "\n"), `forward lan0 hosta.cesa.test>hostb.cesb.test 
forward lan0 hosta.cesa.test>twin.cesa.test 
drop lan0 hosta.cesa.test>twin.cesa.test no_rule
drop wan0 `+d.addr.String()+`>sip.cesa.test no_rule
drop lan0 > malformed
refuse lan0 hosta.cesa.test>no\x1bone.cesa.test no_such_host`)
	expect(t, "site B", strings.HasSuffix(atB[len(atB)-1], " hosta.cesa.test>hostb.cesb.test "), true)
	expect(t, "the trace, afterwards", peek(w.a.Inspector, "trace").IsNil(), true)
}

// The limits on recent refusals, and the length of a search's steps.
const maxRefusals, refusalShare, perPause = 256, 16, 256

func everything(text string) inspect.Search {
	return inspect.Search{Text: text, Limit: 10_000, Pause: func() {}}
}

func TestFloodsLeaveOtherRefusals(t *testing.T) {
	w := newWorld(t)
	a, c := w.machine("hosta"), w.machine("hostc")
	nobody := addr("198.18.9.9")
	a.udp(1, netip.AddrPortFrom(nobody, 7), "once")
	a.udp(2, netip.AddrPortFrom(nobody, 7), "and again")
	for i := range uint16(4 * maxRefusals) {
		forged := netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 1, byte(i >> 8), byte(i)}), 1)
		c.udp(1, netip.AddrPortFrom(nobody, 1+i), "one sender")
		c.send(opener(nat.UDP, forged, netip.AddrPortFrom(nobody, 1)).Bytes())
		w.a.arrive(wire.Packet{Link: wan, Data: opener(nat.UDP, forged, netip.MustParseAddrPort("198.51.100.1:9")).Bytes()})
	}
	for text, want := range map[string]int{"hosta": 1, "HOSTC lan0": refusalShare, "spoofed_source": refusalShare, "wan0": maxRefusals} {
		expect(t, text, w.a.SearchRefusals(everything(text)).Matches, want)
	}
	expect(t, "repeats", w.a.SearchRefusals(everything("hosta")).Rows[0].Count, 2)
	expect(t, "the flood's latest", w.a.SearchRefusals(everything("hostc")).Rows[0].Sent.Dst.Port(), 4*maxRefusals)
}

func TestMappingLog(t *testing.T) {
	w := newWorld(t)
	w.a.configure("address: 10.1.0.121", "address: 10.1.0.121, forwards: [{port: udp/53, public_port: 5353}]")
	var log []string
	start := w.now
	w.a.LogMappings(func(m admin.Mapping) {
		log = append(log, fmt.Sprint(m.Public, " ", m.Host, " ", m.Private, " ", m.Caller.Port(), m.Since.Equal(start), m.Until.After(start)))
	})
	a, d := w.machine("hosta"), w.machine("hostd")
	a.udp(4000, d.at(1), "out")
	a.udp(4000, d.at(2), "by the same mapping")
	d.udp(77, netip.MustParseAddrPort("198.51.100.1:5353"), "in")
	w.wait(10 * time.Minute)
	slices.Sort(log)
	expect(t, "records", strings.Join(log, "\n"), `198.51.100.1:4000 hosta.cesa.test 10.1.0.120:4000 0 true false
198.51.100.1:4000 hosta.cesa.test invalid AddrPort 0 true true
198.51.100.1:5353 hostc.cesa.test 10.1.0.121:53 77 true false
198.51.100.1:5353 hostc.cesa.test invalid AddrPort 77 true true`)
}

// crowd opens n flows from hosta, the last to the highest address.
func crowd(t testing.TB, n int) *world {
	w := newWorld(t, "limits: {flows: 600000, flows_per_host: 600000}") // one realm cannot fill the table
	w.a.out = discard{}
	for i := range n {
		w.now = w.now.Add(time.Microsecond)
		dst := netip.AddrPortFrom(netip.AddrFrom4([4]byte{11, byte(i >> 16), byte(i >> 8), byte(i)}), 53)
		w.a.Handle(w.now, wire.Packet{Link: office, Data: packettest.Spec{Proto: nat.UDP, Src: netip.MustParseAddrPort("10.1.0.120:4000"), Dst: dst}.Bytes()})
	}
	return w
}

func TestSearchIsBoundedAndPauses(t *testing.T) {
	const n = 20 * perPause
	w, pauses := crowd(t, n), 0
	found := w.a.SearchFlows(w.now, inspect.Search{Text: "hosta UDP :53", Limit: 20, Pause: func() { pauses++ }})
	expect(t, "matches, rows and pauses", [3]int{found.Matches, len(found.Rows), pauses}, [3]int{n, 20, 20})
	for i, f := range found.Rows {
		expect(t, "the newest", f.To, fmt.Sprint("11.0.19.", 255-i))
	}
	expect(t, "one address", w.a.SearchFlows(w.now, everything("11.0.3.77:")).Matches, 1)

	endAll := func() {
		for f := range w.a.Table.All() {
			w.a.Table.End(w.now, f)
		}
	}
	expect(t, "rows that ended meanwhile", len(w.a.SearchFlows(w.now, inspect.Search{Limit: 20, Pause: endAll}).Rows), 0)
}

func TestBothHostsCountALocalFlow(t *testing.T) {
	w := newWorld(t)
	a := w.machine("hosta")
	a.udp(4000, a.find(w.machine("twin"), 8000), "hello")
	flows := func() (n [3]int) {
		for i, r := range w.a.Realms(1, func() {}) {
			n[i] = r.Flows
		}
		return n
	}
	expect(t, "flows by realm", flows(), [3]int{1, 1, 0})
	w.wait(10 * time.Minute)
	expect(t, "after it has ended", flows(), [3]int{})
}

// BenchmarkDrop is the worst case for the ring: a new sender each time.
func BenchmarkDrop(b *testing.B) {
	w := crowd(b, 0)
	var packets [][]byte
	for i := range 4 * maxRefusals {
		src := netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 1, byte(i >> 8), byte(i)}), 1)
		packets = append(packets, opener(nat.UDP, src, netip.MustParseAddrPort("198.51.100.1:9")).Bytes())
	}
	w.a.out = dropper{}
	for i := 0; b.Loop(); i++ {
		w.a.Handle(w.now, wire.Packet{Link: wan, Data: packets[i%len(packets)]})
	}
}

type dropper struct{ wire.Output }

func (dropper) Drop(wire.Ticket) {}

func BenchmarkSearchFlows(b *testing.B) {
	w := crowd(b, 500_000)
	for _, text := range []string{"", "hosta 11.0.3"} {
		b.Run("text="+text, func(b *testing.B) {
			for b.Loop() {
				w.a.SearchFlows(w.now, inspect.Search{Text: text, Limit: 200, Pause: func() {}})
			}
		})
	}
}
