package dnsproxy

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func (c client) expectClosed() {
	c.t.Helper()
	if _, err := c.ReadMsg(); !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
		c.t.Errorf("got %v, want a closed connection", err)
	}
}

func TestListenChangesTheSet(t *testing.T) {
	r := newRig(t, Config{})
	kept, dropped := r.tcp(lan), r.tcp(lan2)
	kept.expect("cesa.test A", noData)
	dropped.expect("cesa.test A", noData)

	added := Listener{Link: 4, Interface: "lo", Addr: netip.MustParseAddr("127.53.0.4")}
	turned := Listener{Link: public.Link, Addr: public.Addr}
	must(t, r.Listen([]Listener{lan, added, added, turned}))
	dropped.expectClosed()
	for _, c := range []client{kept, r.udp(added), r.tcp(added), r.udp(turned)} {
		c.expect("hosta.cesa.test A", "NOERROR; 198.18.0.1")
	}
	gone := r.udp(lan2)
	gone.send(question("cesa.test A"))
	if _, err := gone.ReadMsg(); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("removed listener: got %v, want a refusal", err)
	}

	for _, conn := range []syscall.Conn{r.sockets[added].udp, r.sockets[added].tcp} {
		raw, err := conn.SyscallConn()
		must(t, err)
		must(t, raw.Control(func(fd uintptr) {
			device, err := unix.GetsockoptString(int(fd), unix.SOL_SOCKET, unix.SO_BINDTODEVICE)
			must(t, err)
			equal(t, "device", device, "lo")
		}))
	}
}

func TestPortInUse(t *testing.T) {
	r := newRig(t, Config{})
	must(t, r.Listen(nil))
	addr := netip.AddrPortFrom(lan.Addr, r.port).String()
	other, err := net.Listen("tcp", addr)
	must(t, err)
	contains(t, fmt.Sprint(r.Listen([]Listener{lan, lan2})), addr, "in use", "stop it")
	r.udp(lan2).expect("cesa.test A", noData)

	must(t, other.Close())
	must(t, r.Listen([]Listener{lan, lan2}))
	r.udp(lan).expect("cesa.test A", noData)
}

func TestUDPBurst(t *testing.T) {
	r := newRig(t, Config{})
	clients := []client{r.udp(lan), r.udp(lan), r.udp(lan)}
	for id := range 3 * batchSize {
		q := question("hosta.cesa.test A")
		q.Id, q.Response = uint16(id), id%5 == 0 // some get no reply, which must not shift the others
		clients[id%3].send(q)
	}
	for id := range 3 * batchSize {
		if id%5 != 0 {
			equal(t, "ID", int(clients[id%3].read().Id), id)
		}
	}
}

func TestTCPPipelining(t *testing.T) {
	wait := make(chan struct{})
	c := newRig(t, Config{Directory: stuckDirectory(wait)}).tcp(lan)
	var stream []byte
	for _, text := range []string{"hostb.cesb.test A", "cesa.test A"} {
		wire, err := question(text).Pack()
		must(t, err)
		stream = append(append(stream, 0, byte(len(wire))), wire...)
	}
	conn := c.Conn.Conn.(*net.TCPConn)
	for i := range stream {
		_, err := conn.Write(stream[i : i+1])
		must(t, err)
	}
	must(t, conn.CloseWrite())
	equal(t, "first reply", summary(c.read()), noData)
	close(wait)
	equal(t, "second reply", summary(c.read()), "NOERROR; 198.18.0.2")
	c.expectClosed()
}

func TestTCPIdleTimeout(t *testing.T) {
	newRig(t, Config{}, func(s *settings) { s.tcpIdle = time.Millisecond }).tcp(public).expectClosed()
}

func TestTCPQuerySizeLimit(t *testing.T) {
	r := newRig(t, Config{})
	c := r.tcp(lan)
	wire, err := question("cesa.test A").Pack()
	must(t, err)
	wire = append(wire, make([]byte, maxTCPQuery-len(wire))...)
	_, err = c.Write(wire)
	must(t, err)
	equal(t, "reply at the limit", summary(c.read()), noData)
	_, err = c.Write(append(wire, 0))
	must(t, err)
	c.expectClosed()
	r.awaitCount("limit_query_size", 1)
}

func TestTCPConnectionShares(t *testing.T) {
	r := newRig(t, Config{}, func(s *settings) { s.conns = share{client: 1, link: 2} })
	first := r.tcp(public)
	first.expect("cesa.test A", noData)
	r.tcp(public).expectClosed()
	r.dial("tcp", public, "127.0.0.2").expect("cesa.test A", noData)
	r.dial("tcp", public, "127.0.0.3").expectClosed()
	r.awaitCount("limit_connections", 2)
	r.tcp(lan).expect("cesa.test A", noData)

	must(t, first.Conn.Conn.(*net.TCPConn).CloseWrite())
	first.expectClosed()
	r.tcp(public).expect("cesa.test A", noData)
}
