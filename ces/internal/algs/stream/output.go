package stream

import (
	"math"
	"time"

	"customeredge/internal/packet"
)

// maxFlight bounds a burst, in segments. The sender's congestion window does
// not cover bytes that the editor has acknowledged.
const maxFlight = 64

// flush ends each call: it sends the data that is ready, then any ACK that the
// data did not carry.
func (c *Conn) flush(now time.Time) {
	if c.closed {
		return
	}
	for i := range c.halves {
		c.halves[i].settle()
	}
	for i := range c.halves {
		h := &c.halves[i]
		c.push(now, h)
		if c.opaque {
			for _, r := range h.early.runs {
				_ = c.pass(h, r, false) // The sender still has whatever does not fit.
			}
			h.early = reorder{}
		}
	}
	for i := range c.halves {
		h := &c.halves[i]
		if h.ackDue || h.shut && c.window(h) > 0 {
			c.sendAck(h)
		}
		h.sacked = h.sacked[:0]
		h.arm(now)
	}
	c.charge()
}

// settle carries the receiver's acknowledgement over to the sender's stream.
func (h *half) settle() {
	h.edits.forget(h.una)
	if ack := h.edits.floor(output, h.una)[input]; ack > h.acked {
		h.acked, h.ackDue = ack, true
	}
}

// last is the end of the output, counting a FIN that has nothing held before it.
func (h *half) last() int64 {
	if h.fin && len(h.held) == 0 {
		return h.end + 1
	}
	return h.end
}

// push sends new output as far as the window allows.
func (c *Conn) push(now time.Time, h *half) {
	to := h.last()
	if limit := h.una + maxFlight*h.mss; limit < h.end {
		to = limit
	}
	if c.transmit(h, span{h.sent, to}) && h.timedAt.IsZero() {
		h.timed, h.timedAt = h.sent, now
	}
}

// repeat answers the sender's retransmission with the output that it became.
// The timer sees to the rest of a message that is much longer than that.
func (c *Conn) repeat(h *half, in span) {
	start := max(h.una, h.edits.floor(input, in.start)[output])
	end := min(h.sent, h.edits.ceil(input, in.end)[output], start+in.end-in.start+h.mss)
	if c.transmit(h, span{start, end}) {
		h.timedAt = time.Time{}
	}
}

// transmit sends a span of the buffered output, and reports whether any of it
// was within the window.
func (c *Conn) transmit(h *half, s span) bool {
	s.end = min(s.end, h.last())
	if s.start >= s.end {
		return false
	}
	data := h.out[s.start-h.una : min(s.end, h.end)-h.una]
	return c.sendData(h, run{s.start, data}, s.end > h.end)
}

// pass forwards bytes that come after the last edit, without storing them.
func (c *Conn) pass(h *half, r run, fin bool) error {
	r.start += h.end - h.next
	if h.sent < h.end || !c.sendData(h, r, fin) {
		return errSeq
	}
	return nil
}

// sendData cuts r to the receiver's window and MSS, and reports whether it
// sent anything. A FIN needs no room in the window.
func (c *Conn) sendData(h *half, r run, fin bool) bool {
	if over := int64(len(r.from(h.edge))); over > 0 || r.start > h.edge {
		r.data, fin = r.data[:int64(len(r.data))-over], false
	}
	if len(r.data) == 0 && !fin {
		return false
	}
	urgent := h.edits.ceil(input, h.urgent)[output]
	for more := true; more; {
		s := c.header(h, r.start)
		n := min(len(r.data), int(h.mss)-len(s.Options))
		s.Payload, more = r.data[:n], n < len(r.data)
		if !more && n > 0 {
			s.Flags |= packet.PSH
		}
		if !more && fin {
			s.Flags |= packet.FIN
		}
		// Urgent data that is still held has no place in the output yet.
		if d := urgent - r.start; d > 0 && d <= math.MaxUint16 && (c.opaque || urgent <= h.end) {
			s.Flags, s.Urgent = s.Flags|packet.URG, uint16(d)
		}
		h.sent = max(h.sent, r.start+length(s))
		r = run{r.start + int64(n), r.data[n:]}
		c.cfg.Send(h.from.Other(), s)
	}
	return true
}

// sendAck tells h's sender how far its stream has come.
func (c *Conn) sendAck(h *half) {
	back := c.reverse(h)
	c.cfg.Send(h.from, c.header(back, back.sent))
}

// probe draws an ACK from the receiver with a segment just before its window.
func (c *Conn) probe(h *half) {
	back := c.reverse(h)
	due := back.ackDue
	c.cfg.Send(h.from.Other(), c.header(h, h.una-1))
	back.ackDue = due // The receiver believes nothing in such a segment.
}

// header starts a segment at pos in h's output. It carries the ACK, window and
// SACK blocks of the reverse direction, and counts those as told.
func (c *Conn) header(h *half, pos int64) packet.Segment {
	back := c.reverse(h)
	s := packet.Segment{
		Seq:     sequence(pos, h.outISN),
		Ack:     sequence(back.acked, back.isn),
		Flags:   packet.ACK,
		Window:  c.window(back),
		Options: c.options[:0],
	}
	if c.stamps {
		s.Options = appendTimestamp(s.Options, h.stamp.val, h.stamp.ecr)
	}
	if c.sack {
		var blocks [8]span
		s.Options = appendSACK(s.Options, back.appendBlocks(blocks[:0]), back.isn)
	}
	back.ackDue, back.shut = false, s.Window == 0
	back.maxWindow = max(back.maxWindow, int64(s.Window)<<back.shift)
	return s
}

// window lets the sender add what the receiver can take beyond the output.
func (c *Conn) window(h *half) uint16 {
	free := h.edge - h.end
	if !c.opaque {
		free = min(free, h.room())
	}
	return uint16(min(max(0, h.next+free-h.acked)>>h.shift, math.MaxUint16))
}

// appendBlocks appends the SACK blocks for the sender: the editor's own, then
// the receiver's, narrowed to the edits that they cover whole.
func (h *half) appendBlocks(blocks []span) []span {
	blocks = h.early.appendBlocks(blocks)
	for _, b := range h.sacked {
		in := span{h.edits.ceil(output, b.start)[input], h.edits.floor(output, b.end)[input]}
		// A first block below the ACK reports a duplicate (RFC 2883).
		duplicate := len(blocks) == 0 && b.end <= h.una && b.start >= h.edits.base[output]
		if in.start < in.end && (duplicate || b.start > h.una && in.start > h.acked) {
			blocks = append(blocks, in)
		}
	}
	return blocks
}
