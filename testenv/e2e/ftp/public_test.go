package ftp

import (
	"fmt"
	"net"
	"net/netip"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func addAddress(topo *testbed.Topology, node, prefix string) {
	ifc := &topo.Node(node).Interfaces[0]
	ifc.Addrs = append(ifc.Addrs, netip.MustParsePrefix(prefix))
}

// vsftpd refuses data from any address but the control connection's.
func TestSeveralUplinkAddresses(t *testing.T) {
	t.Parallel()
	const hosts = 12
	s := outbound.start(t, func(topo *testbed.Topology) {
		addAddress(topo, "gwa", "198.51.100.3/24")
		addAddress(topo, "gwa", "198.51.100.4/24")
		for i := range hosts {
			topo.Site("gwa").Realm("office").AddHost(fmt.Sprint("pc", i), fmt.Sprint("10.11.1.", 1+i))
		}
	})
	s.publish(t, 2000)
	s.serve(t, nil, nil)
	for i := range hosts {
		c := s.dial(t, s.Host(fmt.Sprint("pc", i)), net.Dialer{}, vsftpd).login()
		for _, m := range modes {
			c.fetch(m, s.Host(vsftpd))
		}
	}

	public, used := map[string]netip.Addr{}, map[netip.Addr]bool{}
	for _, f := range s.flows(t, "gwa") {
		host, addr := f.From, f.Delivered.Src.Addr()
		if f.Path == "public-in" {
			host, addr = f.To, f.Sent.Dst.Addr()
		}
		if first, ok := public[host]; ok && first != addr {
			t.Errorf("%s has used both %s and %s", host, first, addr)
		}
		public[host], used[addr] = addr, true
	}
	if len(public) != hosts || len(used) < 2 {
		t.Errorf("want %d hosts on several addresses: %v", hosts, public)
	}
}

// TestServerHandsDataToAnotherAddress also proves that curl and lftp, as these
// tests run them, go where a 227 says. tnftp refuses any address but the server's.
func TestServerHandsDataToAnotherAddress(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl", "lftp", "nft")
	other := netip.MustParseAddr("198.51.100.101")
	s := outbound.start(t, func(topo *testbed.Topology) { addAddress(topo, vsftpd, other.String()+"/24") })
	_, err := s.Host(vsftpd).Run(t.Context(), "nft", fmt.Sprintf(
		"table ip data { chain c { type nat hook prerouting priority -100; ip daddr %s dnat to %s; }; }", other, s.addr[vsftpd]))
	check(t, err)
	s.publish(t, 64<<10)
	s.serve(t, []string{"pasv_address=" + other.String()}, nil)
	var jobs []*job
	for _, p := range []program{curl, lftp} {
		j := s.job(p, vsftpd, 0, 3, pasv)
		j.dataAddr = other
		jobs = append(jobs, j)
	}
	launch(t, jobs...)()
	s.checkFlows(t, jobs)
	s.awaitNothingHeld(t)
}

// TestServerMisnamesItself has a server write what it would behind some other NAT.
func TestServerMisnamesItself(t *testing.T) {
	onEveryPath(t, func(t *testing.T, p path) {
		s := p.start(t)
		client, server := s.puppet(t).connect(t)
		written := []string{"0.0.0.0", "192.168.7.7", "100.64.0.7", secondAddr, "198.18.0.1"}
		if p != outbound {
			written = append(written, "203.0.113.7")
		}
		for _, addr := range written {
			l, a := server.listen()
			seen := offer(client, server, pasv, netip.AddrPortFrom(netip.MustParseAddr(addr), a.Port()))
			if seen.Addr() != client.peer() {
				t.Fatalf("%s arrived as %s", addr, seen)
			}
			_, err := s.client.Dial(t.Context(), "tcp", seen.String())
			check(t, err)
			accept(t, l)
		}
	})
}

func TestTransferBetweenPublicServers(t *testing.T) {
	t.Parallel()
	s := outbound.start(t)
	s.publish(t, 64<<10)
	s.serve(t, []string{"pasv_promiscuous=YES"}, []string{"--allowanonymousfxp"})
	const source, sink = pureFTPD, vsftpd
	for _, m := range []mode{port, eprt} {
		from, to := s.login(t, source), s.login(t, sink)
		a, err := parseAnnounced(to.do(227, "PASV"), to.peer())
		check(t, err)
		from.do(200, announce(m, a))
		to.send("STOR incoming/" + string(m))
		from.do(150, "RETR "+sample)
		to.reply(150)
		from.reply(226)
		to.reply(226)

		want, err := s.Host(source).Checksum("files/" + sample)
		check(t, err)
		if got, err := s.Host(sink).Checksum("files/incoming/" + string(m)); got != want {
			t.Errorf("%s got the checksum %s, want %s: %v", sink, got, want, err)
		}
	}
	s.awaitNothingHeld(t)
}
