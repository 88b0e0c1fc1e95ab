package fastpath

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

// A metered is a cache with a reader of its ring.
type metered struct {
	*Cache
	t    *testing.T
	r    *rand.Rand
	ring *Summaries
}

func newMetered(t *testing.T) metered {
	c := load(t, 256)
	ring, err := c.Summaries()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { ring.Close() })
	return metered{c, t, rand.New(rand.NewPCG(4, 4)), ring}
}

// flow enters a UDP flow, and returns a packet from each of its ends.
func (m metered) flow(on bool) (ends [2]packettest.Spec) {
	in := packettest.Spec{Proto: nat.UDP}.Readdressed(m.r)
	out := in.Readdressed(m.r)
	flow := put(m.t, m.Cache, in, out, packet.Shift{})
	if flow.Metered = on; m.Put(flow) != nil {
		m.t.Fatal("cannot replace a flow")
	}
	out.Src, out.Dst = out.Dst, out.Src
	return [2]packettest.Spec{in, out}
}

func (m metered) send(s packettest.Spec, payload []byte) {
	s.Payload = payload
	run(m.t, m.objects.CesInEther, 0, s.Bytes())
}

// sendAggregate sends payloads in one run of the program. All but the last must be of one size.
func (m metered) sendAggregate(s packettest.Spec, payloads ...[]byte) {
	s.Payload = slices.Concat(payloads...)
	var ctx [48]uint32
	ctx[44] = uint32(len(payloads[0])) // gso_size
	if _, err := m.objects.CesInEther.Run(&ebpf.RunOptions{Data: slices.Concat(ethernet, s.Bytes()), Context: ctx}); err != nil {
		m.t.Fatal(err)
	}
}

func (m metered) drain() (all []packet.Summary) {
	if err := m.ring.Drain(func(s packet.Summary) { s.Head = slices.Clone(s.Head); all = append(all, s) }); err != nil {
		m.t.Fatal(err)
	}
	return all
}

func rtp(seq, size int) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{0x80, 0}, uint16(seq)), make([]byte, size-4)...)
}

func TestSummariesAreTheEngines(t *testing.T) {
	m := newMetered(t)
	var rtps, rtcps int
	for range 100 {
		on := m.r.IntN(4) > 0
		for _, end := range m.flow(on) {
			for range 20 {
				payload := make([]byte, 2+m.r.IntN([]int{16, 400}[m.r.IntN(2)]))
				for i := range payload {
					payload[i] = byte(m.r.Uint32())
				}
				if m.r.IntN(4) > 0 {
					payload[0], payload[1] = 0x80|payload[0]&0x3f, []byte{payload[1], 200, 201}[m.r.IntN(3)]
				}
				before := time.Now()
				m.send(end, payload)
				got, head := m.drain(), packet.MediaHead(payload)
				if !on || head == nil {
					if len(got) > 0 {
						t.Fatalf("metered %v: %x gave %+v", on, payload, got)
					}
					continue
				}
				from := nat.Tuple{Link: loopback, Proto: nat.UDP, Src: end.Src, Dst: end.Dst}
				if len(got) != 1 || !bytes.Equal(got[0].Head, head) || got[0].From != from || got[0].Size != len(payload) ||
					got[0].Missed != 0 || got[0].At.Sub(before).Abs() > time.Minute {
					t.Fatalf("%x gave %+v", payload, got)
				}
				if got[0].IsRTCP() {
					rtcps++
				} else if rtps++; len(head) != 12 {
					t.Fatalf("%d bytes of RTP were copied", len(head))
				}
			}
		}
	}
	if rtps < 100 || rtcps < 100 {
		t.Errorf("only %d RTP and %d RTCP packets were tried", rtps, rtcps)
	}
}

func TestEachPacketOfAnAggregateIsSummarized(t *testing.T) {
	m := newMetered(t)
	m.sendAggregate(m.flow(true)[0], rtp(0, 172), rtp(1, 172), rtp(2, 40))
	got := m.drain()
	if len(got) != 3 {
		t.Fatalf("got %+v", got)
	}
	for seq, size := range []int{172, 172, 40} {
		if got[seq].Size != size || !bytes.Equal(got[seq].Head, rtp(seq, 12)) {
			t.Errorf("packet %d gave %+v", seq, got[seq])
		}
	}
}

func TestPacketsWithNoSummaryAreOwnedUpTo(t *testing.T) {
	// One flow runs into its own limit, and many into the size of the ring. That limit is a rate, which
	// a slow machine exceeds only by sending aggregates.
	const atOnce = 100
	for _, tt := range []struct{ flows, packets int }{{1, 20000}, {100, 1000}} {
		m := newMetered(t)
		var ends []packettest.Spec
		for range tt.flows {
			s := m.flow(true)[0]
			ends = append(ends, s)
			var payloads [][]byte
			for seq := range tt.packets {
				payloads = append(payloads, rtp(seq, 12))
			}
			for some := range slices.Chunk(payloads, atOnce) {
				m.sendAggregate(s, some...)
			}
		}
		all := m.drain()
		for _, s := range ends {
			m.nextPeriod(s)
			m.send(s, rtp(tt.packets, 20))
		}
		next, missed := make(map[nat.Tuple]int), 0
		for _, s := range append(all, m.drain()...) {
			if seq := int(binary.BigEndian.Uint16(s.Head[2:])); seq != next[s.From]+s.Missed {
				t.Fatalf("after %d packets came number %d, with %d missed", next[s.From], seq, s.Missed)
			}
			next[s.From] += s.Missed + 1
			missed += s.Missed
		}
		for from, n := range next {
			if n != tt.packets+1 {
				t.Errorf("%v: %d packets are accounted for", from, n)
			}
		}
		if missed == 0 || len(next) != tt.flows {
			t.Errorf("%+v: %d flows missed %d packets", tt, len(next), missed)
		}
	}
}

// nextPeriod spares the wait for a flow's next allowance of summaries.
func (m metered) nextPeriod(s packettest.Spec) {
	key, e := keyOf(nat.Tuple{Link: loopback, Proto: nat.UDP, Src: s.Src, Dst: s.Dst}), bpfEntry{}
	err := m.objects.CesFlows3.Lookup(key, &e)
	e.Ack ^= 1<<31 | 1<<15 // period is one half of this; a near one might become the present
	if err != nil || m.objects.CesFlows3.Put(key, e) != nil {
		m.t.Fatal("cannot change an entry")
	}
}
