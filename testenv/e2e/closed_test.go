package e2e

import (
	"bytes"
	"fmt"
	"net/netip"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// A watch looks for marked packets wherever they should not get to.
type watch map[string]*testbed.Capture

const forbidden = "this must not arrive"

func newWatch(t *testing.T, bed *testbed.Bed, hosts ...string) watch {
	t.Helper()
	w := make(watch)
	for _, name := range hosts {
		w[name] = capture(t, bed.Host(name), "")
	}
	return w
}

// isForbidden passes over an ICMP error that only quotes a marked packet.
func isForbidden(p testbed.Packet) bool {
	icmp, ok := p.Layer(layers.LayerTypeICMPv4).(*layers.ICMPv4)
	return bytes.Contains(p.Data(), []byte(forbidden)) && (!ok || icmp.TypeCode.Type() == layers.ICMPv4TypeEchoRequest)
}

func (w watch) sawNothing(t *testing.T) {
	t.Helper()
	for name, c := range w {
		if packets := arrived(t, c, isForbidden); len(packets) > 0 {
			t.Errorf("%s received %v", name, packets)
		}
	}
}

// probe sends a marked packet of each protocol.
func probe(t *testing.T, from *testbed.Host, src netip.Addr, dst netip.AddrPort, protos ...string) {
	t.Helper()
	for _, proto := range protos {
		check(t, from.SendIP(craft(t, proto, netip.AddrPortFrom(src, newPort()), dst, []byte(forbidden))))
	}
}

var protocols = []string{"tcp", "udp", "icmp"}

// routeInward has a public host send private and proxy addresses to gwa.
func routeInward(t *testing.T, h *testbed.Host) {
	t.Helper()
	for _, prefix := range []string{"10.0.0.0/8", proxyPool.String(), "240.0.0.0/4"} {
		run(t, h, "ip route add %s via %s", prefix, uplinkA)
	}
}

// eitherWay runs a test without the key coexist, and with it.
func eitherWay(t *testing.T, test func(t *testing.T, coexist bool)) {
	t.Parallel()
	t.Run("alone", func(t *testing.T) { test(t, false) })
	t.Run("coexist", func(t *testing.T) { test(t, true) })
}

func TestNothingGetsIn(t *testing.T) { eitherWay(t, testNothingGetsIn) }

func testNothingGetsIn(t *testing.T, coexist bool) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		hosts := []string{"hosta", "hostc", "stranger", "twin", "web", "guest1", "guest2", "hostb", "hostd"}
		topo := withFastPath(topology(append(hosts, "gwb")...), fast)
		topo.Node("gwa").Gateway.Uplinks[0].Pool = []string{"198.51.100.20"}
		topo.Node("gwa").Gateway.Coexist = coexist
		bed := bedtest.Start(t, topo)
		routeInward(t, bed.Host("hostd"))
		run(t, bed.Host("guest2"), "ip route add 10.2.0.11 via 10.2.0.1")
		run(t, bed.Host("twin"), "ip route add 10.1.0.121 via 10.1.0.1")
		ping(t, bed.Host("stranger"), 56, "hostd.public.test")
		gwa := bed.Gateway("gwa")
		hostsOfA, err := gwa.Hosts(t.Context())
		check(t, err)
		var stranger string
		for _, h := range hostsOfA {
			if !h.Configured {
				stranger = h.Name
			}
		}
		proxy := lookup(t, bed.Host("hosta"), "hostc.cesa.test").String()

		const open, admitted = firstPort, ""
		tests := []struct {
			name     string
			from, as string // as is a forged source
			to       string
			port     uint16
			reason   string
			receiver string // if admitted
		}{
			{"control: local", "twin", "", "hostc.cesa.test", open, admitted, "hostc"},
			{"control: isolated", "guest2", "", "guest1.cesa.test", open, admitted, "guest1"},
			{"control: peer", "hostb", "", "hostc.cesa.test", open, admitted, "hostc"},
			{"control: public", "hostd", "", "web.cesa.test", open, admitted, "web"},
			{"control: own realm needs no rule", "hosta", "", stranger, closedPort, admitted, "stranger"},

			{"closed port, from another realm", "twin", "", "hostc.cesa.test", closedPort, "no_rule", ""},
			{"closed port, from an isolated neighbour", "guest2", "", "guest1.cesa.test", closedPort, "no_rule", ""},
			{"closed port, from a peer", "hostb", "", "hostc.cesa.test", closedPort, "not_admitted", ""},
			{"closed port, from the public", "hostd", "", "web.cesa.test", closedPort, "no_rule", ""},
			{"closed port, by hairpin", "hosta", "", "198.51.100.12", closedPort, "no_rule", ""},
			{"host with no rules", "guest1", "", "guest2.cesa.test", open, "no_rule", ""},
			{"host not in the config", "twin", "", stranger, open, "no_rule", ""},
			{"rule for other callers", "hosta", "", "web.cesa.test", open, "no_rule", ""},
			{"uplink port with no mapping", "hostd", "", "198.51.100.1", closedPort, "no_mapping", ""},
			{"gateway's own port on a pool address", "hostd", "", "198.51.100.20", 7410, "no_mapping", ""},

			{"private address at the uplink", "hostd", "", "10.1.0.121", open, "not_our_address", ""},
			{"private address of a public host", "hostd", "", "10.1.0.80", open, "not_our_address", ""},
			{"proxy address at the uplink", "hostd", "", proxy, open, "not_our_address", ""},
			{"session tag at the uplink", "hostd", "", "240.0.0.1", open, "not_our_address", ""},
			{"gateway's private address at the uplink", "hostd", "", "10.1.0.1", 53, "not_our_address", ""},

			{"private source at the uplink", "hostd", "10.1.0.120", "198.51.100.12", open, "spoofed_source", ""},
			{"proxy source at the uplink", "hostd", proxy, "198.51.100.12", open, "spoofed_source", ""},
			{"tag source at the uplink", "hostd", "240.0.0.1", "198.51.100.12", open, "spoofed_source", ""},
			{"our public source at the uplink", "hostd", "198.51.100.1", "198.51.100.12", open, "spoofed_source", ""},
			{"private source, to the gateway", "hostd", "10.1.0.120", "198.51.100.1", 53, "spoofed_source", ""},
			{"another realm's source", "guest2", "10.1.0.120", proxy, open, "spoofed_source", ""},
			{"gateway's source in a realm", "twin", "10.1.0.1", proxy, open, "spoofed_source", ""},
			{"public source in a realm", "hosta", "198.51.100.101", "198.51.100.100", open, "spoofed_source", ""},

			{"real address in another realm", "guest1", "", "10.1.0.121", open, "private_destination", ""},
			{"real address in an overlapping realm", "twin", "", "10.1.0.121", open, "private_destination", ""},
			{"real address of an isolated neighbour", "guest2", "", "10.2.0.11", open, "private_destination", ""},
			{"gateway's address in another realm", "guest1", "", "10.1.0.1", 53, "private_destination", ""},
		}
		for _, tt := range tests {
			t.Run(tt.name, func(t *testing.T) {
				from := bed.Host(tt.from)
				src, dst := from.Addr(), netip.AddrPortFrom(lookup(t, from, tt.to), tt.port)
				if tt.as != "" {
					src = addr(tt.as)
				}
				protos := protocols
				if tt.port == closedPort {
					protos = transports // the rules admit ping
				}
				w := newWatch(t, bed, hosts...)
				if tt.reason == admitted {
					probe(t, from, src, dst, protos...)
					for range protos {
						await(t, w[tt.receiver], isForbidden)
					}
					return
				}
				judge := gwa
				if tt.from == "hostb" {
					judge = bed.Gateway("gwb") // a peer stops it at its own edge
				}
				bedtest.Counted(t, judge, "drop."+tt.reason, len(protos), func() { probe(t, from, src, dst, protos...) })
				w.sawNothing(t)
			})
		}

		t.Run("a caller of ours is told at once", func(t *testing.T) {
			along(t, bed, []path{overlapping, siteToSite}, func(t *testing.T, r trip) {
				listenTCP(t, r.callee, closedPort)
				listenUDP(t, r.callee, closedPort)
				expectRefusal(t, "tcp", r.caller, netip.AddrPortFrom(r.at, closedPort), syscall.ECONNREFUSED)
				expectRefusal(t, "udp", r.caller, netip.AddrPortFrom(r.at, closedPort), syscall.EHOSTUNREACH)
			})
		})

		t.Run("a mapping admits only whom its host has called", func(t *testing.T) {
			c, hostd := publicOut.on(t, bed).connect(t, "udp"), bed.Host("hostd")
			w := newWatch(t, bed, "hosta")
			bedtest.Counted(t, gwa, "drop.no_rule", 1, func() { probe(t, hostd, addr("198.51.100.101"), c.seenAs(), "udp") })
			w.sawNothing(t)
			probe(t, hostd, hostd.Addr(), c.seenAs(), "udp") // from another port
			await(t, w["hosta"], isForbidden)
		})

		// eBPF must tell the links apart too.
		t.Run("a live flow's addresses on another link", func(t *testing.T) {
			c := publicOut.on(t, bed).connect(t, "udp")
			c.exchange(t, 10)
			f, w := flowTo(t, gwa, "udp", c.port), newWatch(t, bed, hosts...)
			bedtest.Counted(t, gwa, "drop.spoofed_source", 2, func() {
				check(t, bed.Host("guest1").SendIP(
					craft(t, "udp", f.Sent.Src, f.Sent.Dst, []byte(forbidden)),
					craft(t, "udp", f.Delivered.Dst, f.Delivered.Src, []byte(forbidden))))
			})
			c.exchange(t, 10)
			w.sawNothing(t)
		})
	})
}

// TestFailsClosed takes away the daemon, the rules, or both.
func TestFailsClosed(t *testing.T) { eitherWay(t, testFailsClosed) }

func testFailsClosed(t *testing.T, coexist bool) {
	t.Parallel()
	hosts := []string{"hosta", "guest1", "hostd"}
	leaks := func(t *testing.T, bed *testbed.Bed) {
		w := newWatch(t, bed, hosts...)
		for _, from := range hosts {
			for _, to := range hosts {
				if h := bed.Host(from); from != to {
					probe(t, h, h.Addr(), netip.AddrPortFrom(bed.Host(to).Addr(), firstPort), protocols...)
				}
			}
		}
		for _, from := range hosts {
			ping(t, bed.Host(from), 56, uplinkA.String()) // it follows the probes
		}
		w.sawNothing(t)
	}
	start := func(t *testing.T) (*testbed.Bed, *testbed.Gateway) {
		t.Parallel()
		bed := bedtest.Wire(t, topology(hosts...))
		gw := bed.Gateway("gwa")
		gw.Config.Coexist = coexist
		routeInward(t, bed.Host("hostd"))
		bedtest.Sysctl(t, gw.Host, "ipv4/ip_forward", "1")
		// The control: as a plain router, the machine lets such packets through.
		captured := capture(t, bed.Host("hosta"), "eth0")
		probe(t, bed.Host("hostd"), bed.Host("hostd").Addr(), netip.AddrPortFrom(bed.Host("hosta").Addr(), firstPort), "udp")
		await(t, captured, isForbidden)
		check(t, bed.Start(t.Context()))
		return bed, gw
	}

	t.Run("daemon killed", func(t *testing.T) {
		bed, gw := start(t)
		gw.Kill()
		leaks(t, bed)
	})
	t.Run("daemon stopped, rules flushed", func(t *testing.T) {
		bed, gw := start(t)
		check(t, gw.Stop(t.Context()))
		leaks(t, bed)
		nft(t, gw.Host, "flush ruleset")
		leaks(t, bed)
	})
	t.Run("rules flushed, and back", func(t *testing.T) {
		bed, gw := start(t)
		r := publicOut.on(t, bed)
		established := r.connect(t, "tcp")
		rules := func() string { return run(t, gw.Host, "nft --stateless list ruleset") }
		want := rules()
		for _, flush := range []string{"flush ruleset", "flush table ip ces"} {
			frozen(t, gw, func() {
				nft(t, gw.Host, flush)
				leaks(t, bed)
				established.exchange(t, 1000)
			})
			bedtest.Until(t, func() error {
				if got := rules(); got != want {
					return fmt.Errorf("after %q the rules are:\n%s", flush, got)
				}
				return nil
			})
			works(t, r)
		}
	})
}
