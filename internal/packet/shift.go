package packet

import "customeredge/nat"

// A Translation is all that the fast path needs to forward a flow. Each array is
// by [nat.Side].
type Translation struct {
	Ends  [2]nat.Tuple
	MTU   [2]int   // of the end's link
	Shift [2]Shift // for the end's segments

	Granted bool // as in [nat.Flow]; the cache only keeps it for the next run
	Metered bool // the cache gives a [Summary] of its packets
}

// A Shift joins two TCP connections whose handshakes were made apart, and so
// disagree about sequence numbers and window scale.
type Shift struct {
	Seq, Ack uint32 // to add
	Scale    int8   // bits by which to move the window left
}

// Shift applies s to a TCP packet.
func (v *View) Shift(s Shift) {
	header := v.transport()[:v.tcpHeaderLen()]
	before := fold(sum(header, 0))
	add(header[4:], s.Seq)
	add(header[8:], s.Ack)
	window := uint32(be.Uint16(header[14:])) << max(s.Scale, 0) >> max(-s.Scale, 0)
	be.PutUint16(header[14:], uint16(min(window, 0xffff)))
	for kind, edges := range options(header[tcpLen:]) {
		for ; kind == optionSACK && len(edges) >= 4; edges = edges[4:] {
			add(edges, s.Ack)
		}
	}
	v.adjustChecksum(sum(header, uint64(^before)))
}

// Unshift restores the sequence number of a quoted packet to which s was applied.
func (v *View) Unshift(s Shift) { add(v.transport()[4:], -s.Seq) }

func add(field []byte, n uint32) { be.PutUint32(field, be.Uint32(field)+n) }

// SYNOptions are the options of a SYN that a gateway can pass from one
// connection to another.
type SYNOptions struct {
	MSS   uint16
	Scale int8 // of the window, or NoScale
	SACK  bool
}

// NoScale means that the sender does not scale windows.
const NoScale = -1

// SYNOptions reads the options of a SYN or a SYN-ACK.
func (s Segment) SYNOptions() SYNOptions {
	const defaultMSS, maxScale = 536, 14
	o := SYNOptions{MSS: defaultMSS, Scale: NoScale}
	for kind, value := range options(s.Options) {
		switch {
		case kind == optionMSS && len(value) == 2:
			o.MSS = be.Uint16(value)
		case kind == optionScale && len(value) == 1:
			o.Scale = int8(min(value[0], maxScale))
		case kind == optionSACKPermitted:
			o.SACK = true
		}
	}
	return o
}

// Bytes returns the options as they go in a segment.
func (o SYNOptions) Bytes() []byte {
	b := be.AppendUint16([]byte{optionMSS, 4}, o.MSS)
	if o.Scale != NoScale {
		b = append(b, optionScale, 3, byte(o.Scale))
	}
	if o.SACK {
		b = append(b, optionSACKPermitted, 2)
	}
	return b
}
