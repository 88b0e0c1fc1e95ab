package packet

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
