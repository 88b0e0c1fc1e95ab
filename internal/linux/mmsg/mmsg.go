// Package mmsg reads and writes datagrams in batches, without allocating.
//
// Its system calls never block, so they do not tell Go's scheduler. That would
// wake the scheduler's monitor and hand the processor to another thread, which
// under load costs more than the calls do.
package mmsg

import (
	"net/netip"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An Addr is a socket address in the kernel's form. The zero Addr is none.
type Addr struct{ raw unix.RawSockaddrInet6 }

// IP returns the address of an IPv4 or IPv6 socket.
func (a *Addr) IP() netip.Addr {
	if a.raw.Family == unix.AF_INET {
		return netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(a)).Addr)
	}
	return netip.AddrFrom16(a.raw.Addr).Unmap()
}

// A Message is a datagram, and where it comes from or goes.
type Message struct {
	Data []byte
	Addr Addr
}

// header is the kernel's struct mmsghdr.
type header struct {
	unix.Msghdr
	len uint32
}

// batch holds the arguments and results of a call.
type batch struct {
	messages []Message
	headers  []header
	iovecs   []unix.Iovec
	n        int
	errno    unix.Errno
}

func newBatch(count int) batch {
	return batch{messages: make([]Message, count), headers: make([]header, count), iovecs: make([]unix.Iovec, count)}
}

// point makes the i-th header refer to the i-th message.
func (b *batch) point(i int) {
	m := &b.messages[i]
	b.iovecs[i].Base = unsafe.SliceData(m.Data)
	b.iovecs[i].SetLen(len(m.Data))
	b.headers[i].Msghdr = unix.Msghdr{Iov: &b.iovecs[i], Iovlen: 1, Name: (*byte)(unsafe.Pointer(&m.Addr)), Namelen: unix.SizeofSockaddrInet6}
}

func (b *batch) call(trap, fd uintptr) {
	n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&b.headers[0])), uintptr(len(b.headers)), unix.MSG_DONTWAIT, 0, 0)
	b.n, b.errno = int(n), errno
}

// A Reader reads from one socket, for one goroutine.
type Reader struct {
	batch
	conn syscall.RawConn
	try  func(fd uintptr) bool // made once, as a closure allocates
}

// NewReader returns a reader of up to count datagrams at a time, each cut to size.
func NewReader(conn syscall.RawConn, count, size int) *Reader {
	r := &Reader{batch: newBatch(count), conn: conn}
	buffers := make([]byte, count*size)
	for i := range r.messages {
		r.messages[i].Data = buffers[i*size:][:size:size]
		r.point(i)
	}
	r.try = func(fd uintptr) bool {
		r.call(unix.SYS_RECVMMSG, fd)
		return r.errno != unix.EAGAIN
	}
	return r
}

// Read waits for a datagram and returns all that are ready. They are valid until
// the next Read.
func (r *Reader) Read() ([]Message, error) {
	if err := r.conn.Read(r.try); err != nil {
		return nil, err
	}
	if r.errno != 0 {
		return nil, os.NewSyscallError("recvmmsg", r.errno)
	}
	for i := range r.n {
		r.messages[i].Data = r.messages[i].Data[:r.headers[i].len]
		r.headers[i].Namelen = unix.SizeofSockaddrInet6
	}
	return r.messages[:r.n], nil
}

// A Writer writes to one socket, for one goroutine.
type Writer struct {
	batch
	conn syscall.RawConn
	try  func(fd uintptr)
}

// NewWriter returns a writer of up to count datagrams at a time.
func NewWriter(conn syscall.RawConn, count int) *Writer {
	w := &Writer{batch: newBatch(count), conn: conn}
	w.try = func(fd uintptr) { w.call(unix.SYS_SENDMMSG, fd) }
	return w
}

// Write sends the first n messages without waiting for room. If it can send
// none, it says why.
func (w *Writer) Write(messages []Message) (n int, err error) {
	w.headers = w.headers[:copy(w.messages, messages)]
	for i := range w.headers {
		if w.point(i); messages[i].Addr == (Addr{}) {
			w.headers[i].Name, w.headers[i].Namelen = nil, 0
		}
	}
	if err := w.conn.Control(w.try); err != nil {
		return 0, err
	}
	if w.errno != 0 {
		return 0, os.NewSyscallError("sendmmsg", w.errno)
	}
	return w.n, nil
}
