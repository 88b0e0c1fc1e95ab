package cetp

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

type counted struct {
	net.Conn
	writes *atomic.Int64
}

func (c counted) Write(b []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(b)
}

func pumped(t *testing.T, socket net.Conn, dialed netip.AddrPort) *conn {
	var wg sync.WaitGroup
	c := newConn(t.Context(), socket, socket)
	c.dialed = dialed
	c.pump(&wg)
	t.Cleanup(wg.Wait)
	return c
}

func TestPingsKeepIdleConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		var writes atomic.Int64
		c := pumped(t, counted{near, &writes}, netip.MustParseAddrPort("192.0.2.1:7410"))
		pumped(t, counted{far, &writes}, netip.AddrPort{})
		select {
		case m := <-c.inbox:
			t.Errorf("got %+v, %v", m, context.Cause(c.ctx))
		case <-time.After(30*pingInterval + time.Millisecond):
		}
		if n := writes.Load(); n != 60 {
			t.Errorf("%d messages, want a ping and a pong in each interval", n)
		}
	})
}

func TestSilentPeerIsDead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		go func() { _, _ = io.Copy(io.Discard, far) }()
		start := time.Now()
		c := pumped(t, near, netip.AddrPort{})
		<-c.inbox
		if err := context.Cause(c.ctx); !errors.Is(err, errSilent) || time.Since(start) != deadInterval {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestFullQueueDropsConnection(t *testing.T) {
	near, _ := net.Pipe()
	c := pumped(t, near, netip.AddrPort{})
	m := Message{kind: kindClose, pairs: make([]tagPair, maxPairs)}
	for range 3 * maxQueued / maxBody { // the writer may take one queueful before it sticks
		c.send(m)
	}
	if err := context.Cause(c.ctx); !errors.Is(err, errQueueFull) {
		t.Errorf("got %v", err)
	}
}
