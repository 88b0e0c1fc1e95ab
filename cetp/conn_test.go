package cetp

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func pumped(t *testing.T, socket net.Conn) *conn {
	var wg sync.WaitGroup
	c := newConn(t.Context(), socket, socket)
	c.pump(&wg)
	t.Cleanup(wg.Wait)
	return c
}

func TestPingsKeepIdleConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		c := pumped(t, near)
		pumped(t, far)
		select {
		case m := <-c.inbox:
			t.Errorf("got %+v, %v", m, context.Cause(c.ctx))
		case <-time.After(10 * deadInterval):
		}
	})
}

func TestSilentPeerIsDead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		go func() { _, _ = io.Copy(io.Discard, far) }()
		start := time.Now()
		c := pumped(t, near)
		<-c.inbox
		if err := context.Cause(c.ctx); !errors.Is(err, errSilent) || time.Since(start) != deadInterval {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestFullQueueDropsConnection(t *testing.T) {
	near, _ := net.Pipe()
	c := pumped(t, near)
	m := Message{kind: kindClose, pairs: make([]tagPair, maxPairs)}
	for range 3 * maxQueued / maxBody { // the writer may take one queueful before it sticks
		c.send(m)
	}
	if err := context.Cause(c.ctx); !errors.Is(err, errQueueFull) {
		t.Errorf("got %v", err)
	}
}
