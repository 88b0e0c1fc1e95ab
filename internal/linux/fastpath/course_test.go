package fastpath

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"testing"

	"customeredge/internal/linux/mark"
	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

const shot = 2

func putLate(t *testing.T, c *Cache, in, out packettest.Spec, course packet.Course, s Settings) packet.Translation {
	t.Helper()
	flow := put(t, c, in, out, packet.Shift{})
	flow.Course[nat.Caller] = course
	if err := errors.Join(c.Put(flow), c.Configure(s)); err != nil {
		t.Fatal(err)
	}
	return flow
}

func TestAPacketFromARealmShowsItsRealSource(t *testing.T) {
	c, r := load(t, 1), rand.New(rand.NewPCG(2, 2))
	for range 1000 {
		in := packettest.Random(r, 200)
		in.MSS = min(in.MSS, 1000)
		out, shown := in.Readdressed(r), in
		course := packet.Course{Late: true, Readdressed: r.IntN(2) == 0, Steered: r.IntN(2) == 0}
		if course.Readdressed {
			shown.Dst = out.Dst
		}
		ends := putLate(t, c, in, out, course, Settings{NoShortcut: true}).Ends

		verdict, m, halfway := run(t, c.objects.CesInEther, 0, in.Bytes())
		wantLink := map[bool]nat.Link{true: loopback}[course.Steered]
		if verdict != pass || !mark.Cached.Marks(m) || mark.Link(m) != wantLink || !bytes.Equal(halfway, shown.Bytes()) {
			t.Fatalf("%+v: verdict %d, mark %#x\n got %x\nwant %x", course, verdict, m, halfway, shown.Bytes())
		}
		if n := c.Usage(ends)[nat.Caller].Packets; n != 0 {
			t.Fatalf("%d packets are counted that the firewall may yet drop", n)
		}
		verdict, m, got := run(t, c.objects.CesOutEther, m, halfway)
		if verdict != pass || m != 0 || !bytes.Equal(got, out.Bytes()) || c.Usage(ends)[nat.Caller].Packets != 1 {
			t.Fatalf("%+v: verdict %d, mark %#x\n got %x\nwant %x", course, verdict, m, got, out.Bytes())
		}

		c.Delete(ends)
		if verdict, _, _ := run(t, c.objects.CesOutEther, mark.Cached.Toward(loopback, false), halfway); verdict != shot {
			t.Fatalf("a packet whose flow has ended left with its real source: verdict %d", verdict)
		}
	}
}

var (
	host   = packettest.Spec{Proto: nat.TCP, TTL: 9, Flags: packet.ACK, Src: netip.MustParseAddrPort("10.1.0.9:1000"), Dst: netip.MustParseAddrPort("192.0.2.1:80")}
	public = func() packettest.Spec { s := host; s.Src = netip.MustParseAddrPort("198.51.100.1:2000"); return s }()
)

func TestNothingIsLeftHalfwayWhereEgressMayNotFinishIt(t *testing.T) {
	c := load(t, 1)
	putLate(t, c, host, public, packet.Course{Late: true}, Settings{Links: []nat.Link{loopback}}) // which has no programs
	if verdict, m, got := run(t, c.objects.CesInEther, 0, host.Bytes()); verdict != pass || m != 0 || !bytes.Equal(got, host.Bytes()) {
		t.Errorf("verdict %d, mark %#x, %x", verdict, m, got)
	}
}

// withDSCP returns a packet with a code point, and ECN bits that no one may touch.
func withDSCP(s packettest.Spec, dscp byte) []byte {
	b := s.Bytes()
	b[1], b[10], b[11] = dscp<<2|1, 0, 0
	binary.BigEndian.PutUint16(b[10:], ^packet.Sum(b[:20]))
	return b
}

func TestTheShortcutRepeatsWhatTheChainsDid(t *testing.T) {
	const ef, theirs, class = 46, 0x10, 0x10020
	c := load(t, 1)
	ends := putLate(t, c, host, public, packet.Course{Late: true}, Settings{Tracked: true}).Ends
	through := func(sent, changed byte, bits, priority uint32) {
		t.Helper()
		_, m, _ := run(t, c.objects.CesInEther, 0, withDSCP(host, sent))
		runWith(t, c.objects.CesOutEther, skBuff{Mark: m | bits, Priority: priority, InDev: uint32(loopback)}, withDSCP(host, changed))
		c.stayArmed(t, ends[nat.Caller])
	}
	expect := func(sent, dscp byte, bits, priority uint32) {
		t.Helper()
		verdict, ctx, got := runWith(t, c.objects.CesInEther, skBuff{}, withDSCP(host, sent))
		if err := packettest.Verify(got); verdict != redirect || err != nil || got[1] != dscp<<2|1 || ctx.Mark != bits || ctx.Priority != priority {
			t.Errorf("verdict %d, %v, TOS %#x, %+v", verdict, err, got[1], ctx)
		}
	}
	through(0, ef, theirs, class)
	expect(0, ef, theirs, class)

	// A rule may depend on the sender's own code point.
	if verdict, _, _ := run(t, c.objects.CesInEther, 0, withDSCP(host, 8)); verdict != pass {
		t.Errorf("another DSCP took the shortcut")
	}
	through(8, 8, 0, 0)
	expect(8, 8, 0, 0)

	closing := host
	closing.Flags |= packet.FIN
	if verdict, _, _ := run(t, c.objects.CesInEther, 0, withDSCP(closing, 8)); verdict != pass {
		t.Errorf("a FIN was kept from conntrack")
	}
}
