package testbed

import (
	"context"
	"fmt"
	"net/netip"
)

// TaygaPrefix is the IPv6 prefix into which tayga maps IPv4 addresses. It is not 64:ff9b::/96,
// because tayga refuses the bed's documentation addresses there.
var TaygaPrefix = netip.MustParsePrefix("2001:db8:64::/96")

// TaygaDevice is the interface at which it translates.
const TaygaDevice = "nat64"

// StartTayga starts that translator, with any further lines for its config. Nothing is routed to it.
func (h *Host) StartTayga(ctx context.Context, prefix netip.Prefix, lines string) (*Process, error) {
	conf := fmt.Sprintf("tun-device %s\nipv4-addr 192.168.255.1\nipv6-addr 2001:db8:65::1\nprefix %s\n%s\n", TaygaDevice, prefix, lines)
	if err := h.WriteFile("tayga.conf", []byte(conf)); err != nil {
		return nil, err
	}
	if _, err := h.Run(ctx, "sh", "-ec", "tayga -c tayga.conf --mktun; ip link set up dev "+TaygaDevice); err != nil {
		return nil, err
	}
	p, err := h.Start("tayga", "-c", h.Path("tayga.conf"), "--nodetach")
	if err != nil {
		return nil, err
	}
	return p, p.Until(ctx, func() error {
		_, err := h.Run(ctx, "sh", "-c", "ip link show "+TaygaDevice+" | grep -q LOWER_UP")
		return err
	})
}

// StartNAT64 has tayga and nftables take IPv6 hosts to the IPv4 Internet, by the host's first interface.
func (h *Host) StartNAT64(ctx context.Context) (*Process, error) {
	const pool = "192.168.255.0/24"
	p, err := h.StartTayga(ctx, TaygaPrefix, "dynamic-pool "+pool)
	if err != nil {
		return nil, err
	}
	_, err = h.Run(ctx, "sh", "-ec", fmt.Sprintf(`echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding
		ip route add %[1]s dev %[3]s; ip route add %[2]s dev %[3]s
		nft 'table ip nat { chain out { type nat hook postrouting priority srcnat; ip saddr %[1]s oifname %[4]s masquerade; }; }'`,
		pool, TaygaPrefix, TaygaDevice, h.Interfaces[0].Name))
	return p, err
}
