package testbed

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
)

// What docs/dns.md gives for a dnsmasq on a gateway's machine.
const (
	// DnsmasqBeside is the lines to add to its config.
	DnsmasqBeside = "port=5335\ndhcp-option=option:dns-server,0.0.0.0"
	// DnsmasqUpstream is the gateway's dns.upstreams.
	DnsmasqUpstream = "127.0.0.1:5335"
)

// DnsmasqLeases is the name of dnsmasq's lease file in its host's folder.
const DnsmasqLeases = "dnsmasq.leases"

// As another user, it would outlive a test that is killed.
const dnsmasqConfig = `user=root
group=root
log-facility=-
no-ping
dhcp-leasefile=%s
`

// StartDnsmasq starts dnsmasq with some lines of config. Unless they say otherwise, it
// has port 53 on every interface, and asks the server in the host's resolv.conf.
func (h *Host) StartDnsmasq(ctx context.Context, lines ...string) (*Process, error) {
	conf := fmt.Sprintf(dnsmasqConfig, h.Path(DnsmasqLeases)) + strings.Join(lines, "\n") + "\n"
	if err := h.WriteFile("dnsmasq.conf", []byte(conf)); err != nil {
		return nil, err
	}
	p, err := h.Start("dnsmasq", "--keep-in-foreground", "--pid-file=", "--conf-file="+h.Path("dnsmasq.conf"))
	if err != nil {
		return nil, err
	}
	_, err = p.WaitOutput(ctx, "started, version") // its sockets are open by then
	return p, err
}

const dhcpScript = `#!/bin/sh -e
[ "$1" = bound ] || exit 0
ip address replace "$ip/$mask" dev "$interface"
ip route replace default via "$router"
echo "offer: $ip $dns"
`

// JoinDHCP runs busybox's DHCP client on eth0, asking for the host's name, and returns
// the address. The host then has the offer's router and its DNS server, or none if it
// names none.
func (h *Host) JoinDHCP(ctx context.Context) (netip.Addr, error) {
	const script = "dhcp.sh"
	if err := h.WriteFile(script+".txt", []byte(dhcpScript)); err != nil {
		return netip.Addr{}, err
	}
	// A file that we wrote ourselves could still be open in a child that is starting, and so not run.
	out, err := h.Run(ctx, "sh", "-ec", `install "$0.txt" "$0"; exec busybox udhcpc -f -q -n -t 15 -T 2 -C -i eth0 -s "./$0" -x "hostname:$1"`, script, h.Name)
	if err != nil {
		return netip.Addr{}, err
	}
	_, offer, _ := strings.Cut(out, "offer: ")
	var addr, server string
	_, _ = fmt.Sscan(offer, &addr, &server) // there may be no server
	h.DNS, _ = netip.ParseAddr(server)
	own, err := netip.ParseAddr(addr)
	return own, errors.Join(err, h.writeResolvConf())
}

// AddDHCPClient adds a machine that has no address until [Host.JoinDHCP].
func (l LAN) AddDHCPClient(name string) *Node {
	n := &Node{Name: name, Interfaces: []Interface{{Name: "eth0", Network: l.network.Name}}}
	l.site.topo.Nodes = append(l.site.topo.Nodes, n)
	return n
}
