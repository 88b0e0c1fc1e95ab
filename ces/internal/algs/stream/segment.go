package stream

import (
	"encoding/binary"
	"iter"

	"customeredge/internal/packet"
)

// length is the sequence space that the payload and FIN take.
func length(s packet.Segment) int64 { return int64(len(s.Payload)) + int64(s.Flags&packet.FIN) }

// position converts a sequence number to the stream position closest to near.
func position(seq, isn uint32, near int64) int64 {
	return near + int64(int32(seq-sequence(near, isn)))
}

func sequence(pos int64, isn uint32) uint32 { return isn + 1 + uint32(pos) }

// A span is the positions from start up to, but without, end.
type span struct{ start, end int64 }

const (
	optEnd       = 0
	optNop       = 1
	optMSS       = 2
	optScale     = 3
	optSACKOK    = 4
	optSACK      = 5
	optTimestamp = 8

	timestampLen = 12 // with its padding
	maxOptions   = 40
	defaultMSS   = 536
	minMSS       = maxOptions + 8 // leaves room for data beside any options
	maxShift     = 14
)

// options are the TCP options that survive editing. Others are removed: Fast
// Open and Multipath TCP, for two, would carry data past the Handler.
type options struct {
	mss      uint16 // zero if absent
	shift    uint8
	scales   bool
	sackOK   bool
	stamped  bool
	val, ecr uint32
	sack     []byte // as on the wire
}

func parseOptions(b []byte) (options, error) {
	var o options
	if len(b) > maxOptions {
		return o, errOptions
	}
	for len(b) > 0 && b[0] != optEnd {
		if b[0] == optNop {
			b = b[1:]
			continue
		}
		if len(b) < 2 || b[1] < 2 || int(b[1]) > len(b) {
			return o, errOptions
		}
		switch kind, v := b[0], b[2:b[1]]; {
		case kind == optMSS && len(v) == 2:
			o.mss = binary.BigEndian.Uint16(v)
		case kind == optScale && len(v) == 1:
			o.scales, o.shift = true, min(v[0], maxShift)
		case kind == optSACKOK && len(v) == 0:
			o.sackOK = true
		case kind == optSACK && len(v)%8 == 0:
			o.sack = v
		case kind == optTimestamp && len(v) == 8:
			o.stamped, o.val, o.ecr = true, binary.BigEndian.Uint32(v), binary.BigEndian.Uint32(v[4:])
		}
		b = b[b[1]:]
	}
	return o, nil
}

// blocks yields the edges of each SACK block.
func (o options) blocks() iter.Seq2[uint32, uint32] {
	return func(yield func(left, right uint32) bool) {
		for b := o.sack; len(b) > 0; b = b[8:] {
			if !yield(binary.BigEndian.Uint32(b), binary.BigEndian.Uint32(b[4:])) {
				return
			}
		}
	}
}

// appendSYN appends the options that belong on a SYN.
func (o options) appendSYN(b []byte) []byte {
	if o.mss != 0 {
		b = binary.BigEndian.AppendUint16(append(b, optMSS, 4), o.mss)
	}
	if o.sackOK {
		b = append(b, optNop, optNop, optSACKOK, 2)
	}
	if o.stamped {
		b = appendTimestamp(b, o.val, o.ecr)
	}
	if o.scales {
		b = append(b, optNop, optScale, 3, o.shift)
	}
	return b
}

func appendTimestamp(b []byte, val, ecr uint32) []byte {
	b = append(b, optNop, optNop, optTimestamp, 10)
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, val), ecr)
}

// appendSACK appends as many of the blocks as fit.
func appendSACK(b []byte, blocks []span, isn uint32) []byte {
	blocks = blocks[:min(len(blocks), (maxOptions-len(b)-4)/8)]
	if len(blocks) == 0 {
		return b
	}
	b = append(b, optNop, optNop, optSACK, byte(2+8*len(blocks)))
	for _, s := range blocks {
		b = binary.BigEndian.AppendUint32(b, sequence(s.start, isn))
		b = binary.BigEndian.AppendUint32(b, sequence(s.end, isn))
	}
	return b
}

// A timestamp is what goes on the segments sent in one end's name. It is never
// older than any which that end has sent, so the other's PAWS check passes.
type timestamp struct{ val, ecr uint32 }

func (t *timestamp) update(o options) {
	if o.stamped && int32(o.val-t.val) >= 0 {
		*t = timestamp{o.val, o.ecr}
	}
}
