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

// localPorts returns the range from which the kernel gives sockets their ports.
func localPorts() (first, last int, err error) {
	portRange, err := readSysctl("ipv4/ip_local_port_range")
	if err == nil {
		_, err = fmt.Sscan(portRange, &first, &last)
	}
	if err != nil {
		return 0, 0, fmt.Errorf("reading ip_local_port_range: %w", err)
	}
	return first, last, nil
}

// checkTransit refuses to lend ports that a socket could take at any time.
func checkTransit(p Plan) error {
	first, last, err := localPorts()
	for _, r := range p.Transit {
		if int(r[0]) <= last && int(r[1]) >= first {
			return fmt.Errorf("transit %d-%d overlaps net.ipv4.ip_local_port_range, %d-%d; lend ports outside it", r[0], r[1], first, last)
		}
	}
	return err
}

// OwnPorts returns the ports of a protocol that the machine's own sockets have,
// or may be given without asking.
func OwnPorts(proto nat.Proto) (*nat.PortSet, error) {
	first, last, err := localPorts()
	if err != nil {
		return nil, err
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
