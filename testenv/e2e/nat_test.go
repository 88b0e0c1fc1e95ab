package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestNATDiscovery(t *testing.T) {
	bedtest.Need(t, "turnserver", "turnutils_natdiscovery")
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bed := bedtest.Start(t, withFastPath(topology("hosta", "hostd"), fast))
		hostd := bed.Host("hostd")
		server, err := hostd.Start("turnserver", strings.Fields(`-n --stun-only --no-cli --no-tcp --no-tls --no-dtls --relay-threads 0
			-L 198.51.100.100 -L 198.51.100.101 --log-file stdout --pidfile turn.pid --db turn.db`)...)
		check(t, err)
		check(t, server.Until(t.Context(), func() error {
			if n := len(procTable(t, hostd, "udp")) - 1; n < 4 {
				return fmt.Errorf("%d of two ports on two addresses are open", n)
			}
			return nil
		}))
		for option, want := range map[string]string{
			"-m": "NAT with Endpoint Independent Mapping!",
			"-f": "NAT with Address Dependent Filtering!",
			"-H": "Received a request (maybe a successful hairpinning)",
		} {
			if out := run(t, bed.Host("hosta"), "turnutils_natdiscovery %s %s", option, hostd.Addr()); !strings.Contains(out, want) {
				t.Errorf("with %s, want %q:\n%s", option, want, out)
			}
		}
	})
}

// mapped sends from a port of a host to hostd, and returns the source seen there.
func mapped(t *testing.T, bed *testbed.Bed, proto, host string, port uint16) netip.AddrPort {
	t.Helper()
	d := net.Dialer{LocalAddr: &net.UDPAddr{Port: int(port)}}
	if proto == "tcp" {
		d.LocalAddr = &net.TCPAddr{Port: int(port)}
	}
	return connectWith(t, d, proto, bed.Host(host), bed.Host("hostd"), bed.Host("hostd").Addr()).seenAs()
}

func TestNATPorts(t *testing.T) {
	t.Parallel()
	// The gateway keeps all but the first 2,000 unprivileged ports, and binds some of those.
	const ephemeral, firstBound, lastBound = 3024, 2000, 2300
	bed := bedtest.Wire(t, topology("hosta", "twin", "hostd"))
	gw := bed.Gateway("gwa")
	bedtest.Sysctl(t, gw.Host, "ipv4/ip_local_port_range", fmt.Sprint(ephemeral, " 65535"))
	for port := uint16(firstBound); port <= lastBound; port++ {
		listenTCP(t, gw.Host, port)
		listenUDP(t, gw.Host, port)
	}
	check(t, gw.Start(t.Context()))

	for _, proto := range transports {
		if got := mapped(t, bed, proto, "hosta", 1500); got != netip.AddrPortFrom(uplinkA, 1500) {
			t.Errorf("%s: a free port was mapped to %s", proto, got)
		}
		if got := mapped(t, bed, proto, "twin", 1500); got.Port() == 1500 {
			t.Errorf("%s: two hosts with one address share %s", proto, got)
		}
		for i := range uint16(25) {
			for _, port := range []uint16{firstBound + i, 20000 + i} {
				got := mapped(t, bed, proto, "hosta", port).Port()
				if got < 1024 || got >= ephemeral || firstBound <= got && got <= lastBound || got%2 != port%2 {
					t.Errorf("%s/%d was mapped to %d", proto, port, got)
				}
			}
		}
	}
}

func TestNATGivesUpAPortThatIsBoundLater(t *testing.T) {
	t.Parallel()
	const port = 5000
	bed := bedtest.Start(t, topology("hosta", "hostd"))
	gw, hostd := bed.Gateway("gwa"), bed.Host("hostd")
	c := connectWith(t, net.Dialer{LocalAddr: &net.UDPAddr{Port: port}}, "udp", bed.Host("hosta"), hostd, hostd.Addr())
	if c.seenAs().Port() != port {
		t.Fatalf("mapped to %s", c.seenAs())
	}
	own := listenUDP(t, gw.Host, port)
	bedtest.Until(t, func() error {
		if flows := flowsTo(t, gw, "udp", c.port); len(flows) > 0 {
			return fmt.Errorf("NAT still has the port: %+v", flows)
		}
		return nil
	})
	transfer(t, c.callee, own, 10)
	send(t, c.caller, []byte("again"))
	if _, from := receiveFrom(t, c.callee.(replier).UDPConn); from.Port() == port {
		t.Errorf("mapped to %s again", from)
	}
}

func TestNATFollowsTheUplink(t *testing.T) {
	t.Parallel()
	topo := topology("hosta", "hostd")
	wan := &topo.Node("gwa").Interfaces[0]
	wan.Addrs = append(wan.Addrs, netip.MustParsePrefix("198.51.100.5/24"), netip.MustParsePrefix("198.51.100.6/24"))
	bed := bedtest.Start(t, topo)
	gw, hostd := bed.Gateway("gwa"), bed.Host("hostd")

	paired := mapped(t, bed, "udp", "hosta", 0).Addr()
	for range 10 {
		for _, proto := range transports {
			if got := mapped(t, bed, proto, "hosta", 0).Addr(); got != paired {
				t.Errorf("one host left from %s and from %s", paired, got)
			}
		}
	}

	// As a DHCP client does with a new lease.
	leased := addr("198.51.100.7")
	run(t, gw.Host, "ip address flush dev wan0")
	run(t, gw.Host, "ip address add %s/24 dev wan0", leased)
	bedtest.Until(t, func() error { return answersAt(t, gw, leased) })
	if got := mapped(t, bed, "tcp", "hosta", 0).Addr(); got != leased {
		t.Errorf("left from %s, want %s", got, leased)
	}
	if got := gist(askAt(t, hostd, "udp", leased, question("ns.cesa.test", dns.TypeA))); got != "NOERROR "+leased.String() {
		t.Errorf("the name server's address is %s", got)
	}
	if addrs := run(t, gw.Host, "ip address show dev wan0"); !strings.Contains(addrs, webPublic.String()) {
		t.Errorf("a host's public address was not put back:\n%s", addrs)
	}
}

// answersAt reports whether the DNS server has an address, which is the last
// step in following a change.
func answersAt(t *testing.T, g *testbed.Gateway, a netip.Addr) error {
	t.Helper()
	if sockets := run(t, g.Host, "ss -Hlnu src %s:53", a); sockets == "" {
		return fmt.Errorf("nothing listens at %s:53", a)
	}
	return nil
}

// TestIdleTimeout checks that packets which only eBPF sees keep a flow alive,
// and that eBPF forgets it when the engine does.
func TestIdleTimeout(t *testing.T) {
	t.Parallel()
	const timeout = 3 * time.Second
	topo := topology("hosta", "hostd")
	topo.Node("gwa").Gateway.Timeouts.UDP = timeout
	bed := bedtest.Start(t, topo)
	gw, c := bed.Gateway("gwa"), publicOut.on(t, bed).connect(t, "udp")

	_, before := queued(t, gw)
	during(t, timeout+time.Second, func() { c.exchange(t, 10) })
	if _, after := queued(t, gw); after != before {
		t.Errorf("a busy flow went back to the engine %d times", after-before)
	}
	bedtest.Until(t, func() error {
		if s := status(t, gw); s.Flows+s.Mappings > 0 {
			return fmt.Errorf("%d flows and %d mappings are left", s.Flows, s.Mappings)
		}
		return nil
	})
	w := newWatch(t, bed, "hosta")
	bedtest.Counted(t, gw, "drop.no_mapping", 1, func() { send(t, c.callee, []byte(forbidden)) })
	w.sawNothing(t)
}
