package testbed

import (
	"os"

	"golang.org/x/sys/unix"
)

// OpenTUN gives the host an interface, as yet down, whose IP packets are read from
// and written to the file.
func (h *Host) OpenTUN(name string) (*os.File, error) {
	return h.bed.openDevice(end{h.Name, name}, unix.IFF_TUN)
}

// OpenTAP is like OpenTUN for a virtual machine's network card: each frame has an
// Ethernet header, and before that a virtio one for its offloads.
func (h *Host) OpenTAP(name string) (*os.File, error) {
	return h.bed.openDevice(end{h.Name, name}, unix.IFF_TAP|unix.IFF_VNET_HDR)
}

// openDevice makes a TUN or TAP interface.
func (b *Bed) openDevice(e end, kind uint16) (file *os.File, err error) {
	err = Place{b.Name, e.node}.Do(func() error {
		request, err := unix.NewIfreq(e.iface)
		if err != nil {
			return err
		}
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		request.SetUint16(kind | unix.IFF_NO_PI)
		// Go's poller takes the file only once it has an interface.
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		file = os.NewFile(uintptr(fd), e.iface)
		b.own(file)
		return err
	})
	return file, err
}
