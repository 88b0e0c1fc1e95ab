package capture

import (
	"encoding/binary"
	"fmt"
	"time"
)

const (
	pcapMicro = 0xa1b2c3d4
	pcapNano  = 0xa1b23c4d

	pcapHeader = 24
	pcapRecord = 16

	// maxRecord is far above any frame, and keeps a damaged length from
	// claiming gigabytes.
	maxRecord = 16 << 20
)

// An order is a file's byte order. Its methods inline, as those of a
// binary.ByteOrder cannot.
type order struct{ big bool }

func (o order) uint16(b []byte) uint16 {
	if o.big {
		return be.Uint16(b)
	}
	return binary.LittleEndian.Uint16(b)
}

func (o order) uint32(b []byte) uint32 {
	if o.big {
		return be.Uint32(b)
	}
	return binary.LittleEndian.Uint32(b)
}

func (o order) uint64(b []byte) uint64 {
	if o.big {
		return be.Uint64(b)
	}
	return binary.LittleEndian.Uint64(b)
}

// orderOf finds the order in which b starts with magic.
func orderOf(b []byte, magic uint32) (order, bool) {
	o := order{big: be.Uint32(b) == magic}
	return o, o.uint32(b) == magic
}

// A pcap parses the classic format.
type pcap struct {
	order
	tick    time.Duration
	link    uint16
	started bool
}

func (p *pcap) next(in *input, f *Frame) error {
	if !p.started {
		h, err := in.peek(pcapHeader)
		if err != nil {
			return err
		}
		// The upper half of the field is about the frame check sequence.
		p.link, p.started = uint16(p.uint32(h[20:])), true
		in.discard(pcapHeader)
	}
	b, err := in.peek(pcapRecord)
	if err != nil {
		return err
	}
	size := p.uint32(b[8:])
	if size > maxRecord {
		return fmt.Errorf("a packet claims %d bytes", size)
	}
	if b, err = in.peek(pcapRecord + int(size)); err != nil {
		return err
	}
	in.discard(len(b))
	f.Time = time.Unix(int64(p.uint32(b)), int64(p.uint32(b[4:]))*int64(p.tick)).UTC()
	f.Link, f.Data, f.Length = p.link, b[pcapRecord:], int(p.uint32(b[12:]))
	return nil
}
