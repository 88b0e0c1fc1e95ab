package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"customeredge/testenv/internal/testbed"
)

var transports = []string{"tcp", "udp"}

// A conversation is both ends of a TCP connection or a UDP flow.
type conversation struct {
	caller, callee net.Conn
	proto          string
	port           uint16 // the callee's
}

// connect has one host call another at an address, on a new port.
func connect(t *testing.T, proto string, from, to *testbed.Host, at netip.Addr) conversation {
	t.Helper()
	return connectWith(t, net.Dialer{}, proto, from, to, at)
}

func connectWith(t *testing.T, d net.Dialer, proto string, from, to *testbed.Host, at netip.Addr) conversation {
	t.Helper()
	c := conversation{proto: proto, port: newPort()}
	target := netip.AddrPortFrom(at, c.port).String()
	var err error
	if proto == "udp" {
		server := listenUDP(t, to, c.port)
		c.caller, err = from.DialWith(t.Context(), d, proto, target)
		check(t, err)
		send(t, c.caller, []byte("hello"))
		_, caller := receiveFrom(t, server)
		c.callee = replier{server, caller}
		return c
	}
	server := listenTCP(t, to, c.port)
	c.caller, err = from.DialWith(t.Context(), d, proto, target)
	check(t, err)
	check(t, server.SetDeadline(deadline()))
	c.callee, err = server.Accept()
	check(t, err)
	t.Cleanup(func() { c.callee.Close() })
	return c
}

// A replier writes to one peer from an unconnected socket.
type replier struct {
	*net.UDPConn
	peer netip.AddrPort
}

func (r replier) Write(b []byte) (int, error) { return r.WriteToUDPAddrPort(b, r.peer) }
func (r replier) RemoteAddr() net.Addr        { return net.UDPAddrFromAddrPort(r.peer) }

// seenAs returns the caller's address as the callee has it.
func (c conversation) seenAs() netip.AddrPort {
	return netip.MustParseAddrPort(c.callee.RemoteAddr().String())
}

// exchange sends size bytes each way, and checks that they arrive intact.
func (c conversation) exchange(t *testing.T, size int) {
	t.Helper()
	transfer(t, c.caller, c.callee, size)
	transfer(t, c.callee, c.caller, size)
}

func transfer(t *testing.T, from, to net.Conn, size int) {
	t.Helper()
	data := noise(size)
	sent := make(chan error, 1)
	go func() {
		err := from.SetWriteDeadline(deadline())
		if err == nil {
			_, err = from.Write(data)
		}
		sent <- err
	}()
	expect(t, to, data)
	check(t, <-sent)
}

// expect checks the next bytes of a stream, or the next datagram.
func expect(t *testing.T, c net.Conn, want []byte) {
	t.Helper()
	check(t, c.SetReadDeadline(deadline()))
	got := make([]byte, len(want)+1)
	var n int
	var err error
	if _, stream := c.(*net.TCPConn); stream {
		n, err = io.ReadFull(c, got[:len(want)])
	} else {
		n, err = c.Read(got)
	}
	if err != nil || !bytes.Equal(got[:n], want) {
		t.Fatalf("received %d bytes, %.20q, want %d, %.20q: %v", n, got[:n], len(want), want, err)
	}
}

// expectError checks that an ICMP error or a reset has reached a socket.
func expectError(t *testing.T, c net.Conn, want syscall.Errno) {
	t.Helper()
	check(t, c.SetReadDeadline(deadline()))
	if _, err := c.Read(make([]byte, 1)); !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

// expectRefusal checks how a call to an address ends.
func expectRefusal(t *testing.T, proto string, from *testbed.Host, to netip.AddrPort, want syscall.Errno) {
	t.Helper()
	c, err := from.Dial(t.Context(), proto, to.String())
	if proto == "udp" {
		check(t, err)
		setOption(t, c, syscall.IPPROTO_IP, syscall.IP_RECVERR, 1) // or UDP ignores "host unreachable"
		send(t, c, []byte("anyone?"))
		expectError(t, c, want)
	} else if !errors.Is(err, want) {
		t.Fatalf("calling %s: got the error %v, want %v", to, err, want)
	}
}

// noise returns bytes that depend only on their number.
func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(data) // it cannot fail
	return data
}

func deadline() time.Time { return time.Now().Add(testbed.Patience) }

func listenTCP(t *testing.T, h *testbed.Host, port uint16) *net.TCPListener {
	t.Helper()
	l, err := h.Listen(fmt.Sprint(":", port))
	check(t, err)
	return l
}

func listenUDP(t *testing.T, h *testbed.Host, port uint16) *net.UDPConn {
	t.Helper()
	c, err := h.ListenUDP(fmt.Sprint(":", port))
	check(t, err)
	return c
}

func send(t *testing.T, c net.Conn, data []byte) {
	t.Helper()
	check(t, c.SetWriteDeadline(deadline()))
	_, err := c.Write(data)
	check(t, err)
}

func receiveFrom(t *testing.T, c *net.UDPConn) ([]byte, netip.AddrPort) {
	t.Helper()
	check(t, c.SetReadDeadline(deadline()))
	buf := make([]byte, 1<<16)
	n, from, err := c.ReadFromUDPAddrPort(buf)
	check(t, err)
	return buf[:n], from
}

func withSocket(t *testing.T, c net.Conn, f func(fd int) error) {
	t.Helper()
	raw, err := c.(syscall.Conn).SyscallConn()
	check(t, err)
	check(t, raw.Control(func(fd uintptr) { err = f(int(fd)) }))
	check(t, err)
}

func setOption(t *testing.T, c net.Conn, level, option, value int) {
	t.Helper()
	withSocket(t, c, func(fd int) error { return syscall.SetsockoptInt(fd, level, option, value) })
}

// ping needs an answer to each of three requests. target may begin with options.
func ping(t *testing.T, h *testbed.Host, size int, target string) {
	t.Helper()
	run(t, h, "ping -n -q -A -c 3 -w %d -s %d %s", testbed.Patience/time.Second, size, target)
}

func capture(t *testing.T, h *testbed.Host, iface string) *testbed.Capture {
	t.Helper()
	c, err := h.Capture(iface)
	check(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func await(t *testing.T, c *testbed.Capture, match func(testbed.Packet) bool) testbed.Packet {
	t.Helper()
	p, err := c.Wait(t.Context(), match)
	check(t, err)
	return p
}

// arrived returns the incoming packets that match, so far.
func arrived(t *testing.T, c *testbed.Capture, match func(testbed.Packet) bool) (packets []testbed.Packet) {
	t.Helper()
	all, err := c.Packets()
	check(t, err)
	for _, p := range all {
		if !p.Outgoing && match(p) {
			packets = append(packets, p)
		}
	}
	return packets
}

func toPort(port uint16) func(testbed.Packet) bool {
	return func(p testbed.Packet) bool { return p.Dst.Port() == port }
}

// craft returns a datagram, a SYN or an echo request, whose identifier is the
// source port.
func craft(t *testing.T, proto string, src, dst netip.AddrPort, payload []byte) []byte {
	t.Helper()
	ip := &layers.IPv4{Version: 4, TTL: 64, SrcIP: src.Addr().AsSlice(), DstIP: dst.Addr().AsSlice()}
	var transport gopacket.SerializableLayer
	switch proto {
	case "udp":
		udp := &layers.UDP{SrcPort: layers.UDPPort(src.Port()), DstPort: layers.UDPPort(dst.Port())}
		check(t, udp.SetNetworkLayerForChecksum(ip))
		ip.Protocol, transport = layers.IPProtocolUDP, udp
	case "tcp":
		tcp := &layers.TCP{SrcPort: layers.TCPPort(src.Port()), DstPort: layers.TCPPort(dst.Port()), SYN: true, Window: 1000}
		check(t, tcp.SetNetworkLayerForChecksum(ip))
		ip.Protocol, transport = layers.IPProtocolTCP, tcp
	default:
		ip.Protocol = layers.IPProtocolICMPv4
		transport = &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(layers.ICMPv4TypeEchoRequest, 0), Id: src.Port()}
	}
	buf := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	check(t, gopacket.SerializeLayers(buf, options, ip, transport, gopacket.Payload(payload)))
	return buf.Bytes()
}
