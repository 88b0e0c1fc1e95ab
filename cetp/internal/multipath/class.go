package multipath

import "golang.zx2c4.com/wireguard/device"

// A class is the second byte of an IPv4 header: a DSCP, and two bits of ECN. A tunnel
// packet has that of the packet inside it, and gives it any congestion mark that it has
// gathered on the way (RFC 6040).
type class uint8

const (
	notECT class = iota
	ect1
	ect0
	congested

	ecnBits class = 3
)

// leaving returns the class of a packet that comes out of one of class outer. It is not
// ok if that was marked as congested, and the packet's sender would not understand.
func (c class) leaving(outer class) (_ class, ok bool) {
	switch inner, outer := c&ecnBits, outer&ecnBits; {
	case outer == congested && inner == notECT:
		return c, false
	case outer == congested, outer == ect1 && inner == ect0:
		return c&^ecnBits | outer, true
	}
	return c, true
}

// classSlot is where a packet's class is kept while WireGuard has the buffer. It lies past the
// encrypted packet, but near it, as each page of memory that is touched slows bulk traffic. The size
// is that of the packet inside, with or without its padding. See media.go, which uses the last byte.
func classSlot(buffer []byte, size int) *byte {
	const padding, block = device.PaddingMultiple - 1, 2<<10 - 1
	end := (size+padding)&^padding + device.MessageTransportSize
	return &buffer[:cap(buffer)][min(end|block, cap(buffer)-2)]
}

// classOf returns the class in which to send a packet.
func classOf(packet []byte) class {
	switch {
	case packet[0] == frameType:
		return class(packet[frameClass])
	case isPayload(packet) && cap(packet) == device.MaxMessageSize:
		return class(*classSlot(packet, len(packet)-device.MessageTransportSize))
	}
	return 0
}

func isPayload(packet []byte) bool {
	return packet[0] == device.MessageTransportType && len(packet) > device.MessageKeepaliveSize
}

const ipv4Header = 20

func isIPv4(ip []byte) bool { return len(ip) >= ipv4Header && ip[0]>>4 == 4 }

// decapsulate gives an IP packet what the network has said to its tunnel packet, and
// reports whether it may go on.
func decapsulate(ip []byte, outer class) bool {
	if outer&ecnBits == notECT || !isIPv4(ip) {
		return true
	}
	c, ok := class(ip[1]).leaving(outer)
	if byte(c) != ip[1] {
		// As in RFC 1624.
		sum := uint32(^be.Uint16(ip[10:])) + uint32(^be.Uint16(ip))
		ip[1] = byte(c)
		sum += uint32(be.Uint16(ip))
		sum = sum&0xffff + sum>>16
		be.PutUint16(ip[10:], ^uint16(sum+sum>>16))
	}
	return ok
}
