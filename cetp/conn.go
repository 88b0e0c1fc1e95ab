package cetp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"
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
	stream net.Conn       // TLS, over the socket
	dialed netip.AddrPort // the locator, if we made the connection
	key    tunnelKey      // the peer's; it tells one run of its process from the next
	proof  proof          // the peer's
	trust  *trust         // ours, when the connection was made

	made time.Time

	ctx  context.Context
	fail context.CancelCauseFunc // closes the socket; the first cause is kept

	inbox chan Message // closed once the connection has failed
	wake  chan struct{}
	mu    sync.Mutex
	queue []byte
}

// newConn returns a connection that ends, at the latest, when ctx does.
func newConn(ctx context.Context, socket, stream net.Conn) *conn {
	c := &conn{stream: stream, made: time.Now(), inbox: make(chan Message, 64), wake: make(chan struct{}, 1)}
	c.ctx, c.fail = context.WithCancelCause(ctx)
	// Closing the TLS stream instead could block, on its farewell to a dead peer.
	context.AfterFunc(c.ctx, func() { socket.Close() })
	return c
}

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

func (c *conn) read() (Message, error) {
	m, err := readMessage(c.stream)
	if errors.Is(err, io.EOF) {
		err = errHungUp
	}
	return m, err
}

func (c *conn) expect(want kind) (Message, error) {
	m, err := c.read()
	switch {
	case err != nil:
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
	if !c.dialed.IsValid() {
		quiet += time.Second // so that our pongs serve as our pings
	}
	ping := time.NewTicker(quiet)
	defer ping.Stop()
	for {
		select {
		case <-c.ctx.Done():
			return nil
		case <-ping.C:
			c.send(Message{kind: kindPing})
		case <-c.wake:
			ping.Reset(quiet)
			c.mu.Lock()
			batch := c.queue
			c.queue = nil
			c.mu.Unlock()
			if _, err := c.stream.Write(batch); err != nil {
				return err
			}
		}
	}
}

func (c *conn) readLoop() error {
	for {
		if err := c.stream.SetReadDeadline(time.Now().Add(deadInterval)); err != nil {
			return err
		}
		m, err := c.read()
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return errSilent
		case err != nil:
			return err
		case m.kind == kindPing:
			c.send(Message{kind: kindPong, request: m.request})
			continue
		case m.kind == kindPong:
			continue
		}
		select {
		case c.inbox <- m:
		case <-c.ctx.Done():
			return nil
		}
	}
}
