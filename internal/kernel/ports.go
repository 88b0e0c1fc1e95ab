package kernel

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"customeredge/nat"
)

// minNATPorts is the fewest unprivileged ports that NAT can live on.
const minNATPorts = 1024

// OwnPorts returns the ports of a protocol that the machine's own sockets have,
// or may be given without asking.
func OwnPorts(proto nat.Proto) (*nat.PortSet, error) {
	var first, last int
	portRange, err := readSysctl("ipv4/ip_local_port_range")
	if err == nil {
		_, err = fmt.Sscan(portRange, &first, &last)
	}
	if err != nil {
		return nil, fmt.Errorf("reading ip_local_port_range: %w", err)
	}
	if left := 1<<16 - nat.FirstUnprivileged - (last - max(first, nat.FirstUnprivileged) + 1); left < minNATPorts {
		return nil, fmt.Errorf(`net.ipv4.ip_local_port_range leaves %d ports for NAT; narrow it, as to "32768 60999"`, left)
	}
	ports := new(nat.PortSet)
	for port := first; port <= last; port++ {
		ports.Add(uint16(port))
	}

	list := netlink.SocketDiagTCP
	if proto == nat.UDP {
		list = netlink.SocketDiagUDP
	}
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		sockets, err := dump(func() ([]*netlink.Socket, error) { return list(family) })
		if err != nil && (family == unix.AF_INET || !errors.Is(err, unix.ENOENT)) {
			return nil, fmt.Errorf("listing %s sockets (the kernel needs %[1]s_diag): %w", proto, err)
		}
		for _, s := range sockets {
			if !s.ID.Source.IsLoopback() {
				ports.Add(s.ID.SourcePort)
			}
		}
	}
	return ports, nil
}
