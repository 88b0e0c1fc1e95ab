// Package circuit makes a reliable stream out of datagrams, for the control connection
// of two sites that cannot reach each other by TCP.
//
// A circuit does not know how its segments travel. So it can begin through a relay, and
// go on by a direct path when the relay has gone. It authenticates nothing: whatever
// carries the segments must, and TLS runs on top.
package circuit

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"time"
)

// ErrUnwanted is what a caller reads if the callee refuses the circuit.
var ErrUnwanted = errors.New("the call is not wanted")

// Send puts a segment on its way without blocking. If again is set, an earlier one seems
// to have been lost, and every way is worth trying.
type Send func(segment []byte, again bool)

// A Conn is one end of a circuit. Nothing moves until [Conn.Run] is called.
type Conn struct {
	net.Conn          // the user's end of a pipe, which gives it deadlines
	far      net.Conn // ours

	id       uint32
	name     string // our own if we are the caller, and otherwise empty
	send     Send
	arrivals chan Segment

	ctx  context.Context
	fail context.CancelCauseFunc
}

// New returns an end of the circuit with that ID. The caller gives its name, and the callee none.
func New(id uint32, name string, send Send) *Conn {
	c := &Conn{id: id, name: name, send: send, arrivals: make(chan Segment, 2*window)}
	c.Conn, c.far = net.Pipe()
	c.ctx, c.fail = context.WithCancelCause(context.Background())
	return c
}

// Input takes a segment that has arrived, without blocking.
func (c *Conn) Input(s Segment) {
	s.data = bytes.Clone(s.data)
	select {
	case c.arrivals <- s:
	default: // it will be sent again
	}
}

// Fail ends the circuit. Reads and writes then return the cause.
func (c *Conn) Fail(cause error) { c.fail(cause) }

// Refuse ends a circuit that the callee does not want.
func (c *Conn) Refuse() {
	c.fail(ErrUnwanted)
	c.Close()
}

// Close ends the circuit. What has been written is sent, but not repeated.
func (c *Conn) Close() error {
	c.fail(net.ErrClosed)
	return c.Conn.Close()
}

func (c *Conn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	return n, c.explain(err)
}

func (c *Conn) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	return n, c.explain(err)
}

func (c *Conn) explain(err error) error {
	if err != nil && c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	return err
}

// Run moves segments until the circuit ends.
func (c *Conn) Run() {
	written, toRead := make(chan []byte), make(chan []byte)
	go c.collect(written)
	go c.deliver(toRead)
	var out outbox
	var in inbox
	byPeer := c.exchange(&out, &in, written, toRead)

	if byPeer {
		// Its last words may say why. The user's Close ends the wait.
		for _, data := range in.ready {
			toRead <- data
		}
	} else {
		c.far.Close()
	}
	close(toRead)
	for data := range written {
		if !byPeer {
			c.transmit(out.add(time.Now(), Segment{kind: kindData, data: data}), &in, true)
		}
	}
	switch {
	case byPeer:
	case errors.Is(context.Cause(c.ctx), ErrUnwanted):
		c.send(reset(c.id, Unwanted), true)
	default:
		c.send(reset(c.id, Closed), true)
	}
}

// exchange returns when the circuit ends, and reports whether the peer ended it.
func (c *Conn) exchange(out *outbox, in *inbox, written <-chan []byte, toRead chan<- []byte) (byPeer bool) {
	if c.name != "" {
		c.transmit(out.add(time.Now(), Segment{kind: kindOpen, data: []byte(c.name)}), in, false)
	}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		// A nil channel switches its case off.
		source, sink, overdue, next := written, toRead, timer.C, []byte(nil)
		if out.full() {
			source = nil
		}
		if len(in.ready) == 0 {
			sink = nil
		} else {
			next = in.ready[0]
		}
		timer.Reset(time.Until(out.due))
		if len(out.waiting) == 0 {
			overdue = nil
		}
		select {
		case <-c.ctx.Done():
			return false
		case data, ok := <-source:
			if !ok {
				return false
			}
			c.transmit(out.add(time.Now(), Segment{kind: kindData, data: data}), in, false)
		case sink <- next:
			in.ready = in.ready[1:]
		case <-overdue:
			out.repeat(time.Now(), func(s Segment) { c.transmit(s, in, true) })
		case s := <-c.arrivals:
			if s.kind == kindReset {
				c.fail(errorOf(Cause(s.data[0])))
				return true
			}
			out.acknowledge(time.Now(), s.ack)
			if len(s.data) > 0 {
				isNew := in.take(s)
				c.transmit(Segment{kind: kindData}, in, !isNew)
			}
		}
	}
}

func errorOf(why Cause) error {
	if why == Unwanted {
		return ErrUnwanted
	}
	return io.EOF
}

func (c *Conn) transmit(s Segment, in *inbox, again bool) {
	s.ID, s.ack = c.id, in.next
	c.send(s.marshal(), again)
}

// collect passes on what the user writes, a segment at a time.
func (c *Conn) collect(written chan<- []byte) {
	defer close(written)
	for buffer := make([]byte, maxData); ; {
		n, err := c.far.Read(buffer)
		if err != nil {
			return
		}
		if n > 0 {
			written <- bytes.Clone(buffer[:n])
		}
	}
}

// deliver gives the user what has arrived, and then the end.
func (c *Conn) deliver(toRead <-chan []byte) {
	defer c.far.Close()
	for data := range toRead {
		_, _ = c.far.Write(data) // it fails only when the circuit has ended
	}
}
