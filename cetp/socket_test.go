package cetp

import (
	"crypto/tls"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func lacking(t *testing.T, what string, err error) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s: %v", what, err)
	}
	t.Skipf("%s: %v", what, err)
}

func TestSocketsAreMarked(t *testing.T) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(fd)
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, 1); err != nil {
		lacking(t, "cannot mark sockets", err)
	}

	mark := func(c *Config) { c.Mark = 77 }
	a, b := newNode(t, "a.test", "b.test", mark), newNode(t, "b.test", "a.test", mark)
	a.find(b.locator())
	b.start()
	a.start()
	wantUp(t, a, b)
	for _, n := range []*testNode{a, b} {
		raw, err := n.liaison().current.Load().stream.(*tls.Conn).NetConn().(*net.TCPConn).SyscallConn()
		if err != nil {
			t.Fatal(err)
		}
		var got int
		if err := raw.Control(func(fd uintptr) { got, _ = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK) }); err != nil || got != 77 {
			t.Errorf("%s: TCP has mark %d, %v", n.config.Zone, got, err)
		}
		if state, err := n.tunnel.device.IpcGet(); err != nil || !strings.Contains(state, "fwmark=77\n") {
			t.Errorf("%s: the tunnel has no mark, %v", n.config.Zone, err)
		}
	}
}

func TestIPv6Locator(t *testing.T) {
	probe, err := net.Listen("tcp6", "[::1]:0")
	if err != nil {
		lacking(t, "no IPv6 loopback", err)
	}
	probe.Close()

	a, b := newNode(t, "a.test", "b.test"), newNode(t, "b.test", "a.test")
	a.find(netip.AddrPortFrom(netip.IPv6Loopback(), b.port()))
	b.start()
	a.start()
	wantUp(t, a, b)
}
