// Package traffic checks that a gateway carries connections, and that its fast
// path does the work. The gateway may be a host of a bed, or a guest.
package traffic

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// A Path is one way through a gateway.
type Path struct {
	From, To string // hosts of the bed
	Name     string // what From calls: a name or an address
	Kind     string // the flow's "path" at the gateway
}

// The paths from site A of the standard topology.
var (
	Local  = Path{From: "hosta", To: "twin", Name: "twin.cesa.test", Kind: "local"}
	Peer   = Path{From: "hosta", To: "hostb", Name: "hostb.cesb.test", Kind: "peer-out"}
	Public = Path{From: "hosta", To: "hostd", Name: "hostd.public.test", Kind: "public-out"}
)

// The standard topology's rules admit these ports.
const firstPort, ports = 8000, 100

var portsUsed atomic.Uint32

// A Conn is both ends of a TCP connection or a UDP flow.
type Conn struct {
	Path
	proto          string
	caller, callee net.Conn
}

func (c Conn) String() string { return fmt.Sprintf("%s from %s to %s", c.proto, c.From, c.To) }

// Open makes a connection over "tcp" or "udp", which lasts as long as the bed.
func (p Path) Open(t *testing.T, bed *testbed.Bed, proto string) Conn {
	t.Helper()
	c, port := Conn{Path: p, proto: proto}, fmt.Sprint(":", firstPort+portsUsed.Add(1)%ports)
	dial := func() {
		t.Helper()
		c.caller = bedtest.Must(bed.Host(p.From).Dial(t.Context(), proto, p.Name+port))(t)
	}
	if proto == "tcp" {
		l := bedtest.Must(bed.Host(p.To).Listen(port))(t)
		defer l.Close()
		dial()
		c.check(t, l.SetDeadline(deadline()))
		c.callee = bedtest.Must(l.Accept())(t)
	} else {
		l := bedtest.Must(bed.Host(p.To).ListenUDP(port))(t)
		dial()
		c.check(t, allowFragments(l))
		c.check(t, allowFragments(c.caller.(*net.UDPConn)))
		c.check(t, l.SetDeadline(deadline()))
		bedtest.Must(c.caller.Write([]byte{0}))(t)
		_, caller, err := l.ReadFromUDPAddrPort(make([]byte, 1))
		c.check(t, err)
		c.callee = replier{l, caller}
	}
	c.Exchange(t, 1)
	return c
}

// Exchange sends size bytes each way, and checks that they arrive intact.
func (c Conn) Exchange(t *testing.T, size int) {
	t.Helper()
	c.check(t, transfer(c.caller, c.callee, size))
	c.check(t, transfer(c.callee, c.caller, size))
}

func (c Conn) check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v: %v", c, err)
	}
}

func transfer(from, to net.Conn, size int) error {
	want, got := make([]byte, size), make([]byte, size)
	rand.Read(want)
	if err := from.SetWriteDeadline(deadline()); err != nil {
		return err
	}
	if err := to.SetReadDeadline(deadline()); err != nil {
		return err
	}
	sent := make(chan error, 1)
	go func() {
		_, err := from.Write(want)
		sent <- err
	}()
	if n, err := io.ReadFull(to, got); err != nil {
		return fmt.Errorf("received %d of %d bytes: %w", n, size, err)
	}
	if !bytes.Equal(got, want) {
		return fmt.Errorf("%d bytes changed on the way", size)
	}
	return <-sent
}

// A replier writes to one peer from an unconnected socket.
type replier struct {
	*net.UDPConn
	peer netip.AddrPort
}

func (r replier) Write(b []byte) (int, error) { return r.WriteToUDPAddrPort(b, r.peer) }

// allowFragments has routers cut a long datagram, rather than refuse it.
func allowFragments(c syscall.Conn) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	if err := raw.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
	}); err != nil {
		return err
	}
	return err
}

func deadline() time.Time { return time.Now().Add(testbed.Patience) }
