package reach

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestWithoutUDP(t *testing.T) {
	w := wire(t, apart())
	w.filter("meta l4proto udp drop")
	w.start()
	w.awaitWay("over TCP, MTU 1420")
	w.says("over TCP, MTU 1420")
	w.callAndTransfer()

	c := w.chat(8000)
	w.filter("")
	w.during(c, admin.Direct, true)
	w.filter("meta l4proto udp drop")
	w.during(c, admin.OverTCP, false)
	if n := w.counter(w.a, "cetp.peer_up"); n != 1 {
		t.Errorf("the sites connected %d times", n)
	}
}

// narrow gives the hop between the sites an MTU. It sends no ICMP, and passes no fragment.
func (w world) narrow(mtu int) {
	w.t.Helper()
	w.filter("meta l4proto icmp drop")
	for _, addr := range []string{addrA + " dev eth0", addrB + " dev eth1"} {
		w.run("router", "sh", "-c", fmt.Sprintf("ip route replace %s mtu lock %d", addr, mtu))
	}
	for _, g := range []string{"gwa", "gwb"} {
		w.run(g, "nft", "table netdev line { chain in { type filter hook ingress device wan0 priority 0; ip frag-off & 0x3fff != 0 drop; }; }")
	}
}

func option(t *testing.T, c syscall.Conn, f func(fd int) (int, error)) (value int) {
	t.Helper()
	var err error
	check(t, bedtest.Must(c.SyscallConn())(t).Control(func(fd uintptr) { value, err = f(int(fd)) }))
	check(t, err)
	return value
}

func get(t *testing.T, c syscall.Conn, level, name int) int {
	t.Helper()
	return option(t, c, func(fd int) (int, error) { return unix.GetsockoptInt(fd, level, name) })
}

func set(t *testing.T, c syscall.Conn, name, value int) {
	t.Helper()
	option(t, c, func(fd int) (int, error) { return 0, unix.SetsockoptInt(fd, unix.SOL_IP, name, value) })
}

func TestNarrowHopThatSendsNoICMP(t *testing.T) {
	const mtu = 1216 // 1,280 less the tunnel's 60, in whole blocks of 16
	w := wire(t, apart())
	w.narrow(1280)
	w.start()
	w.awaitWay("direct, MTU 1216")
	w.says("direct, MTU 1216")
	w.callAndTransfer()

	bedtest.Must(w.Host("hostb").Listen(":8000"))(t)
	stream := bedtest.Must(w.Host("hosta").Dial(t.Context(), "tcp", "hostb.cesb.test:8000"))(t).(*net.TCPConn)
	const timestamps = 12
	if mss := get(t, stream, unix.SOL_TCP, unix.TCP_MAXSEG) + timestamps; mss != mtu-40 {
		t.Errorf("the MSS is %d", mss)
	}
	c := w.chat(8000)
	set(t, c.caller, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_OMIT)
	set(t, c.callee, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_OMIT)
	for _, size := range []int{mtu - 28, mtu - 27, 1472, 5000} {
		if !c.echo(make([]byte, size), testbed.Patience) {
			t.Errorf("a datagram of %d bytes that may be fragmented is lost", size)
		}
	}
}

// A flow that the fast path has is told too.
func TestPathNarrowsUnderAFlow(t *testing.T) {
	w := wire(t, apart())
	w.start()
	w.awaitWay(direct)
	c, full := w.chat(8000), make([]byte, 1420-28)
	set(t, c.caller, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
	for range 3 {
		if !c.echo(full, testbed.Patience) {
			t.Fatal("a datagram of the tunnel's MTU is lost")
		}
	}
	if flows := bedtest.Must(w.a.Flows(t.Context()))(t); len(flows) != 1 || flows[0].FastPackets == 0 {
		t.Fatalf("the flows are %+v", flows)
	}
	w.narrow(1000)
	bedtest.Until(t, func() error {
		if _, err := c.caller.Write(full); !errors.Is(err, unix.EMSGSIZE) {
			return fmt.Errorf("the sender has not been told: %w", err)
		}
		return nil
	})
	if mtu := get(t, c.caller, unix.SOL_IP, unix.IP_MTU); mtu != 928 {
		t.Errorf("the sender was told %d", mtu)
	}
}

func TestTunnelCarriesDSCPAndECN(t *testing.T) {
	const expedited, ect0, congested = 46 << 2, 2, 3
	w := wire(t, apart())
	w.start()
	w.awaitWay(direct)
	outside, inside := bedtest.Must(w.b.Capture("wan0"))(t), bedtest.Must(w.Host("hostb").Capture("eth0"))(t)
	send := func(class, size, wantOutside, wantInside int) {
		t.Helper()
		c := w.chat(8000 + size - 400)
		set(t, c.caller, unix.IP_TOS, class)
		if !c.echo(make([]byte, size-28), testbed.Patience) {
			t.Fatalf("a datagram of class %#x is lost", class)
		}
		for capture, want := range map[*testbed.Capture][2]int{outside: {size + 60, wantOutside}, inside: {size, wantInside}} {
			p := bedtest.Must(capture.Wait(t.Context(), func(p testbed.Packet) bool {
				return !p.Outgoing && p.IP.Protocol == unix.IPPROTO_UDP && len(p.Data()) == want[0] // a control message can have any length
			}))(t)
			if int(p.IP.TOS) != want[1] {
				t.Errorf("%v has class %#x, want %#x", p, p.IP.TOS, want[1])
			}
		}
	}
	send(expedited|ect0, 400, expedited|ect0, expedited|ect0)
	send(0, 416, 0, 0)

	// What the network does to the DSCP stays outside, and a congestion mark goes in.
	w.filter("ip daddr " + addrB + " ip length 400-600 ip dscp set cs1 ip ecn set ce")
	send(expedited|ect0, 432, 8<<2|congested, expedited|congested)
	c := w.chat(8099)
	bedtest.Counted(t, w.b, "cetp.tunnel_congested", 1, func() {
		if c.echo(make([]byte, 420), 100*time.Millisecond) {
			t.Error("a congestion mark was lost on a sender that knows none")
		}
	})
}
