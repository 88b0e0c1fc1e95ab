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
func (in *Injector) Send(mark uint32, packet []byte) error { return in.send(mark, nil, packet) }

// SendBy is Send for a mark that says nothing of the way, by the interface with an index.
func (in *Injector) SendBy(dev, mark uint32, packet []byte) error {
	return in.send(mark, unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(dev)}), packet)
}

func (in *Injector) send(mark uint32, control, packet []byte) error {
	if mark != in.mark {
		if err := unix.SetsockoptInt(in.fd, unix.SOL_SOCKET, unix.SO_MARK, int(int32(mark))); err != nil {
			return err
		}
		in.mark = mark
	}
	return unix.Sendmsg(in.fd, packet, control, &unix.SockaddrInet4{Addr: [4]byte(packet[16:])}, 0)
}

// Close closes the socket.
func (in *Injector) Close() error { return unix.Close(in.fd) }
