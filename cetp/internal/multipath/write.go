package multipath

import (
	"encoding/binary"
	"errors"
	"net"
	"unsafe"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// What the kernel will cut up from one datagram.
const (
	maxSegments  = 64
	maxAggregate = 1<<16 - 1 - 40 - 8
)

// A batch is the messages of one system call, and the memory for them.
type batch struct {
	messages []ipv6.Message
	control  []byte
	to       net.UDPAddr
	ip       [16]byte
}

// write sends packets one way. A run of one size goes to the kernel as one datagram.
func (s *Socket) write(packets [][]byte, w Way) error {
	o := s.open.Load()
	if o == nil {
		return net.ErrClosed
	}
	b := s.batches.Get().(*batch)
	defer s.batches.Put(b)
	join := !s.noSegments.Load()
	for len(packets) > 0 {
		b.fill(packets, w, join)
		n, err := o.batch.WriteBatch(b.messages, 0)
		for _, m := range b.messages[:max(n, 0)] {
			packets = packets[len(m.Buffers):]
		}
		if err == nil {
			continue
		}
		if len(b.messages[0].Buffers) == 1 {
			return err
		}
		// Singly, they can still be fragmented for a narrow path.
		if join = false; errors.Is(err, unix.EIO) {
			s.noSegments.Store(true)
		}
	}
	return nil
}

func (b *batch) fill(packets [][]byte, w Way, join bool) {
	b.ip = w.To.Addr().As16()
	b.to = net.UDPAddr{IP: b.ip[:], Port: int(w.To.Port()), Zone: w.To.Addr().Zone()}
	b.messages, b.control = b.messages[:0], b.control[:0]
	for len(packets) > 0 {
		n := 1
		if join {
			n = run(packets)
		}
		start := len(b.control)
		if w.From.Is4() {
			b.control = appendControl(b.control, unix.SOL_IP, unix.IP_PKTINFO, unix.Inet4Pktinfo{Spec_dst: w.From.As4()})
		} else {
			b.control = appendControl(b.control, unix.SOL_IPV6, unix.IPV6_PKTINFO, unix.Inet6Pktinfo{Addr: w.From.As16()})
		}
		if n > 1 {
			b.control = appendControl(b.control, unix.SOL_UDP, unix.UDP_SEGMENT, uint16(len(packets[0])))
		}
		b.messages = append(b.messages, ipv6.Message{Buffers: packets[:n], OOB: b.control[start:], Addr: &b.to})
		packets = packets[n:]
	}
}

// run returns how many packets can go as one datagram. Only the last may be shorter.
func run(packets [][]byte) int {
	size := len(packets[0])
	n := 1
	for n < min(len(packets), maxSegments, maxAggregate/size) && len(packets[n]) <= size && len(packets[n-1]) == size {
		n++
	}
	return n
}

func appendControl[T unix.Inet4Pktinfo | unix.Inet6Pktinfo | uint16](b []byte, level, kind int32, value T) []byte {
	size := int(unsafe.Sizeof(value))
	header := unix.Cmsghdr{Level: level, Type: kind}
	header.SetLen(unix.CmsgLen(size))
	start := len(b)
	b = append(b, make([]byte, unix.CmsgSpace(size))...)
	*(*unix.Cmsghdr)(unsafe.Pointer(&b[start])) = header
	*(*T)(unsafe.Pointer(&b[start+unix.CmsgLen(0)])) = value
	return b
}

var native = binary.NativeEndian
