package capture

import (
	"errors"
	"io"
)

const bufferSize = 256 << 10

// An input lets a parser look at whole records in place. Unlike a
// bufio.Reader, it grows, and gives notice before it blocks.
type input struct {
	r        io.Reader
	buf      []byte
	unread   []byte // the end of what was read into buf
	notified bool
	err      error
}

// peek returns the next n bytes. The error is io.EOF only between records.
func (in *input) peek(n int) ([]byte, error) {
	if len(in.unread) < n {
		if err := in.fill(n); err != nil {
			return nil, err
		}
	}
	return in.unread[:n], nil
}

func (in *input) discard(n int) { in.unread = in.unread[n:] }

func (in *input) fill(n int) error {
	if in.notified = !in.notified; in.notified {
		return ErrIdle
	}
	if len(in.buf) < n {
		in.buf = make([]byte, max(n, bufferSize))
	}
	have := copy(in.buf, in.unread)
	for have < n && in.err == nil {
		var got int
		got, in.err = in.r.Read(in.buf[have:])
		have += got
	}
	in.unread = in.buf[:have]
	switch {
	case have >= n:
		return nil
	case have > 0 && errors.Is(in.err, io.EOF):
		return io.ErrUnexpectedEOF
	}
	return in.err
}

// await is peek for callers that have nothing to pass on.
func (in *input) await(n int) ([]byte, error) {
	for {
		if b, err := in.peek(n); !errors.Is(err, ErrIdle) {
			return b, err
		}
	}
}
