package engine_test

import (
	"maps"
	"net/netip"
	"testing"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/internal/inet"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

func bare(i *config.Interface) { i.Addrs = nil }

func TestFlowsWaitForWhatHasGone(t *testing.T) {
	const two = "uplinks: [{interface: wan0}, {interface: wan1}]"
	renumbered := func(i *config.Interface) { i.Addrs = prefixes("198.51.100.7/24") }
	for _, tc := range []struct {
		name, uplinks, iface string
		edit                 func(*config.Interface)
		away                 time.Duration
		left                 int // of a connection and a UDP flow
	}{
		{"the address", "", "wan0", bare, 2 * time.Minute, 2},
		{"the address, for good", "", "wan0", bare, site.LongAbsence, 0},
		{"the address, for another", "", "wan0", renumbered, 0, 0},
		{"the uplink", "", "wan0", nil, 2 * time.Minute, 2},
		{"the realm's address", "", "lan0", bare, 2 * time.Minute, 2},
		{"the realm", "", "lan0", nil, 2 * time.Minute, 2},
		{"the realm, for good", "", "lan0", nil, site.LongAbsence, 0},
		{"one of two uplinks", two, "wan0", nil, 5 * time.Second, 1},
		{"one of two uplinks, for longer", two, "wan0", bare, site.BriefAbsence, 0},
		{"the carrier of one of two", two, "wan0", func(i *config.Interface) { i.Up = false }, 0, 0},
	} {
		t.Run(tc.name, func(t *testing.T) {
			w := newWorld(t, "timeouts: {udp: 1h}")
			if tc.uplinks != "" {
				w.a.reload("uplinks: [{interface: wan0}]", tc.uplinks)
			}
			a, d := w.machine("hosta"), w.machine("hostd")
			public := a.exchange(nat.TCP, 4000, d.at(9))
			a.exchange(nat.UDP, 4000, d.at(9))
			w.a.change(tc.iface, tc.edit)
			w.wait(tc.away)
			w.a.plugIn()
			w.wait(time.Minute)
			if expect(t, "flows", w.a.Status().Flows, tc.left); tc.left > 0 {
				d.send(packettest.Spec{Proto: nat.TCP, Src: d.at(9), Dst: public, Flags: packet.ACK}.Bytes())
				expect(t, "the segment's destination", a.receive().Dst, a.at(4000))
			}
		})
	}
}

// The packet comes before the sweep has reached its flow.
func TestFlowsFollowAnInterfaceThatIsMadeAnew(t *testing.T) {
	const redialled = 40
	w := newCachingWorld(t)
	a, d, cache := w.machine("hosta"), w.machine("hostd"), w.a.cache.(memoryCache)
	public := a.exchange(nat.TCP, 4000, d.at(9))
	a.exchange(nat.TCP, 4001, d.at(9))
	w.a.change("wan0", nil)
	w.behind = true
	w.a.change("wan0", func(i *config.Interface) { i.Index = redialled })
	machine{place{w.a, redialled, d.addr}, w, "hostd"}.send(packettest.Spec{Proto: nat.TCP, Src: d.at(9), Dst: public, Flags: packet.ACK}.Bytes())
	expect(t, "the segment's destination", a.receive().Dst, a.at(4000))

	w.a.finishWork()
	expect(t, "cached flows", len(cache), 2)
	for ends := range maps.Keys(cache) {
		expect(t, "a cached flow's link", ends[nat.Callee].Link, redialled)
	}
}

func TestAnIdleConnectionKeepsItsStateThroughRestartsAndChanges(t *testing.T) {
	for _, fast := range []bool{true, false} {
		w := newWorld(t)
		if fast {
			w = newCachingWorld(t)
		}
		a, b := w.machine("hosta"), w.machine("hostb")
		dst := a.find(b, 80)
		a.open(nat.TCP, 1000, dst)
		got := b.receive()
		b.send(answer(got).Bytes())
		a.send(packettest.Spec{Proto: nat.TCP, Src: a.at(1000), Dst: dst, Flags: packet.ACK}.Bytes())
		clear(w.inbox)
		w.wait(time.Second)
		for mtu := 1400; mtu < 1403; mtu++ {
			w.a.change("lan0", func(i *config.Interface) { i.MTU = mtu })
			w.a.start()
			w.connect()
			expect(t, "the state", w.a.flowList()[0].State, "established")
		}
		w.wait(30 * time.Minute)
		b.send(packettest.Spec{Proto: nat.TCP, Src: got.Dst, Dst: got.Src, Flags: packet.ACK}.Bytes())
		expect(t, "what arrives", a.receive().Flags(), packet.ACK)
		w.wait(3 * time.Hour)
		expect(t, "journaled connections", len(w.a.journal.connections()), 0)
	}
}

func TestARoutesMTUHolds(t *testing.T) {
	w := newCachingWorld(t)
	a, d, e := w.machine("hosta"), w.machine("hostd"), w.machine("hoste")
	a.exchange(nat.UDP, 4000, d.at(9))
	w.a.change("wan0", func(i *config.Interface) {
		i.Narrows = inet.RouteMTUs{{To: netip.PrefixFrom(e.addr, 32)}, {To: netip.PrefixFrom(d.addr, 24), MTU: 1300}}
	})
	expect(t, "cached flows", len(w.a.cache.(memoryCache)), 1)
	for _, entry := range w.a.cache.(memoryCache) {
		expect(t, "the MTUs in the cache", entry.MTU, [2]int{1500, 1300})
	}
	w.a.expectDrop(reason.TooBig, func() {
		a.send(packettest.Spec{Proto: nat.UDP, Src: a.at(4000), Dst: d.at(9), DF: true, Payload: make([]byte, 1300)}.Bytes())
	})
	a.expectError(3, 4, d.at(9))
	for server, mss := range map[machine]uint16{d: 1260, e: 1460} {
		a.open(nat.TCP, 4000, server.at(9))
		syn := server.receive()
		server.send(answer(syn).Bytes())
		expect(t, "the MSS", [2]uint16{syn.Segment().SYNOptions().MSS, a.receive().Segment().SYNOptions().MSS}, [2]uint16{mss, mss})
	}
}
