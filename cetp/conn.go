package cetp

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"customeredge/cetp/internal/multipath"
)

const (
	pingInterval = 5 * time.Second
	deadInterval = 3 * pingInterval
	maxQueued    = 4 << 20 // bytes; several times a full table's list and requests
)

var (
	errSilent    = fmt.Errorf("nothing heard for %v", deadInterval)
	errQueueFull = errors.New("send queue is full")
	errHungUp    = errors.New("the peer closed the connection")
)

// A conn is a control connection. It is set up in lockstep, with write and expect.
// After that, pump moves messages from send to the socket, and from there to inbox.
type conn struct {
	stream  net.Conn           // TLS, over the socket
	dialed  netip.AddrPort     // the locator, if we made the connection
	circuit *multipath.Circuit // in place of a socket, if it is through a relay
	key     tunnelKey          // the peer's; it tells one run of its process from the next
	proof   proof              // the peer's
	trust   *trust             // ours, when the connection was made

	made     time.Time
	extended bool            // the peer has featureExtended
	paths    *multipath.Peer // gets the packets that it carries; nil if it carries none

	ctx  context.Context
	fail context.CancelCauseFunc // closes the socket; the first cause is kept

	inbox   chan Message // closed once the connection has failed
	wake    chan struct{}
	mu      sync.Mutex
	queue   []byte
	carried carried
}

// newConn returns a connection that ends, at the latest, when ctx does.
func newConn(ctx context.Context, socket, stream net.Conn) *conn {
	c := &conn{stream: stream, made: time.Now(), inbox: make(chan Message, 64), wake: make(chan struct{}, 1)}
	c.circuit, _ = socket.(*multipath.Circuit)
	c.ctx, c.fail = context.WithCancelCause(ctx)
	// Closing the TLS stream instead could block, on its farewell to a dead peer.
	context.AfterFunc(c.ctx, func() { socket.Close() })
	return c
}

// outbound reports whether we made the connection.
func (c *conn) outbound() bool { return c.dialed.IsValid() || c.circuit != nil && c.circuit.Outbound }

// where names the far end, for an operator.
func (c *conn) where() string {
	if c.circuit != nil {
		return "through " + cmp.Or(c.circuit.Via, "the tunnel's path")
	}
	return cmp.Or(c.dialed, c.remote()).String()
}

// local and remote are zero for a circuit.
func (c *conn) local() netip.Addr      { return unmapped(c.stream.LocalAddr()).Addr() }
func (c *conn) remote() netip.AddrPort { return unmapped(c.stream.RemoteAddr()) }

func unmapped(tcp net.Addr) netip.AddrPort {
	a := tcp.(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port())
}

func (c *conn) write(m Message) error {
	_, err := c.stream.Write(m.appendTo(nil))
	return err
}

// explainRead puts the usual ends of a connection in an operator's words.
func explainRead(err error) error {
	if errors.Is(err, io.EOF) {
		return errHungUp
	}
	return err
}

func (c *conn) expect(want kind) (Message, error) {
	m, err := readMessage(c.stream)
	switch {
	case err != nil:
		err = explainRead(err)
	case m.fault != "":
		err = errors.New(m.fault)
	case m.kind != want:
		err = fmt.Errorf("got message type %d, not %d", m.kind, want)
	}
	return m, err
}

// send queues m without blocking. If there is no room it fails the connection,
// since the Tables recover from a lost connection but not from a lost message.
func (c *conn) send(m Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.queue) >= maxQueued {
		c.fail(errQueueFull)
		return
	}
	c.queue = m.appendTo(c.queue)
	signal(c.wake)
}

// signal wakes the reader of a channel that has room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (c *conn) pump(wg *sync.WaitGroup) {
	wg.Go(func() { c.fail(c.writeLoop()) })
	wg.Go(func() {
		c.fail(c.readLoop())
		close(c.inbox)
	})
}

func (c *conn) writeLoop() error {
	if err := c.stream.SetWriteDeadline(time.Time{}); err != nil {
		return err
	}
	quiet := pingInterval
	if !c.outbound() {
		quiet += time.Second // so that our pongs serve as our pings
	}
	ping := time.NewTicker(quiet)
	defer ping.Stop()
	var packets []byte // two buffers take turns
	for {
		select {
		case <-c.ctx.Done():
			return nil
		case <-ping.C:
			c.send(Message{kind: kindPing})
		case <-c.wake:
			c.mu.Lock()
			messages := c.queue
			c.queue = nil
			packets, c.carried.queue = c.carried.queue, packets[:0]
			c.mu.Unlock()
			if len(messages) > 0 { // packets need not be answered
				ping.Reset(quiet)
			}
			for _, batch := range [...][]byte{messages, packets} {
				if len(batch) == 0 {
					continue
				}
				if _, err := c.stream.Write(batch); err != nil {
					return err
				}
			}
		}
	}
}

func (c *conn) readLoop() error {
	for r := bufio.NewReader(c.stream); ; {
		if err := c.stream.SetReadDeadline(time.Now().Add(deadInterval)); err != nil {
			return err
		}
		var m Message
		wasPacket, err := c.readPacket(r)
		if err == nil && !wasPacket {
			m, err = readMessage(r)
		}
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return errSilent
		case err != nil:
			return explainRead(err)
		case m.kind == kindPing:
			c.send(Message{kind: kindPong, request: m.request})
			continue
		case m.kind == kindPong, wasPacket:
			continue
		}
		select {
		case c.inbox <- m:
		case <-c.ctx.Done():
			return nil
		}
	}
}
