package fastpath

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/cilium/ebpf/ringbuf"

	"customeredge/internal/packet"
)

// Summaries reads what the programs say of the packets of metered flows. It may be
// used while the Cache is, by one goroutine.
type Summaries struct {
	ring   *ringbuf.Reader
	record ringbuf.Record
	boot   time.Time
}

// Summaries opens the cache's ring buffer.
func (c *Cache) Summaries() (*Summaries, error) {
	ring, err := ringbuf.NewReader(c.objects.CesSummaries)
	if err != nil {
		return nil, fmt.Errorf("opening the ring buffer: %w", err)
	}
	ring.SetDeadline(c.boot) // in the past, so that no read waits
	return &Summaries{ring: ring, boot: c.boot}, nil
}

// Close unmaps the ring.
func (s *Summaries) Close() error { return s.ring.Close() }

// Drain gives take the summaries that are waiting now, oldest first. It must not
// keep their bytes.
func (s *Summaries) Drain(take func(packet.Summary)) error {
	const recordHeader, alignment = 8, 8
	for left := s.ring.AvailableBytes(); left > 0; {
		if err := s.ring.ReadInto(&s.record); errors.Is(err, os.ErrDeadlineExceeded) {
			continue // left over from the last time that the ring ran empty
		} else if err != nil {
			return fmt.Errorf("reading the ring buffer: %w", err)
		}
		b := s.record.RawSample
		left -= recordHeader + (len(b)+alignment-1)&^(alignment-1)
		take(s.decode(b))
	}
	return nil
}

// decode reads a struct summary.
func (s *Summaries) decode(b []byte) packet.Summary {
	order := binary.NativeEndian
	from := bpfTuple{
		LinkProto: order.Uint32(b[8:]), Src: [4]byte(b[12:]), Dst: [4]byte(b[16:]),
		SrcPort: [2]byte(b[20:]), DstPort: [2]byte(b[22:]),
	}
	return packet.Summary{
		At: s.boot.Add(time.Duration(order.Uint64(b))), From: from.tuple(),
		Missed: int(order.Uint32(b[24:])), Size: int(order.Uint32(b[28:])), Head: b[32:],
	}
}
