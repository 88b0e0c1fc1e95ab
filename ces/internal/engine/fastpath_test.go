package engine_test

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"customeredge/ces/internal/wire"
	"customeredge/internal/linux/fastpath"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

// A twin gives each packet to the eBPF program and to an engine.
type twin struct {
	wire.Output
	t        *testing.T
	r        *rand.Rand
	cache    *fastpath.Cache
	programs [2]*ebpf.Program

	to        nat.Link
	forwarded []byte
}

func newTwin(t *testing.T) *twin {
	cache, err := fastpath.Load(1, nil)
	if err != nil && os.Geteuid() != 0 && os.Getenv("CI") == "" {
		t.Skip("loading eBPF needs root")
	} else if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { cache.Close() })
	if err := cache.Configure(fastpath.Settings{NoShortcut: true}); err != nil {
		t.Fatal(err)
	}
	programs, err := cache.Programs("ether")
	if err != nil {
		t.Fatal(err)
	}
	return &twin{t: t, r: rand.New(rand.NewPCG(5, 5)), cache: cache, programs: programs}
}

func (tw *twin) Forward(_ wire.Ticket, to nat.Link, packet []byte) {
	tw.to, tw.forwarded = to, slices.Clone(packet)
}

func (*twin) Drop(wire.Ticket)        {}
func (*twin) Inject(nat.Link, []byte) {}

// compare tries random packets on each flow that a site has handed to its cache.
func (tw *twin) compare(s *simSite, wantFlows int) {
	flows := s.cache.(memoryCache).translations()
	expect(tw.t, "cached flows", len(flows), wantFlows)
	tw.Output, s.out = s.out, tw
	defer func() { s.out = tw.Output }()

	for _, flow := range flows {
		// The kernel runs a program under test as if on the loopback interface.
		onLoopback := flow
		onLoopback.Ends[0].Link, onLoopback.Ends[1].Link = 1, 1
		if err := tw.cache.Put(onLoopback); err != nil {
			tw.t.Fatal(err)
		}
		const tries = 600
		translated := 0
		for range tries {
			from := nat.Side(tw.r.IntN(2))
			sent := tw.packet(flow.Ends[from])
			got, ok := tw.run(sent)
			if !ok {
				continue
			}
			translated++
			tw.forwarded = nil
			s.Handle(s.w.now, wire.Packet{Link: flow.Ends[from].Link, Data: slices.Clone(sent)})
			// The kernel cuts off any padding before the engine, and after the program.
			if got = got[:binary.BigEndian.Uint16(got[2:])]; !bytes.Equal(got, tw.forwarded) || tw.to != flow.Ends[from.Other()].Link {
				tw.t.Fatalf("  sent %x\n  eBPF %x\nengine %x, to link %d; drops: %v", sent, got, tw.forwarded, tw.to, s.drops())
			}
		}
		if translated < tries/4 || translated == tries {
			tw.t.Errorf("eBPF translated %d of %d packets of %v", translated, tries, flow.Ends)
		}
		tw.cache.Delete(onLoopback.Ends)
	}
}

// packet returns one from an end of a flow, which may be odd or damaged.
func (tw *twin) packet(from nat.Tuple) []byte {
	r := tw.r
	s := packettest.Random(r, []int{0, 40, 1500}[r.IntN(3)])
	s.Proto, s.Src, s.Dst, s.Reply = from.Proto, from.Src, from.Dst, from.Src.Port() == 0
	if s.Flags&(packet.FIN|packet.RST) != 0 {
		s.Flags = packet.ACK | packet.PSH // or the flow would close
	}
	if r.IntN(8) == 0 {
		s.TTL = uint8(1 + r.IntN(2))
	}
	b := s.Bytes()
	switch r.IntN(6) {
	case 0:
		b[r.IntN(min(len(b), 48))] ^= 1 << r.IntN(8)
		var sum uint32
		for i := 0; i < 20; i += 2 {
			sum += uint32(binary.BigEndian.Uint16(b[i:]))
		}
		sum -= uint32(binary.BigEndian.Uint16(b[10:]))
		sum = sum&0xffff + sum>>16
		binary.BigEndian.PutUint16(b[10:], ^uint16(sum+sum>>16))
	case 1:
		b = append(b, make([]byte, r.IntN(20))...)
	case 2:
		if s.Proto == nat.UDP {
			clear(b[26:28])
		}
	}
	return b
}

// run reports whether the program translated a packet. If not, it must not touch it.
func (tw *twin) run(sent []byte) (got []byte, translated bool) {
	ethernet := []byte{0, 0, 0, 0, 0, 0, 2, 2, 2, 2, 2, 2, 8, 0}
	const markAt, inAt = 2, 9
	var skb [48]uint32
	frame := slices.Concat(ethernet, sent)
	for _, program := range tw.programs {
		opts := ebpf.RunOptions{Data: frame, DataOut: make([]byte, 2048), Context: skb, ContextOut: &skb}
		if _, err := program.Run(&opts); err != nil {
			tw.t.Fatal(err)
		}
		frame, translated = opts.DataOut, translated || skb[markAt] != 0
		skb = [48]uint32{markAt: skb[markAt], inAt: 1}
	}
	got = frame[len(ethernet):]
	if !translated && !bytes.Equal(got, sent) {
		tw.t.Fatalf("eBPF left %x to the engine as %x", sent, got)
	}
	return got, translated
}

func TestEBPFAndTheEngineGiveTheSameBytes(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		tw := newTwin(t)
		p.w.a.cache = make(memoryCache)
		p.w.a.start()
		p.w.connect()
		for _, proto := range []nat.Proto{nat.TCP, nat.UDP, nat.ICMP} {
			p.from.open(proto, 40000, p.port(proto))
			p.to.send(answer(p.to.receive()).Bytes())
			p.from.receive()
		}
		tw.compare(p.w.a, 3)
		p.w.wait(2 * time.Hour)
	})
	t.Run("spliced", func(t *testing.T) {
		w := newPublicWorld(t, "198.51.100.20")
		c := dialWeb(w.machine("hostd"), 1000)
		c.write(request("one.cesa.test"))
		s := accept(w.machine("one"), 7)
		s.read()
		s.write("")
		newTwin(t).compare(w.a, 1)
	})
}
