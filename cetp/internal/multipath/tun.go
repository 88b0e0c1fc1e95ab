package multipath

import (
	"syscall"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"
)

// WatchTUN returns a device that tells the socket what it cannot see once WireGuard has
// encrypted a packet, and the reverse.
func (s *Socket) WatchTUN(d tun.Device) tun.Device {
	t := &watchedTUN{Device: d, socket: s}
	if f := d.File(); f != nil {
		t.file, _ = f.SyscallConn() // packets are then read singly
	}
	return t
}

// A watchedTUN is read by one goroutine.
type watchedTUN struct {
	tun.Device
	socket  *Socket
	streams streams
	pace    pacer
	file    syscall.RawConn // may be nil
}

// gather adds to a lone packet those that are waiting, as the device gives one for each read,
// and a batch costs little more than that from here on. It leaves most buffers for the
// segments of an aggregate, which may come next.
func (t *watchedTUN) gather(buffers [][]byte, sizes []int, offset int) (n int, err error) {
	for more := 1; more == 1 && err == nil && (n == 0 || n < len(buffers)/8 && t.hasMore()); n += more {
		more, err = t.Device.Read(buffers[n:], sizes[n:], offset)
	}
	return n, err
}

func (t *watchedTUN) hasMore() bool {
	return t.file != nil && control(t.file, func(fd int) error {
		if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0); n != 1 {
			return unix.EAGAIN
		}
		return nil
	}) == nil
}

func (t *watchedTUN) Read(buffers [][]byte, sizes []int, offset int) (int, error) {
	t.pace.giveWay()
	n, err := t.gather(buffers, sizes, offset)
	t.pace.note(sizes[:n])
	duplicating := t.socket.duplicating.Load() > 0
	for i, b := range buffers[:n] {
		ip := b[offset : offset+sizes[i]]
		slot := classSlot(b, len(ip))
		*slot = 0
		if isIPv4(ip) {
			*slot = ip[1]
		}
		if duplicating {
			*verdict(b) = byte(twin * oneIf(t.streams.isMedia(ip)))
		}
	}
	return n, err
}

func (t *watchedTUN) Write(buffers [][]byte, offset int) (int, error) {
	kept := buffers[:0]
	for _, b := range buffers {
		if decapsulate(b[offset:], class(*classSlot(b, len(b)-offset))) {
			kept = append(kept, b)
		} else {
			t.socket.count("tunnel_congested")
		}
	}
	if len(kept) == 0 {
		return 0, nil
	}
	return t.Device.Write(kept, offset)
}

// MTU is asked by WireGuard at the start, and after each change.
func (t *watchedTUN) MTU() (int, error) {
	mtu, err := t.Device.MTU()
	if err == nil && t.socket.ceiling.Swap(int32(mtu)) != int32(mtu) {
		t.socket.wakePeers()
	}
	return mtu, err
}
