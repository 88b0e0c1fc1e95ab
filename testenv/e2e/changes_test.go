package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// The daemon is frozen, so that the table stays away for as long as the test needs.
func TestAFlushedFirewallResetsNothing(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bed := bedtest.Start(t, withFastPath(topology("hosta", "hostd"), fast))
		gw, a, d := bed.Gateway("gwa"), bed.Host("hosta"), bed.Host("hostd")
		control := connectAt(t, a, d, netip.AddrPortFrom(d.Addr(), 21))
		heard := capture(t, d, "eth0")
		frozen(t, gw, func() {
			nft(t, gw.Host, "flush ruleset")
			send(t, control.callee, []byte("220 Hello\r\n"))
			send(t, replier{listenUDP(t, d, 0), netip.AddrPortFrom(uplinkA, closedPort)}, []byte("of some flow"))
			ping(t, d, 56, uplinkA.String()) // which is answered after those would be
		})
		expect(t, control.caller, []byte("220 Hello\r\n"))
		isRefusal := func(p testbed.Packet) bool {
			tcp, isTCP := p.TransportLayer().(*layers.TCP)
			icmp, isICMP := p.Layer(layers.LayerTypeICMPv4).(*layers.ICMPv4)
			return !p.Outgoing && (isTCP && tcp.RST || isICMP && icmp.TypeCode.Type() == layers.ICMPv4TypeDestinationUnreachable)
		}
		if refusals := arrived(t, heard, isRefusal); len(refusals) > 0 {
			t.Errorf("the router sent %v", refusals)
		}

		// With the table back, the router's own resets leave.
		own := connect(t, "tcp", d, gw.Host, uplinkA)
		check(t, own.callee.(interface{ SetLinger(int) error }).SetLinger(0))
		own.callee.Close()
		expectError(t, own.caller, syscall.ECONNRESET)
	})
}

func TestARouteChangeJustBeforeAStopLosesNoPeerConnection(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "gwb", "hostb"))
	gw, c := bed.Gateway("gwa"), siteToSite.on(t, bed).connect(t, "tcp")
	for i := range 4 {
		run(t, gw.Host, "ip route add 192.0.2.%d/32 via 198.51.100.254", i)
		check(t, gw.Restart(t.Context()))
		if f := flowTo(t, gw, "tcp", c.port); f.State != "established" {
			t.Fatalf("after restart %d the flow is %s", i+1, f.State)
		}
	}
	c.exchange(t, 1000)
}

func TestARoutesMTUHolds(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bed := bedtest.Start(t, withFastPath(topology("hosta", "hostd"), fast))
		r := publicOut.on(t, bed)
		udp := r.connect(t, "udp")
		udp.exchange(t, 1400)
		run(t, bed.Gateway("gwa").Host, "ip route add 198.51.100.100/32 dev wan0 mtu 1300")
		check(t, bedtest.Reload(t, bed.Gateway("gwa"))) // only to know that it has looked
		r.linkMTU = 1300
		testMSS(t, r, fast)

		udp.exchange(t, 100) // which arms the fast path
		send(t, udp.caller, noise(1400))
		expectError(t, udp.caller, syscall.EMSGSIZE)
		udp.exchange(t, 1400) // in fragments now
	})
}

// On a line such as PPP's, the kernel sends from the interface's first address.
func TestAnUplinksOwnAddressStaysItsFirst(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("web"))
	gw := bed.Gateway("gwa")
	frozen(t, gw, func() {
		run(t, gw.Host, "ip address delete %s/24 dev wan0", uplinkA)
		run(t, gw.Host, "ip address add %s/24 dev wan0", uplinkA)
	})
	bedtest.Until(t, func() error {
		list := run(t, gw.Host, "ip -4 -brief address show dev wan0")
		if own, lent := strings.Index(list, uplinkA.String()+"/"), strings.Index(list, "/32"); own < 0 || own > lent {
			return errors.New(list)
		}
		return nil
	})
}

func TestARestartWithAnotherFastPathLosesNothing(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "twin", "hostd", "gwb", "hostb"))
	gw := bed.Gateway("gwa")
	var chats []*chat
	for _, p := range []path{overlapping, publicOut, siteToSite} {
		chats = append(chats, newChat(t, p.name, p.on(t, bed).connect(t, "tcp"), plainScript))
	}
	for _, change := range []func(){
		func() { gw.Config.Limits = testbed.Limits{Flows: 5000, FlowsPerHost: 5000} },
		func() { gw.Config.Limits.Flows = 9000 },
		func() { gw.Config.FastPath = false },
		func() {},
		func() { gw.Config.FastPath = true },
	} {
		change()
		check(t, gw.WriteConfig(t.Context()))
		check(t, gw.Restart(t.Context()))
		for _, c := range chats {
			check(t, c.round(1))
		}
	}
}

// The second address is for reaching a modem, and no one else answers it.
func TestFlowsOutliveAnAddressThatReturnsBehindAnother(t *testing.T) {
	t.Parallel()
	topo := topology("hosta", "hostd", "gwb", "hostb")
	topo.Node("gwa").Gateway.Coexist = true
	bed := bedtest.Start(t, topo)
	gw := bed.Gateway("gwa")
	chats := []*chat{
		newChat(t, "public", publicOut.on(t, bed).connect(t, "tcp"), plainScript),
		newChat(t, "peer", siteToSite.on(t, bed).connect(t, "tcp"), plainScript),
	}
	run(t, gw.Host, "ip address flush dev wan0")
	run(t, gw.Host, "ip address add 192.168.100.2/24 dev wan0")
	bedtest.Until(t, func() error {
		if status := bedtest.Must(gw.CES(t.Context(), "status"))(t); !strings.Contains(status, "192.168.100.2") {
			return errors.New(status)
		}
		return nil
	})
	run(t, gw.Host, "ip address add %s/24 dev wan0", uplinkA)
	run(t, gw.Host, "ip route add default via 198.51.100.254")
	for _, c := range chats {
		check(t, c.round(0))
	}
	works(t, publicOut.on(t, bed))
}

func TestTheTunnelIsBroughtUpAgain(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "gwb", "hostb"))
	c := newChat(t, "peer", siteToSite.on(t, bed).connect(t, "tcp"), plainScript)
	run(t, bed.Host("gwa"), "ip link set ces0 down")
	check(t, c.round(1))
}

// Containers that start together can fill a netlink socket before the gateway has its turn.
func TestTheTunnelOutlastsABurstOfLinkChanges(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "gwb", "hostb"))
	gw := bed.Gateway("gwa")
	c := newChat(t, "peer", siteToSite.on(t, bed).connect(t, "tcp"), plainScript)
	burst := "link add side0 type veth peer name side1\n" + strings.Repeat("link set side0 mtu 1400\nlink set side0 mtu 1401\n", 500)
	check(t, gw.WriteFile("burst", []byte(burst+"link set ces0 mtu 1296\n")))
	frozen(t, gw, func() { run(t, gw.Host, "ip -batch burst") })
	check(t, gw.Daemon.Until(t.Context(), func() error {
		peers, err := gw.Peers(t.Context())
		if err == nil && (len(peers[0].Paths) == 0 || peers[0].Paths[0].MTU != 1296) {
			err = fmt.Errorf("the change that overflowed is not seen in %+v", peers[0].Paths)
		}
		return err
	}))
	for round := range 2 {
		check(t, c.round(round))
	}
}

// The gateway cannot make the device anew, so it ends, and systemd starts it again.
func TestRemovingTheTunnelEndsTheGateway(t *testing.T) {
	t.Parallel()
	gw := bedtest.Start(t, topology("hosta")).Gateway("gwa")
	run(t, gw.Host, "ip link delete ces0")
	bedtest.Must(gw.Daemon.WaitOutput(t.Context(), "the TUN device failed or was removed"))(t)
	if gw.Daemon.Wait(t.Context()) == nil {
		t.Error("it ended with the status of a clean stop")
	}
}
