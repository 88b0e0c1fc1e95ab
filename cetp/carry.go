package cetp

import (
	"bufio"
	"errors"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"customeredge/internal/linux/sockopt"
)

// Where UDP does not pass, the control connection carries the tunnel's packets too, each
// as a message with no items. Other messages go ahead of those that are waiting.

const (
	maxCarried = 1 << 20 // bytes
	// Once a packet has waited this long, new ones are dropped unless they are short. That
	// slows transfers down, and spares calls and probes.
	carryDelay = 100 * time.Millisecond
	shortSize  = 512
	// maxUnsent keeps the backlog with us, and not in the kernel, where nothing can pass it.
	maxUnsent = 32 << 10

	// A narrow hop that sends no ICMP would stall TLS itself, so segments are kept to what
	// nearly every path takes: 1,200 bytes with IPv6 and TCP. After a stall they are less.
	usualSegment = 1140
	leastSegment = 536
)

// socketControl prepares a socket for control connections.
func socketControl(mark uint32, segment int) func(string, string, syscall.RawConn) error {
	setMark := sockopt.Control("", mark)
	return func(network, address string, raw syscall.RawConn) error {
		return errors.Join(setMark(network, address, raw), raw.Control(func(fd uintptr) {
			// It works without them.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG, segment)
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent)
		}))
	}
}

// carried is the packets that wait for a connection.
type carried struct {
	queue []byte
	since time.Time // when the first came
}

// Carry implements [multipath.Stream].
func (c *conn) Carry(packets [][]byte) (dropped int) {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	q := &c.carried
	if len(q.queue) == 0 {
		q.since = now
	}
	for _, p := range packets {
		if len(q.queue) >= maxCarried || len(p) > maxBody || len(p) > shortSize && now.Sub(q.since) > carryDelay {
			dropped++
			continue
		}
		q.queue = be.AppendUint16(append(q.queue, byte(kindPacket)|required), uint16(len(p)))
		q.queue = append(be.AppendUint32(q.queue, 0), p...)
	}
	signal(c.wake)
	return dropped
}

// readPacket reads the next message if that is a packet, and reports whether it was.
func (c *conn) readPacket(r *bufio.Reader) (bool, error) {
	header, err := r.Peek(headerLen)
	if err != nil || kind(header[0]&^required) != kindPacket || c.paths == nil {
		return false, err
	}
	size := int(be.Uint16(header[1:]))
	if size > maxBody {
		return false, errOversized
	}
	_, _ = r.Discard(headerLen) // Peek has buffered it
	return true, c.paths.Receive(c.ctx, r, size)
}
