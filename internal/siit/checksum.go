package siit

import (
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A pseudo is the sum of the part of an IP header that a transport's checksum covers.
type pseudo uint16

func pseudo4(ip []byte, proto nat.Proto, size int) pseudo {
	if proto == nat.ICMP {
		return 0
	}
	return pseudo(packet.Sum(ip[12:20], words(uint16(proto), uint16(size))))
}

func pseudo6(ip []byte, proto nat.Proto, size int) pseudo {
	if proto == nat.ICMP {
		proto = packet.ICMPv6
	}
	return pseudo(packet.Sum(ip[8:40], words(uint16(proto), uint16(size))))
}

func words(a, b uint16) []byte { return []byte{byte(a >> 8), byte(a), byte(b >> 8), byte(b)} }

func (p pseudo) with(l4 []byte) uint16 { return packet.Sum(words(uint16(p), 0), l4) }

const (
	checksumOfTCP, checksumOfUDP, checksumOfICMP = 16, 6, 2

	echoReply4, echoRequest4 = 0, 8
)

var (
	echoTo4 = map[byte]byte{packet.EchoRequest6: echoRequest4, packet.EchoReply6: echoReply4}
	echoTo6 = map[byte]byte{echoRequest4: packet.EchoRequest6, echoReply4: packet.EchoReply6}
)

// convert fits a transport's header, of which eight bytes are there at least, to the other family.
// It adjusts the checksum rather than recomputing it, so a damaged packet stays recognisably so.
func convert(proto nat.Proto, l4 []byte, was, is pseudo, echoTypes map[byte]byte) error {
	var at int
	old := was.with(nil)
	switch proto {
	case nat.TCP:
		at = checksumOfTCP
	case nat.UDP:
		if at = checksumOfUDP; be.Uint16(l4[at:]) == 0 {
			return nil
		}
	case nat.ICMP:
		typ, ok := echoTypes[l4[0]]
		if !ok {
			return ErrNoCounterpart
		}
		at, old = checksumOfICMP, was.with(l4[:2])
		l4[0] = typ
		is = pseudo(is.with(l4[:2]))
	}
	if at != 0 && len(l4) >= at+2 {
		putChecksum(l4[at:], proto, is.with(words(^be.Uint16(l4[at:]), ^old)))
	}
	return nil
}

// putChecksum writes the complement of sum. Outside TCP it writes a zero as 0xffff, since 0
// would mean no checksum.
func putChecksum(field []byte, proto nat.Proto, sum uint16) {
	if sum == 0xffff && proto != nat.TCP {
		sum = 0
	}
	be.PutUint16(field, ^sum)
}

// fillMissingChecksum gives a datagram the one that IPv6 requires.
func fillMissingChecksum(ip []byte, proto nat.Proto) {
	if l4 := ip[headerLen6:]; proto == nat.UDP && be.Uint16(l4[checksumOfUDP:]) == 0 {
		size := int(be.Uint16(l4[4:]))
		putChecksum(l4[checksumOfUDP:], proto, pseudo6(ip, proto, size).with(l4[:size]))
	}
}
