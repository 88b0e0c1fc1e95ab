// Package capture reads frames from capture files and interfaces, and finds
// the UDP datagrams and TCP segments in them.
package capture

import (
	"encoding/binary"
	"errors"
	"time"
)

var be = binary.BigEndian

// A Frame is one packet as it was captured.
type Frame struct {
	File   string // or the interface
	Number int64  // within File, from 1
	Time   time.Time
	Link   uint16 // a pcap LINKTYPE
	Data   []byte
	Length int // on the wire; more than len(Data) under a short snap length
}

// A Source yields frames in the order of their capture.
type Source interface {
	// Next fills in f, whose data is valid until the next call. The caller may
	// go on after ErrIdle or a Warning. The end is io.EOF.
	Next(f *Frame) error
	// Progress is the bytes read so far, and their total or else zero.
	Progress() (read, total int64)
	Close() error
}

// ErrIdle says that the next call may block, so the caller should pass on what
// it holds. A live source also sets the frame's time.
var ErrIdle = errors.New("no frame is ready")

// A Warning says that some frames are missing.
type Warning string

func (w Warning) Error() string { return string(w) }
