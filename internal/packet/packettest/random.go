package packettest

import (
	"math/rand/v2"
	"net/netip"

	"customeredge/nat"
)

// Random returns a TCP, UDP or echo packet with up to maxPayload bytes of data.
func Random(r *rand.Rand, maxPayload int) Spec {
	s := Spec{
		Proto:    []nat.Proto{nat.TCP, nat.UDP, nat.ICMP}[r.IntN(3)],
		Payload:  make([]byte, r.IntN(maxPayload+1)),
		TTL:      uint8(2 + r.IntN(254)),
		DF:       r.IntN(2) == 0,
		Flags:    []uint8{0x10, 0x11, 0x12, 0x14}[r.IntN(4)],
		Seq:      r.Uint32(),
		Ack:      r.Uint32(),
		Narrower: uint16(r.Uint32()),
		Reply:    r.IntN(2) == 0,
	}
	if s.Flags == 0x12 {
		s.MSS = uint16(500 + r.IntN(9000))
	}
	for i := range s.Payload {
		s.Payload[i] = byte(r.Uint32())
	}
	return s.Readdressed(r)
}

// Readdressed returns s with random addresses and ports.
func (s Spec) Readdressed(r *rand.Rand) Spec {
	random := func(hasPort bool) netip.AddrPort {
		n := r.Uint64()
		if !hasPort {
			n &= 1<<32 - 1
		}
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{byte(n), byte(n >> 8), byte(n >> 16), byte(n >> 24)}), uint16(n>>32))
	}
	s.Src, s.Dst = random(s.Proto != nat.ICMP || !s.Reply), random(s.Proto != nat.ICMP || s.Reply)
	return s
}
