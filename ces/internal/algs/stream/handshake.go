package stream

import (
	"time"

	"customeredge/internal/packet"
)

// opening is what the handshake settles for one direction.
type opening struct {
	opened    bool // the sender's SYN was seen
	confirmed bool // and the receiver has acknowledged it

	// The first sequence number as the sender and the receiver know it. They
	// differ only if a server answered one SYN in two ways, as with SYN cookies.
	isn, outISN uint32

	offer options // of the sender's SYN
	mss   int64   // the receiver's
	shift uint8   // the receiver's window scale
}

// handleSYN forwards a SYN bare. Its sender repeats any data once the
// connection is open. ECN is not offered, since the marks would not survive.
func (c *Conn) handleSYN(now time.Time, h *half, s packet.Segment, o options) error {
	back := c.reverse(h)
	answer := s.Has(packet.ACK)
	switch {
	case answer && (!back.opened || s.Ack != sequence(0, back.outISN)):
		return errHandshake
	case h.opened && s.Seq == h.isn:
		h.stamp.update(o)
	case h.confirmed && back.confirmed || h.next > 0 || h.fin:
		c.sendAck(h) // A sender that has restarted resets the old connection.
		return errHandshake
	case h.opened && answer:
		h.isn, h.stamp = s.Seq, timestamp{o.val, o.ecr}
	default:
		if h.opened { // a new attempt from the same port
			c.Close()
			*c = *New(c.cfg)
		}
		c.open(h, s, o)
	}

	if !h.confirmed {
		h.timedAt = now
	}
	out := packet.Segment{Seq: h.outISN, Flags: s.Flags & (packet.SYN | packet.ACK), Window: s.Window}
	if answer {
		out.Ack = sequence(0, back.isn)
		back.confirmed = true
		back.measure(now)
	}
	out.Options = o.appendSYN(c.options[:0])
	c.cfg.Send(h.from.Other(), out)
	return nil
}

// open records the first SYN of one direction.
func (c *Conn) open(h *half, s packet.Segment, o options) {
	back := c.reverse(h)
	o.sack = nil // It points into the caller's packet.
	h.opened, h.isn, h.outISN, h.offer = true, s.Seq, s.Seq, o
	h.stamp = timestamp{o.val, o.ecr}

	back.edge, back.maxWindow = int64(s.Window), int64(s.Window)
	back.mss = defaultMSS
	if o.mss != 0 {
		back.mss = max(int64(o.mss), minMSS)
	}
	c.sack = o.sackOK && back.offer.sackOK
	c.stamps = o.stamped && back.offer.stamped
	if o.scales && back.offer.scales {
		h.shift, back.shift = back.offer.shift, o.shift
	}
}

// handleUnopened passes what may come between the two SYNs: a refusal, or the
// ACK and reset that clear away an earlier connection.
func (c *Conn) handleUnopened(h *half, s packet.Segment) error {
	back := c.reverse(h)
	switch {
	case !h.opened && !back.opened, !s.Has(packet.RST) && length(s) > 0:
		return errHandshake
	case !h.opened && s.Has(packet.RST) && (!s.Has(packet.ACK) || s.Ack != sequence(0, back.isn)):
		return errReset
	}
	c.cfg.Send(h.from.Other(), packet.Segment{Seq: s.Seq, Ack: s.Ack, Flags: s.Flags & (packet.RST | packet.ACK), Window: s.Window})
	return nil
}

// handleRST follows RFC 5961: a reset counts only at an exact position, and
// one nearby draws an ACK, which its true sender answers with an exact one.
func (c *Conn) handleRST(h *half, s packet.Segment) error {
	pos := position(s.Seq, h.isn, h.acked)
	if pos == h.acked || pos == h.next+max(0, h.sent-h.end) || h.fin && (pos == h.next || pos == h.next+1) {
		c.sendRST(h)
		c.Close()
		return nil
	}
	if pos > h.acked && pos <= h.acked+h.maxWindow {
		c.sendAck(h)
	}
	return errReset
}

// sendRST resets the receiver, both where it will be if all that is in flight
// arrives and where it last said it was.
func (c *Conn) sendRST(h *half) {
	back := c.reverse(h)
	s := packet.Segment{Seq: sequence(h.sent, h.outISN), Ack: sequence(back.acked, back.isn), Flags: packet.RST | packet.ACK}
	c.cfg.Send(h.from.Other(), s)
	if h.una != h.sent {
		s.Seq = sequence(h.una, h.outISN)
		c.cfg.Send(h.from.Other(), s)
	}
}

// refuse answers as a closed socket does, for an end that missed the reset.
func (c *Conn) refuse(h *half, s packet.Segment) error {
	switch {
	case s.Has(packet.RST):
	case s.Has(packet.ACK):
		c.cfg.Send(h.from, packet.Segment{Seq: s.Ack, Flags: packet.RST})
	case s.Has(packet.SYN) && s.Seq == h.isn:
		c.cfg.Send(h.from, packet.Segment{Ack: s.Seq + 1, Flags: packet.RST | packet.ACK})
	}
	return errClosed
}
