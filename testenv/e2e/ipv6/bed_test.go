package ipv6

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

var (
	check    = bedtest.Check
	contains = bedtest.Contains
)

func must[T any](v T, err error) func(*testing.T) T { return bedtest.Must(v, err) }

// sites is the standard topology's nodes of those names, with both families everywhere.
func sites(names ...string) *testbed.Topology {
	return testbed.Standard().Keep(append([]string{"dns", "gwa"}, names...)...).AddIPv6()
}

func sh(t *testing.T, h *testbed.Host, format string, args ...any) string {
	t.Helper()
	return must(h.Run(t.Context(), "sh", "-ec", fmt.Sprintf(format, args...)))(t)
}

// known waits until a host has an address by name. One that has never sent is found by a search.
func known(t *testing.T, from *testbed.Host, name string) (a netip.Addr) {
	t.Helper()
	check(t, testbed.Until(t.Context(), func() (err error) {
		a, err = from.Lookup(t.Context(), name)
		return err
	}))
	return a
}

// echo serves a port over TCP and UDP, and counts what arrives.
func echo(t *testing.T, h *testbed.Host, port uint16) *atomic.Int32 {
	t.Helper()
	arrived, address := new(atomic.Int32), fmt.Sprint(":", port)
	l, c := must(h.Listen(address))(t), must(h.ListenUDP(address))(t)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			arrived.Add(1)
			go func() { _, _ = io.Copy(conn, conn); conn.Close() }()
		}
	}()
	go func() {
		for buf := make([]byte, 1<<16); ; {
			n, from, err := c.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			arrived.Add(1)
			_, _ = c.WriteToUDPAddrPort(buf[:n], from)
		}
	}()
	return arrived
}

func dial(t *testing.T, h *testbed.Host, proto string, to netip.Addr, port uint16) net.Conn {
	t.Helper()
	return must(h.Dial(t.Context(), proto, netip.AddrPortFrom(to, port).String()))(t)
}

// exchange sends some bytes to an echo server, and wants them back within a time.
func exchange(c net.Conn, size int, patience time.Duration) error {
	want, got := make([]byte, size), make([]byte, size)
	rand.Read(want)
	if err := c.SetDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	sent := make(chan error, 1)
	go func() { _, err := c.Write(want); sent <- err }()
	if _, err := io.ReadFull(c, got); err != nil {
		return fmt.Errorf("%d bytes to %v over %s: %w", size, c.RemoteAddr(), c.RemoteAddr().Network(), err)
	}
	if !bytes.Equal(got, want) {
		return errors.New("the bytes changed on the way")
	}
	return <-sent
}

func passes(t *testing.T, c net.Conn, size int) {
	t.Helper()
	check(t, exchange(c, size, testbed.Patience))
}

// dropped waits until a gateway has dropped more packets for a reason than it had before send.
func dropped(t *testing.T, g *testbed.Gateway, why string, send func()) {
	t.Helper()
	bedtest.Counted(t, g, "drop."+why, 1, send)
}
