package office

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// openFirewall leaves all the deciding to the gateway.
const openFirewall = `table inet filter { counter dropped {}; }
table ip nat {
	chain postrouting {
		type nat hook postrouting priority srcnat
		oifname "lan1" th dport { 25, 7001 } masquerade
		oifname "wg0" ip daddr 192.0.2.9 masquerade
		oifname "wan0" ip saddr 172.17.0.0/24 masquerade
	}
}`

func startOpen(t *testing.T, topo *testbed.Topology) *office {
	t.Helper()
	o := newOffice(t, topo)
	o.nft(t, openFirewall)
	check(t, o.Start(t.Context()))
	return o
}

var web = []string{"tcp/80", "udp/80"}

// unseen sends UDP that must not arrive, and then waits for what follows it to.
func (o *office) unseen(t *testing.T, from, to string, at string) {
	t.Helper()
	const text = "this must not arrive"
	captured := bedtest.Must(o.Host(at).Capture(""))(t)
	defer captured.Close()
	c := bedtest.Must(o.Host(from).Dial(t.Context(), "udp", to))(t)
	defer c.Close()
	for range 3 {
		_, _ = c.Write([]byte(text)) // it may be told of the last
	}
	if got := o.try(t, "pc", "udp", "hostb.cesb.test:8000"); got != proxy {
		t.Errorf("the packets that follow: got %s", got)
	}
	for _, p := range bedtest.Must(captured.Packets())(t) {
		if strings.Contains(string(p.Data()), text) {
			t.Errorf("from %s to %s, %s got %v", from, to, at, p)
		}
	}
}

func TestNoWayAround(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		topo := topology(fast)
		c := topo.Node("gwa").Gateway
		c.Realms[0].Allow = nil
		c.Realms[0].Deny = []testbed.Denial{{To: []string{"public"}, Ports: []string{"tcp/22", "udp/22"}}}
		c.Realms[1].Allow = []testbed.Rule{{From: []string{"staff"}, Ports: append(web, "tcp/7001", "udp/7001")}}
		c.Host("private").Deny = []testbed.Denial{{To: []string{"public", "192.168.50.0/24"}}}
		c.Host("banned").Deny = []testbed.Denial{{To: []string{"public", "nas"}}}
		c.Hosts = append(c.Hosts,
			&testbed.HostConfig{Name: "bench", Realm: "staff", Address: "10.5.0.10", Allow: []testbed.Rule{{From: []string{"peers", "nas"}, Ports: web}}},
			&testbed.HostConfig{Name: "router", Address: "self", Allow: []testbed.Rule{{From: []string{"guest", "peers"}, Ports: web}}})
		o := startOpen(t, topo)

		o.tryAll(t, []row{
			{"control: a port that is allowed", "pc", "10.3.0.10:80", "10.1.0.10"},
			{"a port that is not", "pc", "10.3.0.10:22", refused},
			{"the same, by name", "pc", "nas.cesa.test:22", refused},
			{"a realm that is not", "visitor", "10.3.0.10:80", refused},
			{"a realm with no rules", "nas", "10.1.0.10:80", refused},
			{"a host that is denied it", "banned", "10.3.0.10:80", refused},
			{"control: the operator's masquerade", "pc", "10.3.0.10:7001", "10.3.0.1"},
			{"the operator's masquerade", "pc", "10.3.0.10:25", refused},

			{"control: from a routed subnet", "bench", "10.3.0.10:80", "10.5.0.10"},
			{"from a routed subnet", "bench", "10.3.0.10:22", refused},
			{"control: to a routed subnet", "nas", "10.5.0.10:80", "10.3.0.10"},
			{"control: to a routed subnet, from a peer", "hostb", "bench.cesa.test:80", proxy},
			{"to a routed subnet", "nas", "10.5.0.10:22", refused},
			{"to a routed subnet, from a peer", "hostb", "bench.cesa.test:22", refused},
			{"to a routed subnet, from an isolated realm", "visitor", "10.5.0.10:80", refused},
			{"the realm's deny rule, in a routed subnet", "bench", hostd + ":22", refused},

			{"control: the VPN's own addresses are not public", "private", "10.8.0.2:80", "10.1.0.99"},
			{"the Internet, through the VPN", "private", "192.0.2.9:80", refused},
			{"a subnet that is denied, through the VPN", "private", "192.168.50.9:80", refused},

			{"control: the router, from a realm", "pc", "10.1.0.1:22", "10.1.0.10"},
			{"control: what the router opens to an isolated realm", "visitor", "10.2.0.1:80", "10.2.0.10"},
			{"the router, from an isolated realm", "visitor", "10.2.0.1:22", refused},
			{"control: what the router opens to peers", "hostb", "router.cesa.test:80", proxy},
			{"the router, from a peer", "hostb", "router.cesa.test:22", refused},
		})
		for _, r := range []row{
			{"control", "pc", hostd, uplink},
			{"the Internet", "banned", hostd, refused},
			{"another realm", "pc", "10.3.0.10", refused},
		} {
			if got := o.try(t, r.from, fmt.Sprint("ip4:", esp), r.to); got != r.want {
				t.Errorf("ESP, %s: got %s, want %s", r.name, got, r.want)
			}
		}

		peer := bedtest.Must(o.Host("pc").Lookup(t.Context(), "hostb.cesb.test"))(t)
		local := bedtest.Must(o.Host("pc").Lookup(t.Context(), "nas.cesa.test"))(t)
		sh(t, o.Host("hostd"), "ip route add 10.0.0.0/8 via "+uplink+"; ip route add 198.18.0.0/16 via "+uplink)
		for _, from := range []string{"box", "branch", "hostd"} {
			o.unseen(t, from, netip.AddrPortFrom(peer, 8000).String(), "hostb")
			o.unseen(t, from, netip.AddrPortFrom(local, 80).String(), "nas")
		}
		o.unseen(t, "hostd", "10.5.0.10:80", "bench")
		o.unseen(t, "hostd", "10.3.0.10:80", "nas")

		t.Log("nor is a flushed firewall a way in, or out")
		o.gw.Kill()
		o.nft(t, "flush ruleset")
		for _, r := range []row{{from: "hostd", to: "10.5.0.10:80", want: "bench"}, {from: "visitor", to: "10.3.0.10:80", want: "nas"}, {from: "bench", to: hostd + ":80", want: "hostd"}} {
			captured := bedtest.Must(o.Host(r.want).Capture(""))(t)
			bedtest.Must(bedtest.Must(o.Host(r.from).Dial(t.Context(), "udp", r.to))(t).Write([]byte("x")))(t)
			sh(t, o.Host(r.from), "ping -c 1 -w 30 "+uplink) // it follows
			for _, p := range bedtest.Must(captured.Packets())(t) {
				if p.Dst.String() == r.to {
					t.Errorf("%s got %v", r.want, p)
				}
			}
		}
		sh(t, o.Host("pc"), "ping -c 1 -w 30 10.8.0.2; ping -c 1 -w 30 172.17.0.2") // which are the kernel's
	})
}

// TestWithoutTheKey has the ways that the gateway never opened stay closed, and none leak.
func TestWithoutTheKey(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		topo := topology(fast)
		c := topo.Node("gwa").Gateway
		c.Coexist, c.Uplinks[0].Source = false, second
		o := startOpen(t, topo)
		o.nft(t, `table inet filter { chain forward { type filter hook forward priority filter; ip saddr 10.1.0.120 counter name dropped drop; }; }
			table ip nat { chain prerouting { type nat hook prerouting priority dstnat; ip saddr `+hostd+` udp dport { 53, 8443 } dnat to 10.3.0.10:80; }; }`)
		outside := bedtest.Must(o.Host("hostd").Capture(""))(t)

		o.tryAll(t, []row{
			{"control, from the chosen address", "pc", hostd + ":80", second},
			{"control, by name", "pc", "nas.cesa.test:80", proxy},
			{"the operator's drop", "banned", hostd + ":80", dropped},
			{"the operator's drop, by name", "banned", "nas.cesa.test:80", dropped},
			{"the operator's drop, to a peer", "banned", "hostb.cesb.test:8000", dropped},
			{"another realm", "pc", "10.3.0.10:80", refused},
			{"the VPN", "pc", "192.168.50.9:80", refused},
			{"the Internet through the VPN", "private", "192.0.2.9:7001", refused},
			{"a container", "pc", "172.17.0.2:80", refused},
			{"behind the inner router", "nas", "10.5.0.10:80", refused},
		})
		o.unseen(t, "branch", "10.1.0.10:80", "pc")
		o.unseen(t, "box", "10.3.0.10:80", "nas")
		o.unseen(t, "bench", hostd+":80", "hostd")
		o.unseen(t, "hostd", uplink+":8443", "nas")
		o.unseen(t, "hostd", uplink+":53", "nas") // where the gateway has a socket
		for _, p := range bedtest.Must(outside.Packets())(t) {
			if p.Dst.Addr().IsPrivate() || p.Src.Addr().IsPrivate() || p.Dst.Port() == 7001 {
				t.Errorf("the uplink carried %v", p)
			}
		}
	})
}
