package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// acceptRule is the one rule that the documentation asks of an operator.
const acceptRule = "meta mark & 0xff000000 == 0xce000000 accept"

// firewall replaces the operator's forward chain with one rule.
func firewall(t *testing.T, g *testbed.Gateway, format string, args ...any) {
	t.Helper()
	nft(t, g.Host, fmt.Sprintf(`add table inet operator; delete table inet operator
		table inet operator {
			chain forward { type filter hook forward priority filter; %s; }
		}`, fmt.Sprintf(format, args...)))
}

// hits returns the first counter in the operator's table.
func hits(t *testing.T, g *testbed.Gateway) int {
	t.Helper()
	return number(t, regexp.MustCompile(`counter packets (\d+)`).FindStringSubmatch(run(t, g.Host, "nft list table inet operator"))[1])
}

func awaitHits(t *testing.T, g *testbed.Gateway, n int) {
	t.Helper()
	bedtest.Until(t, func() error {
		if got := hits(t, g); got < n {
			return fmt.Errorf("the operator's rule has matched %d packets, want %d", got, n)
		}
		return nil
	})
}

func TestBesideOtherRules(t *testing.T) {
	chain := func(hook string) string {
		return fmt.Sprintf("chain %s { type filter hook %[1]s priority filter; policy drop; %s; }\n", hook, acceptRule)
	}
	rulesets := map[string]string{
		"default drop": "table inet operator {\n" + chain("input") + chain("forward") + chain("output") + "}",
		"stateful default drop": `table inet operator {
			chain forward {
				type filter hook forward priority filter; policy drop
				ct state invalid drop
				ct state established,related accept
				` + acceptRule + `
			}
		}`,
		"default drop that asks for untracked": `table inet operator {
			chain forward { type filter hook forward priority filter; policy drop; ct state { established, untracked } accept; }
		}`,
		"leftover masquerade": `table ip nat {
			chain postrouting { type nat hook postrouting priority srcnat; masquerade random; }
		}`,
	}
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		for name, ruleset := range rulesets {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				topo := withFastPath(topology(everyHost...), fast)
				topo.Network("gwa-lab").MTU = labMTU
				for _, c := range topo.Configs() {
					c.Coexist = c.Coexist && !strings.Contains(ruleset, "untracked")
				}
				bed := bedtest.Wire(t, topo)
				for _, g := range bed.Gateways() {
					nft(t, g.Host, ruleset)
				}
				check(t, bed.Start(t.Context()))
				along(t, bed, paths, func(t *testing.T, r trip) {
					forgetPathMTU(t, r.caller, r.callee)
					testPathMTU(t, r, fast)
					testTraceroute(t, r, fast)
					testPortUnreachable(t, r, fast)
					works(t, r)
					c := r.connect(t, "udp")
					if f := flowTo(t, r.gateways[len(r.gateways)-1], "udp", c.port); c.seenAs() != f.Delivered.Src {
						t.Errorf("the caller is seen as %s, but was translated to %s", c.seenAs(), f.Delivered.Src)
					}
				})
				for host, server := range map[string]netip.Addr{"twin": officeA, "hostd": uplinkA} {
					if reply := askAt(t, bed.Host(host), "tcp", server, question("web.cesa.test", dns.TypeA)); len(reply.Answer) != 1 {
						t.Errorf("over TCP, %s got:\n%v", host, reply)
					}
				}
			})
		}
	})
}

// TestDefaultDropWithoutTheRule is the control for the test above.
func TestDefaultDropWithoutTheRule(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "hostd"))
	gw, r := bed.Gateway("gwa"), publicOut.on(t, bed)
	firewall(t, gw, "policy drop; ct state established,related accept; counter")
	w := newWatch(t, bed, "hostd")
	probe(t, r.caller, r.caller.Addr(), netip.AddrPortFrom(r.at, newPort()), protocols...)
	awaitHits(t, gw, len(protocols))
	w.sawNothing(t)
}

// TestMasqueradeAddedLater has a rule that would also change the ports of the
// gateway's own connections, whose replies would then match no socket.
func TestMasqueradeAddedLater(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hostd"))
	gw, hostd := bed.Gateway("gwa"), bed.Host("hostd")
	nft(t, gw.Host, `table ip nat { chain out { type nat hook postrouting priority srcnat; masquerade random; }; }`)
	bedtest.Until(t, func() error {
		if c := connect(t, "udp", gw.Host, hostd, hostd.Addr()); c.seenAs().String() != c.caller.LocalAddr().String() {
			return fmt.Errorf("%s became %s", c.caller.LocalAddr(), c.seenAs())
		}
		return nil
	})
	gw.Kill()
	for _, proto := range transports {
		connect(t, proto, gw.Host, hostd, hostd.Addr()).exchange(t, 1000)
	}
}

// The paths of the tests below end at gwa's realms or at its uplink.
var (
	filtered      = []path{overlapping, publicOut, publicIn, siteToSite}
	filteredHosts = []string{"hosta", "twin", "web", "hostd", "gwb", "hostb"}
)

// alongEach gives each path a bed of its own, for tests that take real time.
func alongEach(t *testing.T, fast bool, paths []path, test func(*testing.T, trip)) {
	for _, p := range paths {
		t.Run(p.name, func(t *testing.T) {
			t.Parallel()
			hosts := []string{p.from, p.to}
			if len(p.kinds) == 2 {
				hosts = append(hosts, "gwb")
			}
			test(t, p.on(t, bedtest.Start(t, withFastPath(topology(hosts...), fast))))
		})
	}
}

func TestOperatorDrop(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		alongEach(t, fast, filtered, func(t *testing.T, r trip) {
			t.Run("SYN", func(t *testing.T) { testDroppedHandshake(t, r, "dport", r.callee) })
			t.Run("SYN-ACK", func(t *testing.T) { testDroppedHandshake(t, r, "sport", r.caller) })
			t.Run("datagrams", func(t *testing.T) { testDroppedDatagrams(t, r) })
			t.Run("established", func(t *testing.T) { testDropLater(t, r) })
		})
	})
}

// testDroppedHandshake waits for a retransmission to be dropped too, and then
// lifts the rule to show that nothing else was in the way.
func testDroppedHandshake(t *testing.T, r trip, match string, shielded *testbed.Host) {
	gw, port := r.gateways[0], newPort()
	firewall(t, gw, "tcp %s %d counter drop", match, port)
	listenTCP(t, r.callee, port)
	captured := capture(t, shielded, "eth0")
	dialed := make(chan error, 1)
	go func() {
		_, err := r.caller.Dial(t.Context(), "tcp", netip.AddrPortFrom(r.at, port).String())
		dialed <- err
	}()
	awaitHits(t, gw, 2)
	if packets := arrived(t, captured, func(p testbed.Packet) bool { return p.Src.Port() == port || p.Dst.Port() == port }); len(packets) > 0 {
		t.Errorf("%s received %v", shielded.Name, packets)
	}
	firewall(t, gw, "counter")
	check(t, <-dialed)
}

// testDroppedDatagrams shuts each direction of a flow while the other is busy.
func testDroppedDatagrams(t *testing.T, r trip) {
	gw := r.gateways[0]
	sizes := []int{10, 10, 5000, 10}

	port := newPort()
	firewall(t, gw, "udp dport %d counter drop", port)
	server := listenUDP(t, r.callee, port)
	client := replier{listenUDP(t, r.caller, 0), netip.AddrPortFrom(r.at, port)}
	for i, size := range sizes {
		send(t, client, noise(size))
		awaitHits(t, gw, i+1)
	}

	firewall(t, gw, "udp sport %d counter drop", port)
	send(t, client, []byte("first"))
	data, caller := receiveFrom(t, server)
	if string(data) != "first" {
		t.Fatalf("%d bytes got past the rule", len(data))
	}
	for i, size := range sizes {
		transfer(t, client, server, size)
		send(t, replier{server, caller}, noise(size))
		awaitHits(t, gw, i+1)
	}

	firewall(t, gw, "counter")
	transfer(t, replier{server, caller}, client, 1) // and nothing came before it
}

// testDropLater keeps a flow busy both ways as a rule is added. What is sent
// more than a second later must not arrive, however slow the machine is.
func testDropLater(t *testing.T, r trip) {
	const grace = 1100 * time.Millisecond
	gw, c := r.gateways[0], r.connect(t, "udp")
	captures := []*testbed.Capture{capture(t, r.caller, "eth0"), capture(t, r.callee, "eth0")}
	c.exchange(t, 10)
	c.exchange(t, 10)
	firewall(t, gw, "meta length %d counter; meta l4proto udp drop", 28+len(forbidden))
	during(t, grace, func() {
		send(t, c.caller, []byte("in time"))
		send(t, c.callee, []byte("in time"))
	})
	send(t, c.caller, []byte(forbidden))
	send(t, c.callee, []byte(forbidden))
	awaitHits(t, gw, 2)
	watch{r.from: captures[0], r.to: captures[1]}.sawNothing(t)
}

// during paces act for a time.
func during(t *testing.T, d time.Duration, act func()) {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	defer cancel()
	pace := time.NewTicker(20 * time.Millisecond)
	defer pace.Stop()
	for ; ctx.Err() == nil; <-pace.C {
		act()
	}
}

// TestOperatorReject relies on the sender's kernel, which takes an error only
// if it quotes the addresses and ports that the socket has.
func TestOperatorReject(t *testing.T) {
	tests := []struct {
		proto, with string
		want        syscall.Errno
	}{
		{"tcp", "tcp reset", syscall.ECONNREFUSED},
		{"tcp", "icmp admin-prohibited", syscall.EHOSTUNREACH},
		{"udp", "icmp port-unreachable", syscall.ECONNREFUSED},
		{"udp", "icmp admin-prohibited", syscall.EHOSTUNREACH},
	}
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bed := bedtest.Wire(t, withFastPath(topology(filteredHosts...), fast))
		for _, g := range bed.Gateways() {
			bedtest.Sysctl(t, g.Host, "ipv4/icmp_ratemask", "0")
		}
		// One has its flows in conntrack, and one has not.
		nft(t, bed.Host("gwa"), "table ip stateful { chain c { type filter hook forward priority 0; ct state invalid drop; }; }")
		check(t, bed.Start(t.Context()))
		along(t, bed, filtered, func(t *testing.T, r trip) {
			for _, g := range r.gateways {
				for _, tt := range tests {
					t.Run(fmt.Sprint(g.Name, " ", tt.proto, " ", tt.with), func(t *testing.T) {
						port := newPort()
						listenTCP(t, r.callee, port)
						listenUDP(t, r.callee, port)
						firewall(t, g, "%s dport %d reject with %s", tt.proto, port, tt.with)
						expectRefusal(t, tt.proto, r.caller, netip.AddrPortFrom(r.at, port), tt.want)
					})
				}
			}
		})
	})
}

// TestAbsentHost has the gateway's kernel give up on ARP.
func TestAbsentHost(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bed := bedtest.Start(t, withFastPath(topology("hosta", "hostd", "gwb"), fast))
		for _, g := range bed.Gateways() {
			bedtest.Sysctl(t, g.Host, "ipv4/icmp_ratemask", "0")
			for _, ifc := range g.Interfaces {
				bedtest.Sysctl(t, g.Host, "ipv4/neigh/"+ifc.Name+"/retrans_time_ms", "100")
			}
		}
		for _, tt := range []struct{ from, to string }{
			{"hosta", "hostc.cesa.test"},
			{"hosta", "twin.cesa.test"},
			{"hosta", "hostb.cesb.test"},
			{"hosta", "198.51.100.99"},
			{"hostd", "web.cesa.test"},
		} {
			t.Run(tt.from+" to "+tt.to, func(t *testing.T) {
				from := bed.Host(tt.from)
				to := netip.AddrPortFrom(lookup(t, from, tt.to), newPort())
				expectRefusal(t, "tcp", from, to, syscall.EHOSTUNREACH)
			})
		}
	})
}
