package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// The tests here are of other people's routes and routing rules.

// bedWithVPN gives the gateway an interface, vpn0, that table 51820 sends everything to.
func bedWithVPN(t *testing.T, fast bool) *testbed.Bed {
	t.Helper()
	topo := withFastPath(topology("hosta", "twin", "hostd", "router", "far"), fast)
	node := topo.Node("gwa")
	node.Gateway.Coexist = false
	topo.Networks = append(topo.Networks, &testbed.Network{Name: "vpn"})
	node.Interfaces = append(node.Interfaces, testbed.Interface{Name: "vpn0", Network: "vpn", Addrs: []netip.Prefix{netip.MustParsePrefix("172.17.0.1/24")}})
	topo.AddHost("provider", "vpn", "172.17.0.2/24", "172.17.0.1")
	bed := bedtest.Start(t, topo)
	run(t, bed.Host("gwa"), "ip route add default via 172.17.0.2 table 51820")
	ping(t, bed.Host("gwa"), 56, "172.17.0.2") // so that nothing waits for ARP
	return bed
}

// awaitRules waits until the gateway's rules are ahead of all but the local table's,
// and returns the rest without their priorities.
func awaitRules(t *testing.T, gw *testbed.Host) (others []string) {
	t.Helper()
	bedtest.Until(t, func() error {
		others = nil
		rules := run(t, gw, "ip -details -Numeric rule")
		for _, line := range strings.Split(strings.TrimSpace(rules), "\n")[1:] {
			_, rule, _ := strings.Cut(line, "\t")
			if rule, proto, _ := strings.Cut(rule, " proto "); strings.TrimSpace(proto) != "206" {
				others = append(others, rule)
			} else if others != nil {
				return fmt.Errorf("the gateway's rules are not first:\n%s", rules)
			}
		}
		return nil
	})
	return others
}

// TestRulesWithoutAPriority adds and deletes the rules that wg-quick does.
func TestRulesWithoutAPriority(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		const intoVPN, exceptMain = "not fwmark 51820 table 51820", "table main suppress_prefixlength 0"
		bed := bedWithVPN(t, fast)
		gw, far := bed.Gateway("gwa"), bed.Host("far").Addr()
		// The rest of what it sets up.
		bedtest.Sysctl(t, gw.Host, "ipv4/conf/all/src_valid_mark", "1")
		nft(t, gw.Host, `table ip vpn {
			chain premangle { type filter hook prerouting priority mangle; meta l4proto udp meta mark set ct mark; }
			chain postmangle { type filter hook postrouting priority mangle; meta l4proto udp meta mark 51820 ct mark set meta mark; }
		}`)
		before := run(t, gw.Host, "ip rule")
		w := newWatch(t, bed, "provider")
		flow := publicFar.on(t, bed).connect(t, "udp")

		for name, add := range map[string]func(){
			"both at once": func() {
				frozen(t, gw, func() {
					run(t, gw.Host, "ip rule add %s", intoVPN)
					run(t, gw.Host, "ip rule add %s", exceptMain)
					send(t, flow.caller, []byte(forbidden))
				})
			},
			"one by one": func() {
				run(t, gw.Host, "ip rule add %s", intoVPN)
				awaitRules(t, gw.Host)
				run(t, gw.Host, "ip rule add %s", exceptMain)
			},
		} {
			add()
			want := []string{"from all lookup 254 suppress_prefixlength 0", "not from all fwmark 0xca6c lookup 51820"}
			if others := awaitRules(t, gw.Host); !slices.Equal(others[:2], want) {
				t.Errorf("%s: the other rules are %q", name, others)
			}
			bedtest.Contains(t, run(t, gw.Host, "ip route get %s", far), "dev vpn0")
			bedtest.Contains(t, run(t, gw.Host, "ip route get %s mark 51820", far), "dev wan0")
			bedtest.Contains(t, run(t, gw.Host, "ip route get 198.51.100.100"), "dev wan0")
			along(t, bed, []path{overlapping, publicOut}, works)
			// What belongs in the VPN must not leave by the uplink instead.
			for _, proto := range transports {
				expectRefusal(t, proto, bed.Host("hosta"), netip.AddrPortFrom(far, newPort()), syscall.ENETUNREACH)
			}

			run(t, gw.Host, "ip rule delete table 51820")
			run(t, gw.Host, "ip rule delete %s", exceptMain)
			bedtest.Until(t, func() error {
				if now := run(t, gw.Host, "ip rule"); now != before {
					return fmt.Errorf("the rules were:\n%s\nand are:\n%s", before, now)
				}
				return nil
			})
			works(t, publicFar.on(t, bed))
		}
		w.sawNothing(t)
	})
}

// TestRuleThatStaysAhead holds for good the state that any new rule makes for a moment.
func TestRuleThatStaysAhead(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bed := bedWithVPN(t, fast)
		gw, hosta, far := bed.Gateway("gwa"), bed.Host("hosta"), bed.Host("far").Addr()
		w := newWatch(t, bed, "provider")
		run(t, gw.Host, "ip rule add priority 1 to %s table 51820", far)
		astray := func() {
			c := bedtest.Must(hosta.Dial(t.Context(), "udp", netip.AddrPortFrom(far, newPort()).String()))(t)
			for _, size := range []int{0, 0, 3000} { // by the engine, by eBPF, and in fragments
				send(t, c, append([]byte(forbidden), make([]byte, size)...))
				works(t, publicOut.on(t, bed)) // it follows through the same queues
			}
		}
		astray()
		nft(t, gw.Host, fmt.Sprintf(`table ip operator { chain mangle { type filter hook prerouting priority mangle; ip daddr %s meta mark set 1; }; }`, far))
		astray()
		w.sawNothing(t)

		findings, _ := gw.CES(t.Context(), "doctor") // other checks may fail
		bedtest.Contains(t, findings, "the routing rule of priority 1 comes before the gateway's")
	})
}

// TestUplinkTableCopiesRoutes has each thing that a route can say. The number of
// the table, and one metric, are too big for a 32-bit int.
func TestUplinkTableCopiesRoutes(t *testing.T) {
	t.Parallel()
	gw := bedtest.Start(t, topology()).Host("gwa")
	bedtest.Sysctl(t, gw, "ipv6/conf/wan0/disable_ipv6", "0")
	index, _, _ := strings.Cut(run(t, gw, "ip link show wan0"), ":")
	table := mark.Translated.On(nat.Link(number(t, index)))
	for route, want := range map[string]string{
		"via 198.51.100.7 src 198.51.100.1 metric 9 mtu 1280":    "via 198.51.100.7 dev wan0 proto 206 src 198.51.100.1 metric 9 onlink mtu 1280",
		"via 198.51.100.7 metric 4000000000":                     "via 198.51.100.7 dev wan0 proto 206 metric 1073741823 onlink",
		"nexthop via 10.2.0.7 dev lan2 nexthop via 198.51.100.8": "via 198.51.100.8 dev wan0 proto 206 onlink",
		"via inet6 fe80::1 dev wan0":                             "via inet6 fe80::1 dev wan0 proto 206",
		"dev wan0":                                               "dev wan0 proto 206 scope link",
	} {
		awaitCopy := func(want string) {
			t.Helper()
			bedtest.Until(t, func() error {
				if got := strings.TrimSpace(run(t, gw, "ip route show table %d 192.0.2.0/24", table)); got != want {
					return fmt.Errorf("the copy of %q is %q, want %q", route, got, want)
				}
				return nil
			})
		}
		run(t, gw, "ip route add 192.0.2.0/24 %s", route)
		awaitCopy("192.0.2.0/24 " + want)
		run(t, gw, "ip route delete 192.0.2.0/24")
		awaitCopy("")
	}
}
