package capture

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"time"
)

const (
	blockSection   = 0x0a0d0d0a
	blockInterface = 1
	blockOldPacket = 2
	blockSimple    = 3
	blockPacket    = 6

	sectionMagic = 0x1a2b3c4d
	blockFraming = 12 // the type, and the length at each end

	optionResolution = 9
	optionOffset     = 14

	maxInterfaces = 1 << 16 // in a section
)

var errShortBlock = errors.New("a block is too short for its contents")

// A pcapng parses the block format.
type pcapng struct {
	order
	interfaces []ngInterface // of the current section
	last       time.Time     // stands in where a block has no time
}

type ngInterface struct {
	link      uint16
	perSecond uint64
	offset    int64 // in seconds
}

func (p *pcapng) next(in *input, f *Frame) error {
	for {
		kind, body, err := p.block(in)
		if err != nil {
			return err
		}
		switch kind {
		case blockSection:
			p.interfaces = p.interfaces[:0]
		case blockInterface:
			if err := p.describe(body); err != nil {
				return err
			}
		case blockPacket, blockOldPacket:
			return p.packet(kind, body, f)
		case blockSimple:
			return p.simple(body, f)
		}
	}
}

func (p *pcapng) block(in *input) (kind uint32, body []byte, err error) {
	b, err := in.peek(blockFraming)
	if err != nil {
		return 0, nil, err
	}
	if kind = p.uint32(b); kind == blockSection {
		var ok bool
		if p.order, ok = orderOf(b[8:], sectionMagic); !ok {
			return 0, nil, errors.New("a section has no byte order")
		}
	}
	size := p.uint32(b[4:])
	if size < blockFraming || size > maxRecord {
		return 0, nil, fmt.Errorf("a block claims %d bytes", size)
	}
	if b, err = in.peek(int(size)); err != nil {
		return 0, nil, err
	}
	if p.uint32(b[size-4:]) != size {
		return 0, nil, errors.New("a block's two lengths differ")
	}
	in.discard(len(b))
	return kind, b[8 : size-4], nil
}

func (p *pcapng) describe(b []byte) error {
	if len(b) < 8 {
		return errShortBlock
	}
	if len(p.interfaces) == maxInterfaces {
		return fmt.Errorf("a section has over %d interfaces", maxInterfaces)
	}
	i := ngInterface{link: p.uint16(b), perSecond: 1e6}
	for b = b[8:]; len(b) >= 4; {
		code, size := p.uint16(b), int(p.uint16(b[2:]))
		if 4+size > len(b) {
			return errShortBlock
		}
		switch {
		case code == optionResolution && size == 1:
			if i.perSecond = ticksPerSecond(b[4]); i.perSecond == 0 {
				return fmt.Errorf("an interface has the time resolution %#x", b[4])
			}
		case code == optionOffset && size == 8:
			i.offset = int64(p.uint64(b[4:]))
		}
		b = b[min(4+(size+3)&^3, len(b)):]
	}
	p.interfaces = append(p.interfaces, i)
	return nil
}

// ticksPerSecond is zero for a resolution too fine for 64 bits.
func ticksPerSecond(resolution byte) uint64 {
	switch {
	case resolution&0x80 != 0:
		return 1 << (resolution & 0x7f)
	case resolution > 19:
		return 0
	}
	return uint64(math.Pow10(int(resolution)))
}

func (p *pcapng) packet(kind uint32, b []byte, f *Frame) error {
	const header = 20
	if len(b) < header || p.uint32(b[12:]) > uint32(len(b)-header) {
		return errShortBlock
	}
	id := p.uint32(b)
	if kind == blockOldPacket {
		id = uint32(p.uint16(b))
	}
	if id >= uint32(len(p.interfaces)) {
		return fmt.Errorf("a packet is from interface %d, which is not described", id)
	}
	i := &p.interfaces[id]
	ticks := uint64(p.uint32(b[4:]))<<32 | uint64(p.uint32(b[8:]))
	hi, lo := bits.Mul64(ticks%i.perSecond, 1e9)
	nanos, _ := bits.Div64(hi, lo, i.perSecond)
	seconds := int64(ticks/i.perSecond) + i.offset
	if seconds < 0 || seconds > math.MaxUint32 {
		return errors.New("a packet's time is not between 1970 and 2106")
	}
	p.last = time.Unix(seconds, int64(nanos)).UTC()
	f.Time, f.Link, f.Data, f.Length = p.last, i.link, b[header:][:p.uint32(b[12:])], int(p.uint32(b[16:]))
	return nil
}

func (p *pcapng) simple(b []byte, f *Frame) error {
	if len(b) < 4 {
		return errShortBlock
	}
	if len(p.interfaces) == 0 {
		return errors.New("a packet comes before any interface")
	}
	length := p.uint32(b)
	f.Time, f.Link, f.Data, f.Length = p.last, p.interfaces[0].link, b[4:][:min(length, uint32(len(b)-4))], int(length)
	return nil
}
