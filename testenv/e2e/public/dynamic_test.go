package public

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// awaitHost waits until a name is at an address, or at none if that is empty.
func (s scene) awaitHost(t *testing.T, name, addr string) {
	t.Helper()
	want, _ := netip.ParseAddr(addr)
	bedtest.Until(t, func() error {
		hosts := bedtest.Must(s.gw.Hosts(t.Context()))(t)
		var got netip.Addr
		if i := slices.IndexFunc(hosts, func(h admin.Host) bool { return strings.TrimSuffix(h.Name, zone) == name }); i >= 0 {
			got = hosts[i].Address
		}
		if got != want {
			return fmt.Errorf("%s is at %s, want %s", name, got, want)
		}
		return nil
	})
}

func TestLeases(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		const only = "10.1.0.50"
		p := newPlan(poolAddr.String())
		p.config.FastPath = fast
		p.config.Realms[0].Leases, p.config.Realms[0].PortMapping = testbed.DnsmasqLeases, true
		p.config.Hosts = []*testbed.HostConfig{{Name: "laptop", Allow: public("tcp/7000", "udp/7000"), Forwards: []testbed.Forward{{Port: "tcp/7000", PublicPort: 2200}}}}
		for _, name := range []string{"laptop", "visitor"} {
			p.office.AddDHCPClient(name)
		}
		p.host("neighbour")
		s := start(t, p.Topology, "dnsmasq", "dhcp_release", "busybox", "natpmpc")
		bedtest.Must(s.gw.StartDnsmasq(t.Context(), testbed.DnsmasqBeside, "interface=lan0", "dhcp-authoritative", "dhcp-range="+only+","+only+",1h"))(t)
		join := func(h *testbed.Host) {
			bedtest.Must(h.JoinDHCP(t.Context()))(t)
			s.awaitHost(t, h.Name, only)
			check(t, serveName(h, 7000))
		}

		laptop, visitor, neighbour := s.Host("laptop"), s.Host("visitor"), s.Host("neighbour")
		s.awaitHost(t, "laptop", "")
		join(laptop)
		mapped := natpmpc(t, laptop, "udp", 600)
		server := bedtest.Must(s.client.ListenUDP(caller + ":9000"))(t)
		out := bedtest.Must(laptop.Dial(t.Context(), "udp", caller+":9000"))(t)
		fmt.Fprint(out, "hello")
		check(t, server.SetReadDeadline(time.Now().Add(testbed.Patience)))
		_, outgoing, err := server.ReadFrom(make([]byte, 64))
		check(t, err)
		conns := []net.Conn{
			bedtest.Must(s.client.Dial(t.Context(), "tcp", "laptop"+zone+":7000"))(t),
			dialFrom(t, s.client, caller, "udp", netip.AddrPortFrom(poolAddr, 7000)),
			dialFrom(t, s.client, caller, "tcp", onUplink(2200)),
			dialFrom(t, s.client, caller, "udp", mapped),
			bedtest.Must(neighbour.Dial(t.Context(), "udp", "laptop"+zone+":7000"))(t),
		}
		for _, c := range conns {
			check(t, answers(c, "laptop"))
		}

		t.Log("the address passes to another machine")
		mac := strings.TrimSpace(run(t, laptop, "cat /sys/class/net/eth0/address"))
		run(t, laptop, "ip addr flush dev eth0")
		run(t, s.gw.Host, "dhcp_release lan0 %s %s", only, mac)
		join(visitor)
		s.awaitHost(t, "laptop", "")
		run(t, s.gw.Host, "ip neigh flush dev lan0") // or a stale entry could hide a leak
		inside := bedtest.Must(visitor.Capture("eth0"))(t)
		for _, c := range conns {
			if f, ok := s.flowOf(t, c); ok {
				t.Errorf("a flow is left: %+v", f)
			}
			fmt.Fprint(c, "leak")
		}
		bedtest.Must(server.WriteTo([]byte("leak"), outgoing))(t)
		s.shut(t, caller, "udp", mapped)
		s.shut(t, caller, "tcp", netip.AddrPortFrom(poolAddr, 7000))
		check(t, s.client.SendIP(firstPacket("tcp", netip.MustParseAddr(caller), onUplink(2200))))
		if a, err := s.client.Lookup(t.Context(), "visitor"+zone); err == nil {
			t.Errorf("the public finds the visitor at %s", a)
		}
		last := bedtest.Must(neighbour.Dial(t.Context(), "tcp", "visitor"+zone+":7000"))(t)
		check(t, answers(last, "visitor"))
		for _, p := range bedtest.Must(inside.Packets())(t) {
			if !p.Outgoing && int(p.Src.Port()) != last.LocalAddr().(*net.TCPAddr).Port && p.Src.Addr() != s.gw.Interfaces[1].Addrs[0].Addr() {
				t.Errorf("the visitor got %v", p)
			}
		}
	})
}

func TestNsupdate(t *testing.T) {
	t.Parallel()
	const secret, wrong = "c2l4dGVlbiBieXRlcyBvciBtb3JlLg==", "c29tZSBvdGhlciBzZWNyZXQgaGVyZQ=="
	p := newPlan(poolAddr.String())
	p.config.DNS.UpdateKeys = []testbed.UpdateKey{{Name: "roamer", Secret: secret, Hosts: []string{"roamer"}}}
	p.config.Hosts = []*testbed.HostConfig{{Name: "roamer", Allow: public("tcp/7000")}}
	p.host("fixed")
	first, second := p.office.AddStranger("first", "10.1.0.201"), p.office.AddStranger("second", "10.1.0.202")
	s := start(t, p.Topology, "nsupdate")
	h := s.Host("first")
	update := func(key, format string, args ...any) string {
		if key != "" {
			key = "key hmac-sha256:roamer " + key + "\n"
		}
		check(t, h.WriteFile("update", fmt.Appendf(nil, "server 10.1.0.1\n%supdate %s\nsend\n", key, fmt.Sprintf(format, args...))))
		_, err := h.Run(t.Context(), "nsupdate", "update")
		if err != nil {
			return err.Error()
		}
		return ""
	}
	succeeds := func(format string, args ...any) {
		if failure := update(secret, format, args...); failure != "" {
			t.Fatal(failure)
		}
	}

	bedtest.Contains(t, update("", "add roamer%s 60 A %s", zone, first.Addr()), "REFUSED")
	bedtest.Contains(t, update(wrong, "add roamer%s 60 A %s", zone, first.Addr()), "BADSIG")
	bedtest.Contains(t, update(secret, "add fixed%s 60 A %s", zone, first.Addr()), "REFUSED")
	s.awaitHost(t, "roamer", "")

	var old net.Conn
	for _, n := range []*testbed.Node{first, second} {
		check(t, serveName(s.Host(n.Name), 7000))
		succeeds("add roamer%s 60 A %s", zone, n.Addr())
		if old != nil {
			if f, ok := s.flowOf(t, old); ok {
				t.Errorf("the name has moved, but its flow is left: %+v", f)
			}
		}
		old = bedtest.Must(s.client.Dial(t.Context(), "tcp", "roamer"+zone+":7000"))(t)
		check(t, answers(old, n.Name))
	}

	s.gw.Kill()
	check(t, s.gw.Start(t.Context()))
	s.awaitHost(t, "roamer", second.Addr().String())
	check(t, answers(old, "second"))
	succeeds("delete roamer%s A", zone)
	s.awaitHost(t, "roamer", "")
	s.shut(t, caller, "tcp", netip.AddrPortFrom(poolAddr, 7000))
}
