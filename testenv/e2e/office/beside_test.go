package office

import (
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// names are what the gateway adds to the office.
var names = []row{
	{"the Internet", "pc", hostd + ":80", uplink},
	{"another realm, by address", "pc", "10.3.0.10:80", "10.1.0.10"},
	{"another realm, by name", "pc", "nas.cesa.test:80", proxy},
	{"a neighbour, by name", "private", "pc.cesa.test:80", proxy},
	{"from behind the inner router, by name", "bench", "nas.cesa.test:80", proxy},
	{"a peer", "pc", "hostb.cesb.test:8000", proxy},
	{"from a peer", "hostb", "nas.cesa.test:80", proxy},
	{"a host whose Internet is the VPN, to a peer", "private", "hostb.cesb.test:8000", proxy},
	{"a host that the firewall bans, by name", "banned", "nas.cesa.test:80", dropped},
	{"a host that the firewall bans, to a peer", "banned", "hostb.cesb.test:8000", dropped},
	{"a port that the firewall rejects, by name", "pc", "nas.cesa.test:25", refused},
}

// startBehindFirewall opens the firewall to peers, by rules that need no mark.
func startBehindFirewall(t *testing.T, topo *testbed.Topology) *office {
	t.Helper()
	servers := topo.Node("gwa").Gateway.Realms[1]
	servers.Allow = append(servers.Allow, testbed.Rule{From: []string{"peers"}})
	o := newOffice(t, topo)
	o.nft(t, firewall)
	o.nft(t, `insert rule inet filter input iifname "wan0" meta l4proto { tcp, udp } th dport { 53, 7410 } accept
		insert rule inet filter input iifname "ces0" accept
		insert rule inet filter forward iifname "ces0" accept`)
	check(t, o.Start(t.Context()))
	return o
}

// TestOperatorsMarks has the usual ways of using the mark, which all lose or change ours.
func TestOperatorsMarks(t *testing.T) {
	for name, rules := range map[string][2]string{
		"none":               {"", ""},
		"replaced":           {"meta mark set 0x20", ""},
		"some bits changed":  {"meta mark set meta mark and 0xffffff00 or 0x3", ""},
		"saved and restored": {"meta mark set ct mark", "ct mark set meta mark"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := startBehindFirewall(t, topology(true))
			o.nft(t, fmt.Sprintf(`table ip marks {
				chain in { type filter hook prerouting priority mangle; %s
				}
				chain out { type filter hook postrouting priority mangle; %s
				}
			}`, rules[0], rules[1]))
			o.tryAll(t, names)
		})
	}
}

func TestRoutersOwnPrograms(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		o := startBehindFirewall(t, topology(fast))
		resolve := func(name string) string { return sh(t, o.gw.Host, "dig +short @10.1.0.1 "+name) }
		own := []row{
			{"a host with no rules", "gwa", resolve("visitor.cesa.test") + ":80", proxy},
			{"a peer's host", "gwa", resolve("hostb.cesb.test") + ":8000", proxy},
			{"a port that the peer keeps closed", "gwa", resolve("hostb.cesb.test") + ":22", refused},
		}
		o.tryAll(t, own)
		sh(t, o.gw.Host, "ping -c 2 -i 0.01 -w 30 "+resolve("hostb.cesb.test"))

		c := o.gw.Config
		c.Hosts = append(c.Hosts, &testbed.HostConfig{Name: "router", Address: "self", Allow: []testbed.Rule{{From: []string{"peers", "staff"}, Ports: web}}})
		check(t, bedtest.Reload(t, o.gw))
		o.tryAll(t, append(own,
			row{"from a peer", "hostb", "router.cesa.test:80", proxy},
			row{"from a realm", "pc", "router.cesa.test:80", proxy},
			row{"from a realm that no rule names", "nas", "router.cesa.test:80", refused}))
		bedtest.Contains(t, bedtest.Must(o.gw.CES(t.Context(), "explain", "hostb.cesb.test", "router", "tcp/80"))(t), "allow rule 1 of router")
	})
}

// TestEveryPacketThroughTheFirewall also has the shaper come after the gateway, where the kernel allows that.
func TestEveryPacketThroughTheFirewall(t *testing.T) {
	t.Parallel()
	o := startBehindFirewall(t, topology(true))
	seen := func() int {
		before := o.counter(t, "seen")
		if got := o.try(t, "pc", "udp", hostd+":7005"); got != uplink {
			t.Fatalf("got %s", got)
		}
		return o.counter(t, "seen") - before
	}
	if n := seen(); n >= rounds {
		t.Errorf("with the shortcut, the firewall saw %d packets", n)
	}
	if hasTCX() {
		sh(t, o.gw.Host, shaping)
		bedtest.Until(t, func() error {
			count := func() int { return numberAfter(t, "bytes ", sh(t, o.gw.Host, "tc -s qdisc show dev ifb0")) }
			before := count()
			if seen(); count()-before < rounds {
				return fmt.Errorf("%d packets were shaped", count()-before)
			}
			return nil
		})
		o.checkTreatment(t)
		o.checkCarriedByEBPF(t)
	}

	file := o.gw.Path(testbed.ConfigFile)
	text := strings.Replace(string(bedtest.Must(os.ReadFile(file))(t)), "fast_path: true", "fast_path: through_firewall", 1)
	check(t, os.WriteFile(file, []byte(text), 0o600))
	bedtest.Must(o.gw.CES(t.Context(), "reload"))(t)
	if n := seen(); n < rounds {
		t.Errorf("through the firewall, it saw %d packets", n)
	}
	flows := slices.DeleteFunc(bedtest.Must(o.gw.Flows(t.Context()))(t), func(f admin.Flow) bool { return f.Sent.Dst.Port() != 7005 })
	if len(flows) == 0 || slices.ContainsFunc(flows, func(f admin.Flow) bool { return f.FastPackets < rounds*3/2 }) {
		t.Errorf("want eBPF to have carried each call: %+v", flows)
	}
}

// TestRouteChangesUnderAFlow sends a busy flow's destination into the VPN.
func TestRouteChangesUnderAFlow(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		o := startBehindFirewall(t, topology(fast))
		c := bedtest.Must(dial(t.Context(), o.Host("pc"), "udp", hostd+":80"))(t)
		check(t, c.talk())
		vpn := bedtest.Must(o.Host("branch").Capture("eth0"))(t)
		sh(t, o.gw.Host, "ip route add "+hostd+" via 10.8.0.2")
		bedtest.Until(t, func() error {
			bedtest.Must(c.Write([]byte("x")))(t)
			for _, p := range bedtest.Must(vpn.Packets())(t) {
				if p.Dst.Addr().String() == hostd {
					return nil
				}
			}
			return fmt.Errorf("the flow to %s keeps to the uplink", hostd)
		})
	})
}

// TestSourceAddress has the uplink's first address, the route's and the config's.
func TestSourceAddress(t *testing.T) {
	t.Parallel()
	o := startOpen(t, topology(true))
	expect := func(want string) {
		t.Helper()
		for _, from := range []string{"pc", "banned", "nas", "visitor"} {
			bedtest.Until(t, func() error {
				if got := o.try(t, from, "tcp", hostd+":80"); got != want {
					return fmt.Errorf("%s leaves from %s, want %s", from, got, want)
				}
				return nil
			})
		}
	}
	expect(uplink)
	sh(t, o.gw.Host, "ip route replace $(ip route show default) src "+second)
	expect(second)
	if got := o.try(t, "pc", fmt.Sprint("ip4:", esp), hostd); got != second {
		t.Errorf("ESP leaves from %s", got)
	}
	o.gw.Config.Uplinks[0].Source = uplink
	check(t, bedtest.Reload(t, o.gw))
	expect(uplink)
}

// TestFirewallReloadKeepsConnections replaces the whole ruleset, ours included.
func TestFirewallReloadKeepsConnections(t *testing.T) {
	t.Parallel()
	o := newOffice(t, topology(true))
	o.nft(t, firewall)
	// Two from before the gateway. The first stays the kernel's.
	var calls []*call
	for _, to := range []string{hostd, "10.3.0.10"} {
		calls = append(calls, bedtest.Must(dial(t.Context(), o.Host("pc"), "tcp", to+":80"))(t))
	}
	check(t, o.gw.Start(t.Context()))
	for _, r := range []row{{from: "pc", to: hostd}, {from: "pc", to: "10.3.0.10"}, {from: "pc", to: "10.8.0.2"}, {from: "box", to: hostd}} {
		calls = append(calls, bedtest.Must(dial(t.Context(), o.Host(r.from), "tcp", r.to+":80"))(t))
	}
	for range 3 {
		for _, c := range calls {
			check(t, c.talk())
		}
		o.nft(t, "flush ruleset\n"+firewall)
	}
}

// TestSamePortToTheSameServer has a host and a container share the uplink's address, each by its own NAT.
func TestSamePortToTheSameServer(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		o := startOpen(t, topology(fast))
		for i, order := range [][]string{{"pc", "box"}, {"box", "pc"}} {
			for network, local := range map[string]net.Addr{"udp": &net.UDPAddr{Port: 5000 + i}, "tcp": &net.TCPAddr{Port: 5000 + i}} {
				var calls []*call
				for _, from := range order {
					conn := bedtest.Must(o.Host(from).DialWith(t.Context(), net.Dialer{LocalAddr: local}, network, hostd+":80"))(t)
					calls = append(calls, bedtest.Must(greet(conn, network))(t))
					for _, c := range calls {
						if err := c.talk(); err != nil {
							t.Fatalf("%s from %s, in the order %s: %v", network, c.LocalAddr(), order, err)
						}
					}
				}
			}
		}
	})
}

// TestFTPByAddress wants the data connection admitted, though no rule opens its port.
func TestFTPByAddress(t *testing.T) {
	t.Parallel()
	topo := topology(true)
	realms := topo.Node("gwa").Gateway.Realms
	realms[0].Allow, realms[1].Allow = nil, []testbed.Rule{{From: []string{"staff"}, Ports: []string{"tcp/21"}}}
	o := startOpen(t, topo)
	nas := o.Host("nas")
	bedtest.Must(nas.StartFTP(t.Context()))(t)
	sum := bedtest.Must(nas.Publish("file", 100_000))(t)
	for _, mode := range []string{"--disable-epsv --no-ftp-skip-pasv-ip", "--epsv", "-P - --disable-eprt", "-P -"} {
		bedtest.Contains(t, sh(t, o.Host("pc"), "curl -sS -m 30 "+mode+" ftp://10.3.0.10/file | sha256sum"), sum)
	}
	bedtest.Contains(t, bedtest.Must(o.gw.CES(t.Context(), "explain", "pc", "10.3.0.10", "tcp/21"))(t), "delivered as  10.1.0.10 > 10.3.0.10:21")
	_, err := o.gw.CES(t.Context(), "explain", "172.17.0.2", hostd, "tcp/21")
	bedtest.Contains(t, fmt.Sprint(err), "172.17.0.2 is behind docker0")
}

// TestRealmOnABridge has br_netfilter on, as Docker leaves it.
func TestRealmOnABridge(t *testing.T) {
	t.Parallel()
	o := newOffice(t, topology(true))
	sh(t, o.gw.Host, `sysctl -qw net.bridge.bridge-nf-call-iptables=1
		ip address flush lan1; ip link set lan1 down; ip link set lan1 name port1 up
		ip link add lan1 up type bridge; ip link set port1 master lan1; ip address add 10.3.0.1/24 dev lan1`)
	o.nft(t, firewall)
	filters := func() string {
		return sh(t, o.gw.Host, "sysctl -n net.bridge.bridge-nf-call-iptables; ip -d link show docker0 | grep -o 'nf_call_iptables .'")
	}
	before := filters()
	check(t, o.Start(t.Context()))
	o.tryAll(t, everyday)
	if got := filters(); got != "0\nnf_call_iptables 1" {
		t.Errorf("the containers' bridge is filtered by %q", got)
	}
	if bedtest.Must(o.gw.CES(t.Context(), "down"))(t); filters() != before {
		t.Errorf("after ces down it is %q, and was %q", filters(), before)
	}
}

// TestComingAndGoing has connections that are open as the gateway starts, and as it is taken down.
func TestComingAndGoing(t *testing.T) {
	t.Parallel()
	topo := topology(true)
	topo.Node("gwa").Gateway.Realms[0].Allow = nil
	o := newOffice(t, topo)
	o.nft(t, firewall)
	server := bedtest.Must(o.Host("nas").Listen(":9000"))(t)
	client := &call{Conn: bedtest.Must(o.Host("pc").Dial(t.Context(), "tcp", "10.3.0.10:9000"))(t), network: "tcp"}
	accepted := bedtest.Must(server.Accept())(t)
	check(t, o.gw.Start(t.Context()))

	t.Log("the server speaks first, though no rule lets it call")
	bedtest.Must(accepted.Write([]byte("x")))(t)
	check(t, client.SetDeadline(time.Now().Add(patience)))
	bedtest.Must(client.Read(make([]byte, 1)))(t)
	go func() { _, _ = io.Copy(accepted, accepted) }()
	check(t, client.talk())

	phone := bedtest.Must(dial(t.Context(), o.Host("pc"), "udp", hostd+":80"))(t)
	check(t, phone.talk())
	bedtest.Must(o.gw.CES(t.Context(), "down"))(t)
	check(t, client.talk())
	if check(t, phone.talk()); phone.seenAs != uplink {
		t.Errorf("a busy flow now leaves from %s", phone.seenAs)
	}
}

// TestRulesOnAnyMark has a firewall that marks what it trusts, and knows nothing of our mark.
func TestRulesOnAnyMark(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		o := startOpen(t, topology(fast))
		o.nft(t, `table inet filter {
			chain trust { type filter hook prerouting priority mangle; ip saddr 10.1.0.10 meta mark set 1; }
			chain forward { type filter hook forward priority filter; ct direction reply accept; meta mark 0 counter name dropped drop; }
		}`)
		check(t, bedtest.Reload(t, o.gw)) // which returns when the gateway has seen those
		for _, to := range []struct{ address, seenAs string }{{hostd, uplink}, {"10.3.0.10", "10.1.0.10"}, {"nas.cesa.test", proxy}} {
			o.tryAll(t, []row{{"marked", "pc", to.address + ":80", to.seenAs}, {"not marked", "banned", to.address + ":80", dropped}})
		}
	})
}

// TestFlowsOutliveTheDaemon has them pass the firewall again while none runs.
func TestFlowsOutliveTheDaemon(t *testing.T) {
	t.Parallel()
	o := startBehindFirewall(t, topology(true))
	var calls []*call
	for _, r := range []row{{from: "pc", to: hostd}, {from: "pc", to: "10.3.0.10"}, {from: "bench", to: "nas.cesa.test"}, {from: "box", to: hostd}} {
		calls = append(calls, bedtest.Must(dial(t.Context(), o.Host(r.from), "tcp", r.to+":7005"))(t))
	}
	o.gw.Kill()
	for _, c := range calls {
		before := o.counter(t, "seen")
		bedtest.Until(t, func() error {
			if check(t, c.exchange(100)); o.counter(t, "seen") == before {
				return fmt.Errorf("no packet from %s has passed the firewall", c.LocalAddr())
			}
			return nil
		})
	}
	o.tryAll(t, []row{
		{"a container", "box", hostd + ":80", uplink},
		{"a published port", "hostd", uplink + ":8080", hostd},
		{"the VPN", "pc", "10.8.0.2:80", "10.1.0.10"},
	})
	check(t, o.gw.Start(t.Context()))
	for _, c := range calls {
		check(t, c.talk())
	}
}
