package packet

import (
	"net/netip"
	"slices"

	"customeredge/nat"
)

const (
	tcpLen = 20

	// TCPOverhead is the difference between an MTU and its MSS.
	TCPOverhead = ipLen + tcpLen
)

const (
	optionMSS           = 2
	optionScale         = 3
	optionSACKPermitted = 4
	optionSACK          = 5
)

// The TCP flags that a gateway acts on.
const (
	FIN = 0x01
	SYN = 0x02
	RST = 0x04
	PSH = 0x08
	ACK = 0x10
	URG = 0x20
)

// A Segment is a TCP packet without its addresses.
type Segment struct {
	Seq, Ack uint32
	Flags    uint8
	Window   uint16
	Urgent   uint16
	Options  []byte
	Payload  []byte
}

// Has reports whether a flag is set.
func (s Segment) Has(flag uint8) bool { return s.Flags&flag != 0 }

func (v *View) tcpHeaderLen() int { return int(v.transport()[12]>>4) * 4 }

// Flags returns the TCP flags, which are zero for any other protocol.
func (v *View) Flags() uint8 {
	if v.Proto != nat.TCP {
		return 0
	}
	return v.transport()[13]
}

// IsSYN reports whether the packet asks for a new TCP connection.
func (v *View) IsSYN() bool { return v.Flags()&(SYN|ACK|RST|FIN) == SYN }

// Segment returns the parts of a TCP packet, which share its bytes.
func (v *View) Segment() Segment {
	l4 := v.transport()
	return Segment{
		Seq:     be.Uint32(l4[4:]),
		Ack:     be.Uint32(l4[8:]),
		Flags:   l4[13],
		Window:  be.Uint16(l4[14:]),
		Urgent:  be.Uint16(l4[18:]),
		Options: l4[tcpLen:v.tcpHeaderLen()],
		Payload: v.Payload(),
	}
}

// ClampMSS lowers the segment size that a SYN or SYN-ACK offers to fit mtu.
func (v *View) ClampMSS(mtu int) {
	if v.Flags()&SYN == 0 {
		return
	}
	opts := v.Segment().Options
	for kind, value := range options(opts) {
		if kind == optionMSS && len(value) == 2 && int(be.Uint16(value)) > mtu-TCPOverhead {
			// Sum all the options, as this one need not start on an even byte.
			before := fold(sum(opts, 0))
			be.PutUint16(value, uint16(mtu-TCPOverhead))
			v.adjustChecksum(sum(opts, uint64(^before)))
		}
	}
}

// Reset returns the segment that refuses s (RFC 9293, section 3.10.7.1).
func (s Segment) Reset() Segment {
	if s.Has(ACK) {
		return Segment{Seq: s.Ack, Flags: RST}
	}
	end := s.Seq + uint32(len(s.Payload))
	if s.Has(SYN) {
		end++
	}
	if s.Has(FIN) {
		end++
	}
	return Segment{Ack: end, Flags: RST | ACK}
}

// TCP builds a packet in buf.
func TCP(buf []byte, src, dst netip.AddrPort, s Segment) View {
	padding := -len(s.Options) & 3
	b := appendIP(buf[:0], nat.TCP, src.Addr(), dst.Addr())
	b = be.AppendUint16(b, src.Port())
	b = be.AppendUint16(b, dst.Port())
	b = be.AppendUint32(b, s.Seq)
	b = be.AppendUint32(b, s.Ack)
	b = append(b, byte((tcpLen+len(s.Options)+padding)/4)<<4, s.Flags)
	b = be.AppendUint16(b, s.Window)
	b = append(b, 0, 0) // checksum
	b = be.AppendUint16(b, s.Urgent)
	b = append(b, s.Options...)
	b = append(b, make([]byte, padding)...)
	v := View{Proto: nat.TCP, Src: src, Dst: dst, l4: ipLen}
	v.Resize(append(b, s.Payload...))
	return v
}

// Inherit gives a packet that we built the service class, time to live and IP
// options of the one that it stands in for.
func (v *View) Inherit(from *View) {
	v.Bytes[1], v.Bytes[8] = from.Bytes[1], from.Bytes[8]
	v.InheritOptions(from)
}

// InheritOptions copies only the IP options, which a verdict may not change.
func (v *View) InheritOptions(from *View) {
	v.Bytes, v.l4 = slices.Replace(v.Bytes, ipLen, v.l4, from.Bytes[ipLen:from.l4]...), from.l4
	v.Bytes[0] = from.Bytes[0]
	be.PutUint16(v.Bytes[2:], uint16(len(v.Bytes)))
	v.sumIP()
}
