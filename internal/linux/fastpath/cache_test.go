package fastpath

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"customeredge/internal/linux/mark"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

// The kernel runs a program under test as if on the loopback interface, and
// sends nothing.
const (
	loopback nat.Link = 1

	pass     = 1<<32 - 1
	redirect = 7
)

var ethernet = []byte{0, 0, 0, 0, 0, 0, 2, 2, 2, 2, 2, 2, 8, 0}

func load(t *testing.T, flows int) *Cache {
	t.Helper()
	c, err := Load(flows, nil)
	if err != nil && os.Geteuid() != 0 && os.Getenv("CI") == "" { // a verifier says "permission denied" too
		t.Skip("loading eBPF needs root")
	} else if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

// skBuff is the start of struct __sk_buff, padded to its size.
type skBuff struct {
	Len, PktType, Mark uint32
	_                  [5]uint32
	Priority, InDev    uint32
	_                  [38]uint32
}

func run(t *testing.T, p *ebpf.Program, mark uint32, ip []byte) (verdict, markOut uint32, out []byte) {
	t.Helper()
	verdict, ctx, out := runWith(t, p, skBuff{Mark: mark, InDev: uint32(loopback)}, ip)
	return verdict, ctx.Mark, out
}

func runWith(t *testing.T, p *ebpf.Program, in skBuff, ip []byte) (verdict uint32, ctx skBuff, out []byte) {
	t.Helper()
	opts := ebpf.RunOptions{Data: slices.Concat(ethernet, ip), DataOut: make([]byte, 2048), Context: in, ContextOut: &ctx}
	verdict, err := p.Run(&opts)
	if err != nil {
		t.Fatal(err)
	}
	return verdict, ctx, opts.DataOut[len(ethernet):]
}

// put enters the flow that turns one packet into another.
func put(t *testing.T, c *Cache, in, out packettest.Spec, shift packet.Shift) packet.Translation {
	t.Helper()
	flow := packet.Translation{
		Ends:    [2]nat.Tuple{{Link: loopback, Proto: in.Proto, Src: in.Src, Dst: in.Dst}, {Link: loopback, Proto: in.Proto, Src: out.Dst, Dst: out.Src}},
		MTU:     [2]int{1500, 1420},
		Shift:   [2]packet.Shift{shift},
		Course:  [2]packet.Course{{Steered: true}},
		Granted: in.DF, // which is as random as any
	}
	if err := c.Put(flow); err != nil {
		t.Fatal(err)
	}
	return flow
}

func randomShift(r *rand.Rand, s packettest.Spec) packet.Shift {
	if s.Proto != nat.TCP || s.MSS != 0 || r.IntN(2) == 0 {
		return packet.Shift{}
	}
	return packet.Shift{Seq: r.Uint32(), Ack: r.Uint32(), Scale: int8(r.IntN(29) - 14)}
}

func TestProgramsRewriteAndArm(t *testing.T) {
	c, r := load(t, 1), rand.New(rand.NewPCG(1, 1))
	translated := mark.Translated.On(loopback)
	for range 3000 {
		in := packettest.Random(r, 200)
		out := in.Readdressed(r)
		shift := randomShift(r, in)
		ends := put(t, c, in, out, shift).Ends
		sent := in.Bytes()
		if in.Proto == nat.UDP && r.IntN(4) == 0 {
			clear(sent[26:28])
		}
		var want packet.View
		if err := want.Parse(slices.Clone(sent)); err != nil {
			t.Fatal(err)
		}
		if want.ClampMSS(1420); in.Proto == nat.TCP {
			want.Shift(shift)
		}
		want.Rewrite(out.Src, out.Dst)

		// Until a packet has passed egress, each is left to the kernel to forward.
		for range 2 {
			if verdict, m, got := run(t, c.objects.CesInEther, 0, sent); verdict != pass || m != translated || !bytes.Equal(got, want.Bytes) {
				t.Fatalf("disarmed: verdict %d, mark %#x\n got %x\nwant %x", verdict, m, got, want.Bytes)
			}
			runWith(t, c.objects.CesOutEther, skBuff{}, want.Bytes) // as the engine might send one
		}
		run(t, c.objects.CesOutEther, translated, want.Bytes)
		c.stayArmed(t, ends[nat.Caller])

		verdict, _, got := run(t, c.objects.CesInEther, 0, sent)
		if err := packettest.Verify(got); verdict != redirect || err != nil || got[8] != in.TTL-1 || !bytes.Equal(got[12:], want.Bytes[12:]) {
			t.Fatalf("armed: verdict %d, %v\n got %x\nwant %x", verdict, err, got, want.Bytes)
		}
		usage := c.Usage(ends)
		if u := usage[nat.Caller]; u.Packets != 3 || u.Flags != nat.Flags(want.Flags()&^packet.SYN) || time.Since(u.Last).Abs() > time.Minute || usage[nat.Callee].Packets != 0 {
			t.Fatalf("%+v gave %+v", in, usage)
		}
		c.Delete(ends)
	}
	if n, dropped, err := c.Packets(); n != 9000 || dropped != 0 || err != nil {
		t.Errorf("counted %d packets and %d drops, %v", n, dropped, err)
	}
}

// stayArmed checks that an entry is armed, and keeps it so however slowly the
// test runs.
func (c *Cache) stayArmed(t *testing.T, end nat.Tuple) {
	t.Helper()
	var e bpfEntry
	if err := c.objects.CesFlows3.Lookup(keyOf(end), &e); err != nil || int16(e.ArmedUntil-uint16(e.Tally)) <= 0 {
		t.Fatalf("not armed: %+v, %v", e, err)
	}
	e.ArmedUntil += uint16(15 * time.Minute >> tickBits)
	if err := c.objects.CesFlows3.Put(keyOf(end), e); err != nil {
		t.Fatal(err)
	}
}

func TestWhatIsLeftToTheEngine(t *testing.T) {
	c := load(t, 3)
	udp := packettest.Spec{Proto: nat.UDP, Src: netip.MustParseAddrPort("10.1.0.120:1"), Dst: netip.MustParseAddrPort("198.18.0.1:2"), Payload: make([]byte, 16)}
	tcp := udp
	tcp.Proto = nat.TCP
	r := rand.New(rand.NewPCG(2, 2))
	put(t, c, udp, udp.Readdressed(r), packet.Shift{})
	put(t, c, tcp, tcp.Readdressed(r), packet.Shift{})
	shifted := tcp.Readdressed(r)
	put(t, c, shifted, shifted.Readdressed(r), packet.Shift{Ack: 1})

	with := func(s packettest.Spec, change func(*packettest.Spec)) []byte { change(&s); return s.Bytes() }
	damaged := func(at int) []byte { b := udp.Bytes(); b[at]++; return b }
	for name, sent := range map[string][]byte{
		"another flow":           udp.Readdressed(r).Bytes(),
		"a last hop":             with(udp, func(s *packettest.Spec) { s.TTL = 1 }),
		"over the MTU":           with(udp, func(s *packettest.Spec) { s.Payload = make([]byte, 1420-28+1) }),
		"a SYN":                  with(tcp, func(s *packettest.Spec) { s.Flags, s.MSS = packet.SYN, 1000 }),
		"a SYN-ACK with no MSS":  with(tcp, func(s *packettest.Spec) { s.Flags = packet.SYN | packet.ACK }),
		"options to shift":       with(shifted, func(s *packettest.Spec) { s.Flags, s.MSS = packet.ACK, 1000 }),
		"a fragment":             packettest.Fragments(udp.Bytes(), 16)[0],
		"an ICMP error":          packettest.Error(udp.Src.Addr(), udp.Dst.Addr(), 3, 3, udp.Bytes()),
		"a bad header checksum":  damaged(10),
		"a bad UDP length":       damaged(25),
		"a packet that is short": udp.Bytes()[:40],
	} {
		if verdict, m, got := run(t, c.objects.CesInEther, 0, sent); verdict != pass || m != 0 || !bytes.Equal(got, sent) {
			t.Errorf("%s: verdict %d, mark %#x, %x", name, verdict, m, got)
		}
	}
	if _, m, _ := run(t, c.objects.CesInEther, 0, udp.Bytes()); m == 0 {
		t.Error("a plain packet was left to the engine too")
	}
}

func TestFlowsAreListedWholeOrNotAtAll(t *testing.T) {
	c, r := load(t, 5000), rand.New(rand.NewPCG(3, 3))
	want := make(map[packet.Translation]bool)
	var last packet.Translation
	for range 5000 {
		in := packettest.Random(r, 0)
		last = put(t, c, in, in.Readdressed(r), randomShift(r, in))
		want[last] = true
	}
	spare := last
	spare.Ends[0].Link, spare.Ends[1].Link = 2, 2
	if err := c.Put(spare); err == nil {
		t.Error("a full cache took another flow")
	}
	c.Delete([2]nat.Tuple{last.Ends[0], last.Ends[0]})
	delete(want, last)

	flows, err := c.Flows()
	if err != nil || len(flows) != len(want) || slices.ContainsFunc(flows, func(f packet.Translation) bool { return !want[f] }) {
		t.Errorf("got %d flows of %d, %v", len(flows), len(want), err)
	}
	if err := c.objects.CesFlows3.Lookup(keyOf(last.Ends[1]), new(bpfEntry)); err == nil {
		t.Error("half a flow was left")
	}
}
