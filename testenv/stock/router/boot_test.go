//go:build stock

package router

import (
	"fmt"
	"strings"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/traffic"
)

// fillDisk runs just before the gateway does.
const fillDisk = `[Unit]
After=network.target systemd-logind.service systemd-resolved.service
Before=ces.service
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=-/bin/sh -c 'fallocate -l 2G /filler; cat /dev/zero >/filler-rest'
[Install]
WantedBy=multi-user.target
`

// The provider is inside the guest, whose kernel has PPPoE. It takes the router's place on
// the public network, and gives it its old address at the far end of "line".
const dial = `ip netns add provider
	sysctl -q net.ipv4.conf.wan0.arp_ignore=8 # or it would answer for that address too
	ip link add public link wan0 netns provider type macvlan
	ip link add line up type veth peer name line netns provider
	ip netns exec provider sh -ec '
		ip link set line up; ip link set public up
		ip address add 198.51.100.250/24 dev public; ip route add default via 198.51.100.254
		sysctl -q net.ipv4.ip_forward=1 net.ipv4.conf.public.proxy_arp=1 net.ipv4.neigh.public.proxy_delay=0'
	echo noauth >/run/ppp-options
	systemd-run -u provider ip netns exec provider pppoe-server -F -N 1 -I line -O /run/ppp-options -L 192.0.2.254 -R "$1"
	systemd-run -u dialler pppd plugin pppoe.so nic-line ifname ppp0 nodetach noauth noipdefault defaultroute persist holdoff 1
	timeout 120 sh -c 'until ip route show default | grep -q ppp0; do sleep 0.5; done'`

// reboot has the router come up on a bad day: its PPPoE line is down, and its disk is full.
func (r *router) reboot(t *testing.T) {
	const bootID, wan0 = "cat /proc/sys/kernel/random/boot_id", "/etc/systemd/network/wan0.network"
	gwa, hosta, boot := r.bed.Host("gwa"), r.bed.Host("hosta"), r.sh(t, bootID)
	proxy := bedtest.Must(hosta.Lookup(t.Context(), "hostb.cesb.test"))(t)
	traffic.Local.Open(t, r.bed, "tcp") // so that both ends have their addresses stored
	r.config.Uplinks[0].Interface = "ppp0"
	r.writeConfig(t)
	r.write(t, wan0, "[Match]\nName=wan0\n[Link]\nRequiredForOnline=no\n[Network]\nLinkLocalAddressing=no\n")
	r.write(t, "/etc/systemd/system/fill-disk.service", fillDisk)
	// What the guest shares with us is mounted under /tmp, which must still take folders.
	r.sh(t, "systemctl enable fill-disk /usr/share/systemd/tmp.mount; mkdir -p /etc/systemd/journald.conf.d")
	r.write(t, "/etc/systemd/journald.conf.d/volatile.conf", "[Journal]\nStorage=volatile\n")
	check(t, r.guest.Reboot(t.Context()))
	if r.sh(t, bootID) == boot {
		t.Fatal("the guest did not reboot")
	}

	const lineDown, diskFull = "there is no interface ppp0", "no space left on device"
	r.awaitFaults(t, "interfaces", 1) // the realms have their addresses
	traffic.Check(t, r.bed, r, traffic.Local)
	// The disk is at fault only once a write has failed, and the log hears of it up to a second later.
	for _, command := range []string{"ces status", "journalctl -b -o cat -u ces", "! ces doctor"} {
		r.awaitOutput(t, command, lineDown, diskFull)
	}

	r.sh(t, "rm /filler /filler-rest")
	r.awaitFaults(t, "state", 0)
	r.sh(t, dial, gwa.Addr().String())
	for _, name := range []string{"dns", "hostd", "gwb"} {
		bedtest.Must(r.bed.Host(name).Run(t.Context(), "ip", "neighbour", "flush", "all"))(t)
	}
	r.awaitFaults(t, "interfaces", 0)
	r.awaitPeer(t)
	// A host may have cached the address.
	if now := bedtest.Must(hosta.Lookup(t.Context(), "hostb.cesb.test"))(t); now != proxy {
		t.Errorf("hostb was %s, and is now %s", proxy, now)
	}
	r.works(t)
	r.wantUnit(t, "NRestarts", "0")

	// The next step wants the network as it was.
	r.write(t, wan0, network(gwa.Node, gwa.Interfaces[0]))
	r.sh(t, "systemctl stop dialler provider; ip link delete line; ip netns delete provider; sysctl -q net.ipv4.conf.wan0.arp_ignore=0; networkctl reload")
	r.awaitNetwork(t)
}

// awaitFaults waits until the gateway has so many faults of one kind.
func (r *router) awaitFaults(t *testing.T, kind string, want int) {
	t.Helper()
	bedtest.Until(t, func() error {
		var s admin.Status
		if err := r.ask(t.Context(), "status", &s); err != nil {
			return err
		}
		n := 0
		for _, f := range s.Faults {
			if f.Check == kind {
				n++
			}
		}
		if n != want {
			return fmt.Errorf("want %d faults of %s: %+v", want, kind, s.Faults)
		}
		return nil
	})
}

// awaitOutput runs a command until it succeeds, and prints all of some texts.
func (r *router) awaitOutput(t *testing.T, command string, texts ...string) {
	t.Helper()
	bedtest.Until(t, func() error {
		out, err := r.guest.Output(t.Context(), command)
		for _, text := range texts {
			if err == nil && !strings.Contains(out, text) {
				err = fmt.Errorf("%s does not print %q:\n%s", command, text, out)
			}
		}
		return err
	})
}
