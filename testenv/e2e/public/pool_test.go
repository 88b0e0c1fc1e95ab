package public

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"customeredge/internal/packet"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

const (
	threeAddresses = "198.51.100.20-198.51.100.22"

	// The two addresses of hostd.
	caller, other = "198.51.100.100", "198.51.100.101"
)

func firstPacket(network string, from netip.Addr, to netip.AddrPort) []byte {
	s := packettest.Spec{Proto: nat.UDP, Src: netip.AddrPortFrom(from, 999), Dst: to}
	if network == "tcp" {
		s.Proto, s.Flags = nat.TCP, packet.SYN
	}
	return s.Bytes()
}

// questions returns the names that a resolver has sent on over UDP.
func questions(t *testing.T, c *testbed.Capture) (names []string) {
	t.Helper()
	for _, p := range bedtest.Must(c.Packets())(t) {
		var m dns.Msg
		if p.Outgoing && p.Dst.Port() == 53 && m.Unpack(p.TransportLayer().LayerPayload()) == nil && len(m.Question) == 1 {
			names = append(names, m.Question[0].Name)
		}
	}
	return names
}

func TestTwentyHostsBehindThreeAddresses(t *testing.T) {
	t.Parallel()
	const hosts = 20
	name := func(i int) string { return fmt.Sprint("host", i) }
	p := newPlan(threeAddresses)
	for i := range hosts {
		p.host(name(i), "tcp/22", "tcp/80", "tcp/8080", "udp/7000")
	}
	s := start(t, p.Topology, "curl", "ssh", "sshd")
	ssh := newSSHClient(t, s.client)
	each(t, hosts, 4, func(i int) error {
		h := s.Host(name(i))
		return errors.Join(h.StartHTTP(80), h.StartHTTP(8080), serveName(h, 7000), ssh.serve(t, h, 22))
	})

	curl := func(port int) func(string) error {
		return func(host string) error {
			page, err := s.client.Run(t.Context(), "curl", "-sS", "-m30", fmt.Sprintf("http://%s%s:%d/", host, zone, port))
			if err == nil && !strings.HasPrefix(page, host+" sees "+caller) {
				err = fmt.Errorf("%s answered %q", host, page)
			}
			return err
		}
	}
	asked := bedtest.Must(s.Host("dns").Capture("eth0"))(t)
	for _, visit := range []func(host string) error{
		curl(8080),
		func(host string) error { return ssh.login(t, "ssh."+host+zone, 22, host) },
		func(host string) error {
			c, err := s.client.Dial(t.Context(), "udp", host+zone+":7000")
			if err != nil {
				return err
			}
			return answers(c, host)
		},
		curl(80),
	} {
		each(t, hosts, 2, func(i int) error { return visit(name(i)) })
	}

	// The resolver sends on the client's names in mixed case, and a label at a time.
	names := questions(t, asked)
	if !slices.ContainsFunc(names, func(n string) bool { return n != strings.ToLower(n) }) {
		t.Errorf("no name is in mixed case: %q", names)
	}
	i := slices.IndexFunc(names, func(n string) bool { return strings.EqualFold(n, "ssh.host7"+zone+".") })
	whole := slices.DeleteFunc(names[:max(i, 0)], func(n string) bool { return !strings.EqualFold(n, "host7"+zone+".") })
	if i < 0 || len(whole) < 3 { // curl's A and AAAA, and the minimised one
		t.Errorf("before ssh.host7 (%d), the resolver asked for %q", i, whole)
	}
}

func TestChromium(t *testing.T) {
	t.Parallel()
	const assets = 60
	p := newPlan(threeAddresses)
	hosts := []string{"www", "static", "decoy"}
	for _, h := range hosts {
		p.host(h, "tcp/80", "tcp/8080")
	}
	s := start(t, p.Topology, "chromium")

	// Each script says who served it, and the page counts those from the right host.
	page := "<body><script>let good = 0; const from = (got, want) => good += got == want</script>"
	for i := range assets {
		want := hosts[i%2]
		page += fmt.Sprintf(`<script>document.write('<script src="//%s%s:' + (location.port || 80) + '/%d.js"><\/script>')</script>`, want, zone, i)
		page += fmt.Sprintf(`<img src="%d.svg" onload="good++">`, i)
		for _, h := range hosts {
			check(t, s.Host(h).WriteFile(fmt.Sprintf("files/%d.js", i), fmt.Appendf(nil, "from(%q, %q)", h, want)))
		}
		check(t, s.Host("www").WriteFile(fmt.Sprintf("files/%d.svg", i), []byte(`<svg xmlns="http://www.w3.org/2000/svg"/>`)))
	}
	page += `<script>onload = () => document.body.textContent = good + " assets"</script>`
	check(t, s.Host("www").WriteFile("files/page.html", []byte(page)))
	for _, h := range hosts {
		check(t, errors.Join(s.Host(h).StartHTTP(80), s.Host(h).StartHTTP(8080)))
	}

	flags := "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"
	if os.Geteuid() == 0 {
		flags += " --no-sandbox"
	}
	for _, port := range []uint16{8080, 80} {
		bedtest.Contains(t, run(t, s.client, "chromium %s --user-data-dir=%s --dump-dom http://www%s:%d/page.html", flags, s.client.Path(fmt.Sprint("chromium", port)), zone, port),
			fmt.Sprintf("<body>%d assets", 2*assets))
		var connections int
		for _, f := range bedtest.Must(s.gw.Flows(t.Context()))(t) {
			if f.To == "www"+zone && f.Sent.Dst.Port() == port {
				connections++
			}
		}
		if connections < 2 {
			t.Errorf("port %d had %d connections, want parallel ones", port, connections)
		}
	}
}

func TestHoldsAndTies(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		p := newPlan(poolAddr.String())
		p.config.FastPath = fast
		p.host("a", "tcp/7000", "udp/7000")
		p.host("b", "tcp/7000")
		p.host("picky").Allow = []testbed.Rule{{From: []string{other}, Ports: []string{"tcp/7000"}}}
		p.host("private")
		s := start(t, p.Topology)
		for _, h := range p.config.Hosts {
			check(t, serveName(s.Host(h.Name), 7000))
		}
		at := netip.AddrPortFrom(poolAddr, 7000)
		lookup := func(host string) { bedtest.Must(s.client.Lookup(t.Context(), host+zone))(t) }

		t.Log("with no query, the pool admits nothing")
		inside := bedtest.Must(s.gw.Capture("lan0"))(t)
		for _, network := range []string{"tcp", "udp"} {
			s.shut(t, caller, network, at)
		}
		if a, err := s.client.Lookup(t.Context(), "private"+zone); err == nil {
			t.Errorf("a host with no public rule is at %s", a)
		}
		if seen := bedtest.Must(inside.Packets())(t); len(seen) > 0 {
			t.Errorf("the realm saw %v", seen)
		}

		t.Log("forged SYNs do not use up a hold")
		lookup("a")
		for i := range 10 {
			forged := netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + i)})
			check(t, s.client.SendIP(firstPacket("tcp", forged, at)))
			bedtest.Must(inside.Wait(t.Context(), func(p testbed.Packet) bool { return p.Dst.Addr() == forged }))(t)
		}
		check(t, answers(dialFrom(t, s.client, caller, "tcp", at), "a"))
		if n := s.counter(t, "pool.claimed"); n != 1 {
			t.Errorf("%d claims, want only the real client's", n)
		}

		t.Log("each client stays with its host")
		lookup("picky")
		check(t, answers(dialFrom(t, s.client, caller, "tcp", at), "a")) // whom picky refuses
		check(t, answers(dialFrom(t, s.client, other, "tcp", at), "picky"))
		for range 5 {
			check(t, answers(dialFrom(t, s.client, caller, "tcp", at), "a"))
			check(t, answers(dialFrom(t, s.client, caller, "udp", at), "a"))
			check(t, answers(dialFrom(t, s.client, other, "tcp", at), "picky"))
		}
		s.shut(t, "192.0.2.99", "tcp", at)

		t.Log("a fresh hold wins over a tie")
		lookup("b")
		check(t, answers(dialFrom(t, s.client, caller, "tcp", at), "b"))
	})
}

func TestFTPToAPoolHost(t *testing.T) {
	for _, pool := range []string{threeAddresses, "self"} {
		t.Run(pool, func(t *testing.T) {
			t.Parallel()
			p := newPlan(pool)
			p.host("files", "tcp/21")
			s := start(t, p.Topology, "curl", "vsftpd")
			server := s.Host("files")
			down, up := bedtest.Must(server.Publish("down", 1<<20))(t), bedtest.Must(s.client.Publish("up", 1<<20))(t)
			bedtest.Must(server.StartFTP(t.Context()))(t)
			for i, mode := range []string{"--epsv", "--disable-epsv --no-ftp-skip-pasv-ip", "-P - --eprt", "-P - --disable-eprt"} {
				run(t, s.client, "curl -sS -m30 %s -o got%d ftp://files%s/down", mode, i, zone)
				run(t, s.client, "curl -sS -m30 %s -T files/up ftp://files%s/incoming/%d", mode, zone, i)
				if bedtest.Must(s.client.Checksum(fmt.Sprint("got", i)))(t) != down || bedtest.Must(server.Checksum(fmt.Sprint("files/incoming/", i)))(t) != up {
					t.Errorf("with %s, a file changed on its way", mode)
				}
			}
		})
	}
}
