package multipath

import (
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/device"
)

// Media is recognised by its packets, and not by an ALG, since an anchor follows no calls and TLS
// hides many from any gateway.
//
// It must be recognised before WireGuard encrypts it, and duplicated after. WireGuard encrypts in
// place, so the verdict travels in the last byte of the packet's buffer, which is far longer than any
// packet.

const (
	// Both copies of a packet have twin in a byte that WireGuard keeps at zero, so
	// that the second is not counted as a replay.
	twinOffset = 1
	twin       = 1

	// maxStreams bounds each of the two generations of streams.
	maxStreams = 16384
	// maxStep is how far a stream's sequence numbers may go on in one packet.
	maxStep = 100
)

func verdict(buffer []byte) *byte { return &buffer[:cap(buffer)][cap(buffer)-1] }

// pickMedia returns the packets that are media, and marks them as twins.
func pickMedia(packets [][]byte) (media [][]byte) {
	for _, p := range packets {
		if v := verdict(p); cap(p) == device.MaxMessageSize && *v == twin {
			*v, p[twinOffset] = 0, twin
			media = append(media, p)
		}
	}
	return media
}

// streams has the last sequence number of whatever looks like RTP.
type streams struct{ young, old map[streamKey]uint16 }

// A streamKey is two addresses, two ports and an SSRC.
type streamKey [8 + 4 + 4]byte

// isMedia reports whether an IP packet is RTCP, or RTP that follows on from an
// earlier packet. Encryption leaves both headers readable.
func (s *streams) isMedia(ip []byte) bool {
	const udp, payload, rtpHeader = 20, 28, 12
	if len(ip) < payload+rtpHeader || ip[0] != 0x45 || ip[9] != unix.IPPROTO_UDP || be.Uint16(ip[6:])&0x1fff != 0 || ip[payload]>>6 != 2 {
		return false
	}
	rtp := ip[payload:]
	if rtp[1] == 200 || rtp[1] == 201 { // a sender's or a receiver's report
		return 4*(int(be.Uint16(rtp[2:]))+1) <= len(rtp)
	}
	var key streamKey
	copy(key[copy(key[:], ip[12:udp+4]):], rtp[8:])
	last, known := s.young[key]
	if !known {
		last, known = s.old[key]
		if s.young == nil || len(s.young) == maxStreams {
			s.young, s.old = make(map[streamKey]uint16), s.young
		}
	}
	seq := be.Uint16(rtp[2:])
	s.young[key] = seq
	step := int16(seq - last)
	return known && step != 0 && -maxStep <= step && step <= maxStep
}
