package capture

import "net/netip"

// A Kind says what a frame turned out to hold.
type Kind uint8

// The kinds of frame.
const (
	Other Kind = iota // another protocol, or a fragment that completes nothing
	UDP
	TCP
	Malformed // or cut off within its headers
	UnknownLink
	Tunnelled // in GRE or MPLS, as from a remote mirror port
)

const (
	protoHopByHop    = 0
	protoTCP         = 6
	protoUDP         = 17
	protoRouting     = 43
	protoFragment    = 44
	protoGRE         = 47
	protoAuth        = 51
	protoDestination = 60
)

// A Packet is a frame and the datagram or segment that it holds or completes.
type Packet struct {
	Frame
	Fragments []Frame // the datagram's earlier frames

	Kind                Kind
	TTL                 uint8
	Seq                 uint32 // of TCP
	Source, Destination netip.AddrPort
	Payload             []byte
	Size                int // of the payload as sent
}

// A body is what follows an IP header.
type body struct {
	src, dst netip.Addr
	proto    uint8
	data     []byte // as captured
	size     int    // as sent
}

// A decoder fills in packets from their frames. The zero value is ready.
type decoder struct {
	fragments reassembler
}

func (d *decoder) decode(p *Packet) {
	var ip []byte
	switch ip, p.Kind = network(p.Link, p.Data); {
	case len(ip) == 0:
	case ip[0]>>4 == 4:
		p.Kind = d.ipv4(p, ip)
	case ip[0]>>4 == 6:
		p.Kind = d.ipv6(p, ip)
	}
}

// sent is the length of an IP packet whose header says stated. A packet that
// the network card has yet to cut into segments may say zero.
func (p *Packet) sent(ip []byte, stated int, unset bool) int {
	onWire := len(ip) + p.Length - len(p.Data)
	if unset {
		return onWire
	}
	return min(stated, onWire)
}

func (d *decoder) ipv4(p *Packet, ip []byte) Kind {
	header := int(ip[0]&15) * 4
	if header < 20 || len(ip) < header {
		return Malformed
	}
	total := int(be.Uint16(ip[2:]))
	if total = p.sent(ip, total, total == 0); total < header {
		return Malformed
	}
	p.TTL = ip[8]
	b := body{
		src: netip.AddrFrom4([4]byte(ip[12:])), dst: netip.AddrFrom4([4]byte(ip[16:])),
		proto: ip[9], data: ip[header:min(total, len(ip))], size: total - header,
	}
	if field := be.Uint16(ip[6:]); field&0x3fff != 0 {
		if !d.fragments.add(p, &b, uint32(be.Uint16(ip[4:])), int(field&0x1fff)*8, field&0x2000 != 0) {
			return Other
		}
	}
	return p.transport(&b)
}

func (d *decoder) ipv6(p *Packet, ip []byte) Kind {
	const header = 40
	if len(ip) < header {
		return Malformed
	}
	size := int(be.Uint16(ip[4:]))
	total := p.sent(ip, header+size, size == 0)
	p.TTL = ip[7]
	b := body{
		src: netip.AddrFrom16([16]byte(ip[8:])), dst: netip.AddrFrom16([16]byte(ip[24:])),
		proto: ip[6], data: ip[header:min(total, len(ip))], size: total - header,
	}
	for {
		var base, unit int
		switch b.proto {
		case protoHopByHop, protoRouting, protoDestination:
			base, unit = 8, 8
		case protoAuth:
			base, unit = 8, 4
		case protoFragment:
			base = 8
		default:
			return p.transport(&b)
		}
		h, fragment := b.data, b.proto == protoFragment
		if len(h) < base || len(h) < base+int(h[1])*unit {
			return Malformed
		}
		n := base + int(h[1])*unit
		b.proto, b.data, b.size = h[0], h[n:], b.size-n
		if field := be.Uint16(h[2:]); fragment && field&0xfff9 != 0 {
			if p.Fragments != nil {
				return Malformed // fragments within fragments
			}
			if !d.fragments.add(p, &b, be.Uint32(h[4:]), int(field&^7), field&1 != 0) {
				return Other
			}
		}
	}
}

// Checksums go unchecked: with offload, those of outgoing packets are wrong.
func (p *Packet) transport(b *body) Kind {
	h, size := b.data, b.size
	var kind Kind
	var header int
	switch b.proto {
	case protoGRE:
		return Tunnelled
	case protoUDP:
		if kind, header = UDP, 8; len(h) < header {
			return Malformed
		}
		if stated := int(be.Uint16(h[4:])); stated != 0 {
			size = min(size, stated)
		}
	case protoTCP:
		if len(h) < 20 || h[12]>>4 < 5 {
			return Malformed
		}
		kind, header = TCP, int(h[12]>>4)*4
		p.Seq = be.Uint32(h[4:])
	default:
		return Other
	}
	if size < header {
		return Malformed
	}
	p.Source, p.Destination = netip.AddrPortFrom(b.src, be.Uint16(h)), netip.AddrPortFrom(b.dst, be.Uint16(h[2:]))
	p.Payload, p.Size = h[min(header, len(h)):min(size, len(h))], size-header
	return kind
}
