package soak

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"customeredge/testenv/internal/testbed"
)

const (
	echoPort = 8000
	echoSize = 4 << 10
)

// serveEcho runs until the bed is closed.
func serveEcho(h *testbed.Host) error {
	l, err := h.Listen(fmt.Sprint(":", echoPort))
	if err != nil {
		return err
	}
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			go func() {
				defer c.Close()
				_, _ = io.Copy(c, c) // the client reports a failure
			}()
		}
	}()
	return nil
}

// A held connection is opened once, and has to outlast every fault.
type held struct {
	net.Conn
	awaited []byte // what was sent and has not come back
}

// echo sends a block there and back. After a timeout, the next call waits for the rest of the same block.
func (h *held) echo(ctx context.Context) error {
	deadline, _ := ctx.Deadline()
	err := h.SetDeadline(deadline)
	if err == nil && len(h.awaited) == 0 {
		h.awaited = make([]byte, echoSize)
		rand.Read(h.awaited)
		_, err = h.Write(h.awaited)
	}
	if err == nil {
		got := make([]byte, len(h.awaited))
		var n int
		n, err = io.ReadFull(h, got)
		if !bytes.HasPrefix(h.awaited, got[:n]) {
			return fmt.Errorf("%w: the echo differs", errCorrupt)
		}
		h.awaited = h.awaited[n:]
	}
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("%w: the connection is lost: %w", errCorrupt, err)
	}
	return err
}
