package queue

import (
	"os"

	"golang.org/x/sys/unix"
)

// An Injector sends packets that have no queued packet to ride on.
type Injector struct {
	fd   int
	mark uint32
}

// NewInjector opens a raw socket.
func NewInjector() (*Injector, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return nil, os.NewSyscallError("raw socket", err)
	}
	// Packets to one absent host wait for ARP, and must not fill the buffer for all.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, bufferSize)
	return &Injector{fd: fd}, nil
}

// Send routes a whole IPv4 packet by a mark. It never blocks.
func (in *Injector) Send(mark uint32, packet []byte) error {
	if mark != in.mark {
		if err := unix.SetsockoptInt(in.fd, unix.SOL_SOCKET, unix.SO_MARK, int(int32(mark))); err != nil {
			return err
		}
		in.mark = mark
	}
	return unix.Sendto(in.fd, packet, 0, &unix.SockaddrInet4{Addr: [4]byte(packet[16:])})
}

// Close closes the socket.
func (in *Injector) Close() error { return unix.Close(in.fd) }
