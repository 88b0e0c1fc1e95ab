package kernel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"customeredge/internal/inet"
	"customeredge/nat"
)

type linkAddr struct {
	link nat.Link
	addr netip.Addr
}

// Announce tells each uplink's network of the addresses that have come up there since
// the last call. An interface that is made anew may have a new hardware address, and
// the provider's router would go on sending to the old one. The kernel corrects that
// only by chance, if it asks for the router from the very address.
func (m *Machine) Announce(p Plan) error {
	var errs []error
	up := make(map[linkAddr]bool)
	for _, l := range p.links(nat.Public) {
		if !l.Up {
			continue
		}
		var fresh []netip.Addr
		for _, a := range l.allAddrs() {
			at := linkAddr{l.Index, a}
			if !m.announced[at] {
				fresh = append(fresh, a)
			}
			up[at] = true
		}
		if len(fresh) == 0 {
			continue
		}
		if err := announce(l.Index, fresh); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", l.Name, err))
		}
	}
	m.announced = up
	return errors.Join(errs...)
}

func (l Link) allAddrs() []netip.Addr {
	addrs := slices.Clone(l.Lent)
	for _, p := range l.Addrs {
		addrs = append(addrs, p.Addr())
	}
	return addrs
}

func announce(index nat.Link, addrs []netip.Addr) error {
	link, err := netlink.LinkByIndex(int(index))
	if err != nil {
		return err
	}
	attrs := link.Attrs()
	if !hasMAC(attrs) {
		return nil
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0) // it receives nothing
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	// Closing waits for every processor, which would hold up the rest of the set-up.
	defer func() { go unix.Close(fd) }()
	everyone := &unix.SockaddrLinklayer{
		Ifindex:  attrs.Index,
		Protocol: inet.NetworkOrder(unix.ETH_P_ARP),
		Halen:    6,
		Addr:     [8]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff},
	}
	for _, a := range addrs {
		if err := unix.Sendto(fd, announcement(attrs.HardwareAddr, a), 0, everyone); err != nil {
			return os.NewSyscallError("sendto", err)
		}
	}
	return nil
}

// announcement is an ARP request for the sender's own address (RFC 5227, section 2.3).
func announcement(mac net.HardwareAddr, addr netip.Addr) []byte {
	request := []byte{0, unix.ARPHRD_ETHER, 0x08, 0x00, 6, 4, 0, 1}
	return slices.Concat(request, mac, addr.AsSlice(), make([]byte, len(mac)), addr.AsSlice())
}
