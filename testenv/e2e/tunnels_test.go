package e2e

import (
	"net/netip"
	"os"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// The tests here are of realms and uplinks on tunnel devices.

const vxlanMTU = 1450

// overlay moves an interface's address to a VXLAN device, vx0, that runs over it.
func overlay(t *testing.T, h *testbed.Host, iface, address, near, far string) {
	t.Helper()
	run(t, h, "ip address flush dev %s", iface)
	run(t, h, "ip address add %s/24 dev %s", near, iface)
	run(t, h, "ip link add vx0 mtu %d up type vxlan id 7 dstport 4789 local %s remote %s", vxlanMTU, near, far)
	run(t, h, "ip address add %s dev vx0", address)
}

// overOverlay makes the checks of a path that need no capture on eth0.
func overOverlay(t *testing.T, r trip, fast bool) {
	t.Helper()
	works(t, r)
	testTCP(t, r, fast)
	testUDP(t, r, fast)
	testBigDatagram(t, r, fast)
	testTraceroute(t, r, fast)
}

// TestRealmOnVXLAN has every kind of mark go to the device: forwarded packets, the
// engine's own, DNS, and the machine's replies to a realm that overlaps another.
func TestRealmOnVXLAN(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		topo := withFastPath(topology("hosta", "twin", "hostd", "gwb", "hostb"), fast)
		topo.Node("gwa").Gateway.Realms[0].Interface = "vx0"
		bed := bedtest.Wire(t, topo)
		gw, hosta := bed.Gateway("gwa"), bed.Host("hosta")
		overlay(t, gw.Host, "lan0", "10.1.0.1/24", "172.16.0.1", "172.16.0.2")
		overlay(t, hosta, "eth0", "10.1.0.120/24", "172.16.0.2", "172.16.0.1")
		run(t, hosta, "ip route add default via 10.1.0.1")
		check(t, bed.Start(t.Context()))

		along(t, bed, []path{overlapping, publicOut, siteToSite}, func(t *testing.T, r trip) { overOverlay(t, r, fast) })
		connect(t, "tcp", hosta, gw.Host, officeA).exchange(t, 1000)

		// The kernel's own answer needs no default route.
		run(t, gw.Host, "ip route delete default")
		bedtest.Sysctl(t, gw.Host, "ipv4/neigh/vx0/retrans_time_ms", "100")
		twin := bed.Host("twin")
		expectRefusal(t, "tcp", twin, netip.AddrPortFrom(lookup(t, twin, "hostc.cesa.test"), newPort()), syscall.EHOSTUNREACH)
	})
}

func TestUplinkOnVXLAN(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		topo := withFastPath(topology("hosta", "hostd", "router", "gwb", "hostb"), fast)
		topo.Node("gwa").Gateway.Uplinks[0].Interface = "vx0"
		bed := bedtest.Wire(t, topo)
		gw, router := bed.Gateway("gwa"), bed.Host("router")
		overlay(t, gw.Host, "wan0", "192.0.2.2/24", "172.16.0.1", "172.16.0.2")
		run(t, gw.Host, "ip route add default via 192.0.2.1")
		run(t, router, "ip address add 172.16.0.2/24 dev %s", router.Interfaces[0].Name)
		run(t, router, "ip link add vx0 mtu %d up type vxlan id 7 dstport 4789 local 172.16.0.2 remote 172.16.0.1", vxlanMTU)
		run(t, router, "ip address add 192.0.2.1/24 dev vx0")
		check(t, bed.Start(t.Context()))

		p := publicOut
		p.seenAs, p.routers, p.linkMTU, p.pathMTU = "192.0.2.2", []string{"10.1.0.1", "192.0.2.1"}, vxlanMTU, vxlanMTU
		testPath(t, p.on(t, bed), fast)

		// The peer's tunnel is wider than ours, and even its first long packet must arrive.
		c := siteToSite.on(t, bed).connect(t, "udp")
		transfer(t, c.callee, c.caller, tunnelMTU-28)
	})
}

// TestUplinkWithoutEthernet has an uplink like PPP's, to "router". The kernel goes by
// a device's type, which a TUN device can feign. A redirect leaves the Ethernet header
// on for SLIP, as older kernels do for PPP.
func TestUplinkWithoutEthernet(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		kind int
		fast bool
	}{
		"nfqueue": {unix.ARPHRD_NONE, false},
		"TUN":     {unix.ARPHRD_NONE, true},
		"PPP":     {unix.ARPHRD_PPP, true},
		"SLIP":    {unix.ARPHRD_SLIP, true},
		"GRE":     {unix.ARPHRD_IPGRE, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Wire(t, withFastPath(topologyWithTUN(), tt.fast))
			gw := bed.Gateway("gwa")

			// Each session has a new interface and a new address.
			for i, leased := range []string{"192.0.2.2", "192.0.2.3"} {
				hangUp := dialUp(t, bed, tt.kind, leased)
				if i == 0 {
					check(t, bed.Start(t.Context()))
				}
				bedtest.Until(t, func() error { return answersAt(t, gw, addr(leased)) })
				awaitPath(t, bed.Host("hosta"), bed.Host("hostd").Addr())

				p := publicOut
				p.seenAs, p.routers, p.linkMTU, p.pathMTU = leased, []string{"10.1.0.1", "192.0.2.1"}, dialUpMTU, dialUpMTU
				t.Run(leased, func(t *testing.T) { testPath(t, p.on(t, bed), tt.fast) })
				hangUp()
			}
		})
	}
}

func TestUplinkOfATypeWithNoFastPath(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, topologyWithTUN())
	dialUp(t, bed, unix.ARPHRD_X25, "192.0.2.2")
	check(t, bed.Start(t.Context()))
	works(t, publicOut.on(t, bed))
	findings, _ := bed.Gateway("gwa").CES(t.Context(), "doctor") // other checks may fail
	bedtest.Contains(t, findings, "there is no fast path on tun0: links of type x25 are not supported")
}

const dialUpMTU = 1492

// topologyWithTUN has an uplink that dialUp makes.
func topologyWithTUN() *testbed.Topology {
	topo := topology("hosta", "hostd", "router")
	node := topo.Node("gwa")
	node.Interfaces, node.Routes, node.Gateway.Uplinks[0].Interface = node.Interfaces[1:], nil, "tun0"
	return topo
}

func dialUp(t *testing.T, bed *testbed.Bed, kind int, leased string) (hangUp func()) {
	t.Helper()
	gw, router := bed.Host("gwa"), bed.Host("router")
	hangUp = joinByTUN(t, gw, router, kind)
	run(t, gw, "ip address add %s peer 192.0.2.1 dev tun0", leased)
	run(t, router, "ip address add 192.0.2.1 peer %s dev tun0", leased)
	for _, h := range []*testbed.Host{gw, router} {
		run(t, h, "ip link set tun0 up mtu %d", dialUpMTU)
	}
	run(t, gw, "ip route add default dev tun0")
	return hangUp
}

// joinByTUN gives two hosts the ends of a link, tun0, that carries bare IP. The first
// end is of the given type.
func joinByTUN(t *testing.T, a, b *testbed.Host, kind int) (remove func()) {
	t.Helper()
	var relays sync.WaitGroup
	var ends []*os.File
	remove = sync.OnceFunc(func() {
		// Closing is not enough while a child that is being started has a copy.
		for i, h := range []*testbed.Host{a, b}[:len(ends)] {
			ends[i].Close()
			_, _ = h.Run(t.Context(), "ip", "link", "delete", "tun0")
		}
		relays.Wait()
	})
	t.Cleanup(remove)
	for _, h := range []*testbed.Host{a, b} {
		ends = append(ends, bedtest.Must(h.OpenTUN("tun0"))(t))
	}
	raw := bedtest.Must(ends[0].SyscallConn())(t)
	check(t, raw.Control(func(fd uintptr) { check(t, unix.IoctlSetInt(int(fd), unix.TUNSETLINK, kind)) }))
	for i, from := range ends {
		relays.Go(func() {
			buf := make([]byte, 1<<16)
			for n, err := from.Read(buf); err == nil; n, err = from.Read(buf) {
				_, _ = ends[i^1].Write(buf[:n]) // a link may lose packets
			}
		})
	}
	return remove
}
