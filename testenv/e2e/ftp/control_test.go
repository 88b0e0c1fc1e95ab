package ftp

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/textproto"
	"os"
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/testbed"
)

// A control is one end of a control connection, for what no client program does.
type control struct {
	*textproto.Reader
	t    *testing.T
	host *testbed.Host
	conn net.Conn
}

func newControl(t *testing.T, h *testbed.Host, conn net.Conn) *control {
	return &control{textproto.NewReader(bufio.NewReader(conn)), t, h, conn}
}

func addrOf(a net.Addr) netip.AddrPort {
	p := a.(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(p.Addr().Unmap(), p.Port())
}

func (c *control) own() netip.Addr  { return addrOf(c.conn.LocalAddr()).Addr() }
func (c *control) peer() netip.Addr { return addrOf(c.conn.RemoteAddr()).Addr() }

func deadline() time.Time { return time.Now().Add(testbed.Patience) }

// dial connects a host to one of the servers.
func (s *scene) dial(t *testing.T, h *testbed.Host, d net.Dialer, server string) *control {
	t.Helper()
	conn, err := h.DialWith(t.Context(), d, "tcp", netip.AddrPortFrom(s.addr[server], 21).String())
	check(t, err)
	return newControl(t, h, conn)
}

func (s *scene) login(t *testing.T, server string) *control {
	t.Helper()
	return s.dial(t, s.client, net.Dialer{}, server).login()
}

func (s *scene) loginSecurely(t *testing.T, server string) *control {
	t.Helper()
	c := s.dial(t, s.client, net.Dialer{}, server)
	c.reply(220)
	c = c.secure()
	c.do(230, "USER anonymous")
	return c
}

func (c *control) login() *control {
	c.t.Helper()
	c.reply(220)
	c.do(230, "USER anonymous")
	c.do(200, "TYPE I")
	return c
}

func (c *control) send(line string) {
	c.t.Helper()
	check(c.t, c.conn.SetDeadline(deadline()))
	_, err := io.WriteString(c.conn, line+"\r\n")
	check(c.t, err)
}

func (c *control) line() string {
	c.t.Helper()
	check(c.t, c.conn.SetDeadline(deadline()))
	line, err := c.ReadLine()
	check(c.t, err)
	return line
}

// reply reads a reply, which must have a code.
func (c *control) reply(code int) string {
	c.t.Helper()
	check(c.t, c.conn.SetDeadline(deadline()))
	_, text, err := c.ReadResponse(code)
	check(c.t, err)
	return fmt.Sprint(code, " ", text)
}

func (c *control) do(code int, command string) string {
	c.t.Helper()
	c.send(command)
	return c.reply(code)
}

// secure encrypts the control connection, and leaves data connections plain.
func (c *control) secure() *control {
	c.t.Helper()
	c.do(234, "AUTH TLS")
	return c.encrypt()
}

func (c *control) encrypt() *control {
	return newControl(c.t, c.host, tls.Client(c.conn, &tls.Config{InsecureSkipVerify: true}))
}

// listen opens a data port, and returns its address.
func (c *control) listen() (*net.TCPListener, netip.AddrPort) {
	c.t.Helper()
	l, err := c.host.Listen(netip.AddrPortFrom(c.own(), 0).String())
	check(c.t, err)
	return l, addrOf(l.Addr())
}

func accept(t *testing.T, l *net.TCPListener) net.Conn {
	t.Helper()
	check(t, l.SetDeadline(deadline()))
	conn, err := l.Accept()
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

var passiveCode = map[mode]int{pasv: 227, epsv: 229}

// begin starts a transfer, and returns its data connection.
func (c *control) begin(m mode, command string) (data net.Conn) {
	c.t.Helper()
	if m.passive() {
		a, err := parseAnnounced(c.do(passiveCode[m], string(m)), c.peer())
		check(c.t, err)
		data, err = c.host.Dial(c.t.Context(), "tcp", a.String())
		check(c.t, err)
		c.do(150, command)
	} else {
		l, a := c.listen()
		defer l.Close()
		c.do(200, announce(m, a))
		c.do(150, command)
		data = accept(c.t, l)
	}
	if from := addrOf(data.RemoteAddr()).Addr(); from != c.peer() {
		c.t.Fatalf("data is with %s, and control with %s", from, c.peer())
	}
	return data
}

// fetch downloads the sample, and compares it with the server's.
func (c *control) fetch(m mode, server *testbed.Host) {
	c.t.Helper()
	data := c.begin(m, "RETR "+sample)
	check(c.t, data.SetDeadline(deadline()))
	got, err := io.ReadAll(data)
	check(c.t, err)
	data.Close()
	c.reply(226)
	want, err := os.ReadFile(server.Path("files", sample))
	check(c.t, err)
	if string(got) != string(want) {
		c.t.Fatalf("%s brought %d bytes that are not the file", m, len(got))
	}
}

// announce returns the command or reply that gives a data port in a mode.
func announce(m mode, a netip.AddrPort) string {
	numbers := fmt.Sprintf("%s,%d,%d", strings.ReplaceAll(a.Addr().String(), ".", ","), a.Port()>>8, a.Port()&255)
	return map[mode]string{
		port: "PORT " + numbers,
		eprt: fmt.Sprintf("EPRT |1|%s|%d|", a.Addr(), a.Port()),
		pasv: "227 Entering Passive Mode (" + numbers + ")",
		epsv: fmt.Sprintf("229 Entering Extended Passive Mode (|||%d|)", a.Port()),
	}[m]
}

// parseAnnounced undoes announce. A 229 means the peer.
func parseAnnounced(line string, peer netip.Addr) (netip.AddrPort, error) {
	text := line[strings.IndexByte(line, ' ')+1:]
	text = text[strings.IndexByte(text, '(')+1:]
	var b [6]byte
	var port uint16
	if _, err := fmt.Sscanf(text, "|||%d|", &port); err == nil {
		return netip.AddrPortFrom(peer, port), nil
	}
	if f := strings.Split(text, "|"); len(f) == 5 {
		return netip.ParseAddrPort(f[2] + ":" + f[3])
	}
	if _, err := fmt.Sscanf(text, "%d,%d,%d,%d,%d,%d", &b[0], &b[1], &b[2], &b[3], &b[4], &b[5]); err != nil {
		return netip.AddrPort{}, fmt.Errorf("no address in %q: %w", line, err)
	}
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[:4])), uint16(b[4])<<8|uint16(b[5])), nil
}
