package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"customeredge/internal/inet"
)

const (
	liveSnapLength = 64 << 10
	liveBuffer     = 32 << 20 // in the kernel
	liveTick       = 200 * time.Millisecond
)

// A live source reads a packet socket. It writes each frame with a cooked
// header, so that every kind of interface looks alike.
type live struct {
	name         string
	fd           int
	buf, control []byte
	frames, read int64
	idle         bool
	checked      time.Time // for drops
}

// Listen captures on an interface in promiscuous mode, or on "any".
func Listen(name string) (Source, error) {
	index := 0
	if name != "any" {
		i, err := net.InterfaceByName(name)
		if err != nil {
			return nil, fmt.Errorf("there is no interface %q", name)
		}
		index = i.Index
	}
	// With no protocol, the socket takes nothing until it is bound.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("capturing on %s needs root or CAP_NET_RAW: %w", name, err)
	}
	if err := bind(fd, index); err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("capturing on %s: %w", name, err)
	}
	return &live{name: name, fd: fd, buf: make([]byte, cookedHeader+liveSnapLength), control: make([]byte, 64)}, nil
}

func bind(fd, index int) error {
	// Without CAP_NET_ADMIN, the buffer is as large as the system allows.
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, liveBuffer) != nil {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, liveBuffer); err != nil {
			return err
		}
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1); err != nil {
		return err
	}
	if index != 0 {
		promiscuous := &unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_PROMISC}
		if err := unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, promiscuous); err != nil {
			return err
		}
	}
	return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: inet.NetworkOrder(unix.ETH_P_ALL), Ifindex: index})
}

func (l *live) Next(f *Frame) error {
	for {
		now := time.Now()
		if now.Sub(l.checked) >= time.Second {
			l.checked = now
			if s, err := unix.GetsockoptTpacketStats(l.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil && s.Drops > 0 {
				return Warning(fmt.Sprintf("the capture on %s fell behind and missed %d packets, which will look like loss", l.name, s.Drops))
			}
		}
		n, controlSize, _, from, err := unix.Recvmsg(l.fd, l.buf[cookedHeader:], l.control, unix.MSG_TRUNC)
		switch {
		case errors.Is(err, unix.EAGAIN):
			if l.idle = !l.idle; l.idle {
				f.Time = now.UTC()
				return ErrIdle
			}
			_, err = unix.Poll([]unix.PollFd{{Fd: int32(l.fd), Events: unix.POLLIN}}, int(liveTick.Milliseconds()))
			if err != nil && !errors.Is(err, unix.EINTR) {
				return err
			}
			continue
		case errors.Is(err, unix.ENETDOWN):
			return Warning(l.name + " went down")
		case err != nil:
			return fmt.Errorf("capturing on %s: %w", l.name, err)
		}
		link, ok := from.(*unix.SockaddrLinklayer)
		if !ok || link.Hatype == unix.ARPHRD_LOOPBACK && link.Pkttype == unix.PACKET_OUTGOING {
			continue // loopback shows each packet going out and coming in
		}
		be.PutUint16(l.buf, uint16(link.Pkttype))
		be.PutUint16(l.buf[2:], link.Hatype)
		be.PutUint16(l.buf[4:], uint16(link.Halen))
		copy(l.buf[6:], link.Addr[:])
		binary.NativeEndian.PutUint16(l.buf[14:], link.Protocol)
		l.frames, l.read, l.idle = l.frames+1, l.read+int64(n), false
		*f = Frame{
			File: l.name, Number: l.frames, Time: arrival(l.control[:controlSize], now).UTC(),
			Link: linkCooked, Data: l.buf[:cookedHeader+min(n, liveSnapLength)], Length: cookedHeader + n,
		}
		return nil
	}
}

// arrival is the kernel's timestamp, which our own delays do not blur.
func arrival(control []byte, now time.Time) time.Time {
	if len(control) < unix.CmsgLen(int(unsafe.Sizeof(unix.Timespec{}))) {
		return now
	}
	return time.Unix((*unix.Timespec)(unsafe.Pointer(&control[unix.CmsgLen(0)])).Unix())
}

func (l *live) Progress() (read, total int64) { return l.read, 0 }

func (l *live) Close() error { return unix.Close(l.fd) }
