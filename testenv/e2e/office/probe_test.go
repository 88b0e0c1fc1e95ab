package office

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// Every server has these ports. What the firewall does to each is in same_test.go.
var ports = []int{22, 25, 80, 7001, 7002, 7003, 7004, 7005, 8000}

const (
	esp, gre = 50, 47

	patience = testbed.Patience
	rounds   = 40
	header   = 32 // an answer starts with whom the server saw, padded to this
)

func answer(from net.Addr, data []byte) []byte {
	addr, _, _ := strings.Cut(from.String(), ":")
	return append(fmt.Appendf(nil, "%-*s", header, addr), data...)
}

// serve answers TCP, UDP, ESP and GRE with the caller's address and its own bytes.
func serve(t *testing.T, h *testbed.Host) {
	t.Helper()
	for _, port := range ports {
		l := bedtest.Must(h.Listen(fmt.Sprint(":", port)))(t)
		go func() {
			for c, err := l.Accept(); err == nil; c, err = l.Accept() {
				go func() {
					defer c.Close()
					_, _ = io.Copy(c, io.MultiReader(bytes.NewReader(answer(c.RemoteAddr(), nil)), c))
				}()
			}
		}()
		go echo(bedtest.Must(h.ListenUDP(fmt.Sprint(":", port)))(t), 0)
	}
	if h.Name == "hostd" || h.Name == "nas" {
		for _, proto := range []int{esp, gre} {
			var c net.PacketConn
			check(t, h.Do(func() (err error) { c, err = net.ListenPacket(fmt.Sprint("ip4:", proto), "0.0.0.0"); return err }))
			t.Cleanup(func() { c.Close() })
			go echo(c, len(greHeader))
		}
	}
}

// greHeader also does as the start of an ESP packet.
var greHeader = []byte{0, 0, 8, 0}

func echo(c net.PacketConn, keep int) {
	buf := make([]byte, 1<<16)
	for {
		n, from, err := c.ReadFrom(buf)
		if err != nil {
			return
		}
		_, _ = c.WriteTo(append(buf[:keep:keep], answer(from, buf[keep:n])...), from)
	}
}

// A call is a connection to one of those servers.
type call struct {
	net.Conn
	network string
	seenAs  string
}

func dial(ctx context.Context, h *testbed.Host, network, address string) (_ *call, err error) {
	var c net.Conn
	if strings.HasPrefix(network, "ip4:") {
		err = h.Do(func() (err error) { c, err = net.Dial(network, address); return err })
	} else {
		c, err = h.DialWith(ctx, net.Dialer{Control: hearEveryError}, network, address)
	}
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { c.Close() })
	return greet(c, network)
}

func greet(conn net.Conn, network string) (c *call, err error) {
	if c = (&call{Conn: conn, network: network}); network == "tcp" {
		seen := make([]byte, header)
		_ = c.SetDeadline(time.Now().Add(patience))
		_, err = io.ReadFull(c, seen)
		c.seenAs = strings.TrimSpace(string(seen))
	}
	return c, err
}

func hearEveryError(_, _ string, raw syscall.RawConn) (err error) {
	failed := raw.Control(func(fd uintptr) { err = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IP, syscall.IP_RECVERR, 1) })
	return errors.Join(failed, err)
}

// exchange sends some bytes, and wants them back.
func (c *call) exchange(size int) (err error) {
	_ = c.SetDeadline(time.Now().Add(patience))
	sent, got := bytes.Repeat([]byte{byte(size)}, size), make([]byte, size+1024)
	var n int
	switch conn := c.Conn.(type) {
	case *net.TCPConn:
		go conn.Write(sent) //nolint:errcheck // the read fails too
		n, err = io.ReadFull(conn, got[:size])
	case *net.IPConn:
		if _, err = conn.Write(append(greHeader[:4:4], sent...)); err == nil {
			n, _, err = conn.ReadFrom(got)
			n = copy(got, got[min(n, len(greHeader)):n])
		}
	default:
		if _, err = conn.Write(sent); err == nil {
			n, err = conn.Read(got)
		}
	}
	if got = got[:n]; err == nil && c.network != "tcp" && n >= header {
		c.seenAs, got = strings.TrimSpace(string(got[:header])), got[header:]
	}
	if err == nil && !bytes.Equal(got, sent) {
		err = fmt.Errorf("sent %d bytes, and got %d others", size, len(got))
	}
	return err
}

// talk uses a call enough for it to reach the fast path, and with a packet that is too big.
func (c *call) talk() error {
	for range rounds {
		if err := c.exchange(100); err != nil {
			return err
		}
	}
	if c.network == "tcp" {
		return c.exchange(300_000)
	}
	return c.exchange(4000)
}

// counter returns the packets of a named counter in the operator's table.
func (o *office) counter(t *testing.T, name string) int {
	t.Helper()
	return numberAfter(t, "packets ", sh(t, o.gw.Host, "nft list counter inet filter "+name))
}

func numberAfter(t *testing.T, pattern, text string) int {
	t.Helper()
	m := regexp.MustCompile(pattern + `(\d+)`).FindStringSubmatch(text)
	if m == nil {
		t.Fatalf("no number follows %q in:\n%s", pattern, text)
	}
	return bedtest.Must(strconv.Atoi(m[1]))(t)
}

// The outcomes of a try, other than the address that the server saw.
const (
	dropped = "dropped" // by the operator's firewall
	refused = "refused"
)

// try says what becomes of a call.
func (o *office) try(t *testing.T, from, network, to string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	before, outcome := o.counter(t, dropped), make(chan string, 1)
	go func() {
		c, err := dial(ctx, o.Host(from), network, to)
		if err == nil {
			err = c.talk()
		}
		switch {
		case err == nil:
			outcome <- c.seenAs
		case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.EHOSTUNREACH), errors.Is(err, syscall.ENETUNREACH):
			outcome <- refused
		default:
			outcome <- err.Error()
		}
	}()
	for pace := time.Tick(50 * time.Millisecond); ; {
		select {
		case s := <-outcome:
			if a, err := netip.ParseAddr(s); err == nil && proxyPool.Contains(a) {
				return proxy
			}
			return s
		case <-pace:
			if o.counter(t, dropped) > before {
				cancel()
				<-outcome // or a SYN that is sent again could count against the next call
				return dropped
			}
		}
	}
}

const proxy = "a proxy address"

var proxyPool = netip.MustParsePrefix("198.18.0.0/16")

// A row is a call, and what must become of it by both TCP and UDP.
type row struct{ name, from, to, want string }

func (o *office) tryAll(t *testing.T, rows []row) {
	t.Helper()
	for _, r := range rows {
		for _, network := range []string{"tcp", "udp"} {
			if got := o.try(t, r.from, network, r.to); got != r.want {
				t.Errorf("%s: %s from %s to %s: got %s, want %s", r.name, network, r.from, r.to, got, r.want)
			}
		}
	}
}
