package queue

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	batchSize = 32
	maxMsg    = MaxPacket + 1024 // with room for the other attributes
)

// A Packet is one that awaits a verdict.
type Packet struct {
	ID    uint32
	InDev uint32 // zero if the machine itself sent it
	Mark  uint32
	Data  []byte // valid until the next Read

	Aggregate  bool // a GSO packet
	NoChecksum bool // its transport checksum is not filled in
}

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	len uint32
}

type reader struct {
	buffers []byte
	iovecs  [batchSize]unix.Iovec
	headers [batchSize]mmsghdr
	packets []Packet

	recv  func(fd uintptr) bool // made once, as a closure allocates
	n     int
	errno unix.Errno
}

func (r *reader) init() {
	r.buffers = make([]byte, batchSize*maxMsg)
	for i := range r.headers {
		r.iovecs[i].Base = &r.buffers[i*maxMsg]
		r.iovecs[i].SetLen(maxMsg)
		r.headers[i].Iov = &r.iovecs[i]
		r.headers[i].SetIovlen(1)
	}
	r.recv = func(fd uintptr) bool {
		n, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&r.headers[0])), batchSize, 0, 0, 0)
		r.n, r.errno = int(n), errno
		return errno != unix.EAGAIN
	}
}

// Read waits for packets, and returns those that are ready. There may be none.
func (q *Queue) Read() ([]Packet, error) {
	if err := q.raw.Read(q.recv); err != nil {
		return nil, err
	}
	if q.errno != 0 && q.errno != unix.EINTR {
		return nil, os.NewSyscallError("recvmmsg", q.errno)
	}
	q.packets = q.packets[:0]
	for i := range q.n {
		// The kernel sends each packet as a datagram of its own. Anything else is
		// an error for a verdict on a packet whose interface has since gone down.
		msg := q.buffers[i*maxMsg:][:q.headers[i].len]
		if len(msg) < unix.NLMSG_HDRLEN || native.Uint16(msg[4:]) != msgPacket {
			continue
		}
		if p, ok := parsePacket(msg[unix.NLMSG_HDRLEN:]); ok {
			q.packets = append(q.packets, p)
		}
	}
	return q.packets, nil
}

func parsePacket(msg []byte) (p Packet, ok bool) {
	for b := msg[min(genMsgLen, len(msg)):]; len(b) >= unix.NLA_HDRLEN; {
		n := int(native.Uint16(b))
		if n < unix.NLA_HDRLEN || n > len(b) {
			break
		}
		kind, value := native.Uint16(b[2:]), b[unix.NLA_HDRLEN:n:n]
		b = b[min(align(n), len(b)):]
		if len(value) < 4 {
			continue
		}
		switch word := be.Uint32(value); kind {
		case attrPacketHeader:
			p.ID, ok = word, true
		case attrMark:
			p.Mark = word
		case attrInDev:
			p.InDev = word
		case attrSKBInfo:
			p.Aggregate, p.NoChecksum = word&infoGSO != 0, word&infoChecksumNotReady != 0
		case attrPayload:
			p.Data = value
		}
	}
	return p, ok
}

func align(n int) int { return (n + 3) &^ 3 }
