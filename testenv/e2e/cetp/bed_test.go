package cetp

import (
	"flag"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// TestMain runs more tests at once than there are cores, as most of them wait.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

const (
	openPort   = 8000
	closedPort = 9000
)

var addr = netip.MustParseAddr

var check = bedtest.Check

// pair is sites A and B, and the public resolver.
func pair(more ...string) *testbed.Topology {
	return testbed.Standard().Keep(append(more, "dns", "gwa", "hosta", "gwb", "hostb")...)
}

func configOf(topo *testbed.Topology, gateway string) *testbed.Config {
	return topo.Node(gateway).Gateway
}

func start(t *testing.T, topo *testbed.Topology) *testbed.Bed {
	t.Helper()
	bed := bedtest.Start(t, topo)
	awaitPeer(t, bed.Gateway("gwa"), "cesb.test", connected)
	return bed
}

func shell(t *testing.T, h *testbed.Host, script string) string {
	t.Helper()
	out, err := h.Run(t.Context(), "sh", "-ec", script)
	check(t, err)
	return strings.TrimSpace(out)
}

// ces runs a command of one or two words, and returns what it prints.
func ces(t *testing.T, g *testbed.Gateway, command string, args ...string) string {
	t.Helper()
	out, err := g.CES(t.Context(), command, args...)
	check(t, err)
	return strings.TrimSpace(out)
}

func reload(t *testing.T, g *testbed.Gateway) {
	t.Helper()
	check(t, bedtest.Reload(t, g))
}

func connected(p admin.PeerDetail) bool { return p.Connected }

func refusedFor(text string) func(admin.PeerDetail) bool {
	return func(p admin.PeerDetail) bool {
		return p.LastRefusal != nil && strings.Contains(p.LastRefusal.Text, text)
	}
}

func awaitPeer(t *testing.T, g *testbed.Gateway, zone string, ok func(admin.PeerDetail) bool) (found admin.PeerDetail) {
	t.Helper()
	check(t, testbed.Until(t.Context(), func() error {
		peers, err := g.Peers(t.Context())
		for _, found = range peers {
			if found.Zone == zone && ok(found) {
				return nil
			}
		}
		return fmt.Errorf("%s has the peers %+v, and last refused %+v (%w)", g.Name, peers, found.LastRefusal, err)
	}))
	return found
}

func counters(t *testing.T, g *testbed.Gateway) map[string]uint64 {
	t.Helper()
	s, err := g.Status(t.Context())
	check(t, err)
	return s.Counters
}

// ask returns the response code for a name, and the text of its extended error.
func ask(t *testing.T, h *testbed.Host, name string) string {
	t.Helper()
	reply, err := h.Exchange(t.Context(), "udp", h.DNS, new(dns.Msg).SetQuestion(name+".", dns.TypeA).SetEdns0(1232, false))
	check(t, err)
	text := dns.RcodeToString[reply.Rcode]
	for _, option := range reply.IsEdns0().Option {
		if ede, ok := option.(*dns.EDNS0_EDE); ok {
			text += " " + ede.ExtraText
		}
	}
	return text
}

// serveEcho answers each datagram on openPort with its sender's address, a space and itself.
func serveEcho(t *testing.T, h *testbed.Host) {
	t.Helper()
	c, err := h.ListenUDP(fmt.Sprint(":", openPort))
	check(t, err)
	go func() {
		for buf := make([]byte, 2048); ; {
			n, from, err := c.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			_, _ = c.WriteToUDPAddrPort(fmt.Appendf(nil, "%v %s", from.Addr().Unmap(), buf[:n]), from)
		}
	}()
}

func dial(t *testing.T, h *testbed.Host, network, name string, port int) net.Conn {
	t.Helper()
	c, err := h.Dial(t.Context(), network, fmt.Sprintf("%s:%d", name, port))
	check(t, err)
	return c
}

// echo sends a text once, and returns the address that the server saw.
func echo(c net.Conn, text string) (string, error) {
	if err := c.SetDeadline(time.Now().Add(testbed.Patience)); err != nil {
		return "", err
	}
	if _, err := c.Write([]byte(text)); err != nil {
		return "", err
	}
	buf := make([]byte, 2048)
	n, err := c.Read(buf)
	seen, got, _ := strings.Cut(string(buf[:n]), " ")
	if err == nil && got != text {
		err = fmt.Errorf("sent %q and got %q", text, got)
	}
	return seen, err
}

// call has a host reach an echo server, and returns the name that the server's
// site gives the caller.
func call(t *testing.T, from, to *testbed.Host, name string) string {
	t.Helper()
	seen, err := echo(dial(t, from, "udp", name, openPort), "hello")
	check(t, err)
	reverse, err := dns.ReverseAddr(seen)
	check(t, err)
	reply, err := to.Exchange(t.Context(), "udp", to.DNS, new(dns.Msg).SetQuestion(reverse, dns.TypePTR))
	check(t, err)
	if len(reply.Answer) != 1 {
		t.Fatalf("%s has no name: %v", seen, reply)
	}
	return strings.TrimSuffix(reply.Answer[0].(*dns.PTR).Ptr, ".")
}

// An authority is a CA made with openssl, as the manual shows.
type authority struct {
	*testbed.Host
	t *testing.T
}

func newAuthority(t *testing.T, h *testbed.Host) authority {
	t.Helper()
	bedtest.Need(t, "openssl")
	shell(t, h, fromManual(t, "openssl req"))
	return authority{h, t}
}

// fromManual returns the command of docs/peering.md that starts with a text.
func fromManual(t *testing.T, start string) string {
	t.Helper()
	manual, err := os.ReadFile("../../../docs/peering.md")
	check(t, err)
	for line := range strings.Lines(string(manual)) {
		if strings.HasPrefix(line, start) {
			return line
		}
	}
	t.Fatalf("the manual has no %q", start)
	return ""
}

func (ca authority) root() string { return ca.Path("ca.pem") }

// certify signs the gateway's request, and names the certificate in its Config.
func (ca authority) certify(g *testbed.Gateway) {
	ca.t.Helper()
	check(ca.t, g.WriteConfig(ca.t.Context()))
	check(ca.t, ca.WriteFile("site.csr", []byte(ces(ca.t, g, "key", "request")+"\n")))
	shell(ca.t, ca.Host, strings.Replace(fromManual(ca.t, "echo"), "oslo.sites.example.net", g.Config.Zone, 1))
	check(ca.t, g.WriteFile("site.pem", []byte(shell(ca.t, ca.Host, fromManual(ca.t, "openssl x509")+"cat site.pem")+"\n")))
	g.Config.CETP.Certificate = g.Path("site.pem")
}
