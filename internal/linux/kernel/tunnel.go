package kernel

import (
	"errors"
	"fmt"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"
)

// A Tunnel is a TUN device for WireGuard. It goes when the process does.
//
// It does not watch its interface, as the devices of wireguard-go do. One of those fails for good
// when it misses a netlink message, which a burst of changes to any interface can cause.
type Tunnel struct {
	tun.Device

	mu     sync.Mutex
	events chan tun.Event
	closed bool
}

// OpenTunnel makes the interface and brings it up.
func OpenTunnel(name string, mtu int) (*Tunnel, error) {
	dev, err := createTUN(name)
	if err != nil {
		return nil, fmt.Errorf("making the tunnel interface %s: %w", name, err)
	}
	_ = writeSysctl("ipv6/conf/"+name+"/disable_ipv6", "1") // the kernel may have no IPv6
	link, err := netlink.LinkByName(name)
	if err == nil {
		err = errors.Join(netlink.LinkSetMTU(link, mtu), netlink.LinkSetUp(link))
	}
	if err != nil {
		dev.Close()
		return nil, fmt.Errorf("bringing up %s: %w", name, err)
	}
	return &Tunnel{Device: dev, events: make(chan tun.Event, 1)}, nil
}

func createTUN(name string) (tun.Device, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("opening /dev/net/tun: %w", err)
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR) // the last is for offloads
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		unix.Close(fd)
		return nil, err
	}
	dev, _, err := tun.CreateUnmonitoredTUNFromFD(fd) // which owns fd from here on
	return dev, err
}

// Events implements tun.Device. The only ones come of NoticeMTU.
func (t *Tunnel) Events() <-chan tun.Event { return t.events }

// NoticeMTU has WireGuard read the interface's MTU again.
func (t *Tunnel) NoticeMTU() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.closed && len(t.events) == 0 {
		t.events <- tun.EventMTUUpdate
	}
}

// Close implements tun.Device.
func (t *Tunnel) Close() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.closed {
		t.closed = true
		close(t.events)
	}
	return t.Device.Close()
}
