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

	room   []byte // for frames
	frames [][]byte
}

// A manner is what is unusual about the sending of some packets.
type manner struct {
	ttl   uint8
	whole bool // they may not be fragmented
	noECN bool
}

// write sends packets one way. A run of one size and class goes to the kernel as one datagram.
func (s *Socket) write(packets [][]byte, w Way, m manner) error {
	o := s.open.Load()
	if o == nil {
		return net.ErrClosed
	}
	if m.whole && w.To.Addr().Is4() {
		// IPv4 has this only for a whole socket. Payload waits meanwhile, as it may be too
		// long for a path that is still being searched.
		s.wholeMu.Lock()
		defer s.wholeMu.Unlock()
		if err := o.discoverMTU(unix.IP_PMTUDISC_PROBE); err != nil {
			return err
		}
		defer func() { _ = o.discoverMTU(unix.IP_PMTUDISC_DONT) }() // it fails only if the socket is closed
	} else {
		s.wholeMu.RLock()
		defer s.wholeMu.RUnlock()
	}
	b := s.batches.Get().(*batch)
	defer s.batches.Put(b)
	join := !s.noSegments.Load()
	for len(packets) > 0 {
		b.fill(packets, w, m, join)
		n, err := o.batch.WriteBatch(b.messages, 0)
		for _, sent := range b.messages[:max(n, 0)] {
			packets = packets[len(sent.Buffers):]
		}
		if err == nil {
			continue
		}
		if len(b.messages[0].Buffers) == 1 {
			return err
		}
		// Singly, they can still be fragmented for a narrow path.
		join = false
		if errors.Is(err, unix.EIO) {
			s.noSegments.Store(true)
		}
	}
	return nil
}

func (o *openSocket) discoverMTU(mode int) error {
	raw, err := o.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_MTU_DISCOVER, mode) })
}

func (b *batch) fill(packets [][]byte, w Way, m manner, join bool) {
	b.ip = w.To.Addr().As16()
	b.to = net.UDPAddr{IP: b.ip[:], Port: int(w.To.Port()), Zone: w.To.Addr().Zone()}
	b.messages, b.control = b.messages[:0], b.control[:0]
	for len(packets) > 0 {
		n := 1
		if join {
			n = run(packets)
		}
		start := len(b.control)
		b.describe(w, m, classOf(packets[0]))
		if n > 1 {
			b.control = appendControl(b.control, unix.SOL_UDP, unix.UDP_SEGMENT, uint16(len(packets[0])))
		}
		b.messages = append(b.messages, ipv6.Message{Buffers: packets[:n], OOB: b.control[start:], Addr: &b.to})
		packets = packets[n:]
	}
}

// describe appends the control messages for a datagram's IP header.
func (b *batch) describe(w Way, m manner, c class) {
	if m.noECN {
		c &^= ecnBits
	}
	level, classOption, ttlOption := int32(unix.SOL_IP), int32(unix.IP_TOS), int32(unix.IP_TTL)
	if w.From.Is4() {
		b.control = appendControl(b.control, level, unix.IP_PKTINFO, unix.Inet4Pktinfo{Spec_dst: w.From.As4()})
	} else {
		level, classOption, ttlOption = unix.SOL_IPV6, unix.IPV6_TCLASS, unix.IPV6_HOPLIMIT
		b.control = appendControl(b.control, level, unix.IPV6_PKTINFO, unix.Inet6Pktinfo{Addr: w.From.As16()})
		if m.whole {
			b.control = appendControl(b.control, level, unix.IPV6_DONTFRAG, int32(1))
		}
	}
	if c != 0 {
		b.control = appendControl(b.control, level, classOption, int32(c))
	}
	if m.ttl != 0 {
		b.control = appendControl(b.control, level, ttlOption, int32(m.ttl))
	}
}

// run returns how many packets can go as one datagram. Only the last may be shorter.
func run(packets [][]byte) int {
	size, c := len(packets[0]), classOf(packets[0])
	n := 1
	for n < min(len(packets), maxSegments, maxAggregate/size) && len(packets[n]) <= size && len(packets[n-1]) == size && classOf(packets[n]) == c {
		n++
	}
	return n
}

func appendControl[T unix.Inet4Pktinfo | unix.Inet6Pktinfo | uint16 | int32](b []byte, level, kind int32, value T) []byte {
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
