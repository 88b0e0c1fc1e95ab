package standby

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/textproto"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/takeover"
	"customeredge/testenv/internal/testbed"
)

func in(text string) func(string) bool {
	return func(part string) bool { return strings.Contains(text, part) }
}

func TestARouterInTroubleGivesUpTheAddresses(t *testing.T) {
	t.Parallel()
	w := start(t, func(topo *testbed.Topology) { topo.Node("gwa").Gateway.Uplinks[0].Watch = []string{"198.51.100.100"} })
	ctx := t.Context()
	w.serve("hostd")
	c := w.open("hostd.public.test")
	w.awaitCopy()
	const deafen = "table ip deaf { chain c { type filter hook prerouting priority -500; ip protocol icmp drop; }; }"
	nft := func(command string) func(*testbed.Router) error {
		return func(r *testbed.Router) error { _, err := r.Run(ctx, "nft", command); return err }
	}
	signal := func(s syscall.Signal) func(*testbed.Router) error {
		return func(r *testbed.Router) error { return r.Daemon.Signal(s) }
	}
	plug := func(in bool) func(*testbed.Router) error {
		return func(r *testbed.Router) error { return r.Plug(in, "wan0") }
	}
	for _, trouble := range []struct {
		name       string
		harm, mend func(*testbed.Router) error
	}{
		{"dead", signal(syscall.SIGKILL), func(r *testbed.Router) error { return r.Start(ctx) }},
		{"hung", signal(syscall.SIGSTOP), signal(syscall.SIGCONT)},
		{"unplugged", plug(false), plug(true)},
		{"without an address", func(r *testbed.Router) error {
			_, err := r.Run(ctx, "ip", "address", "del", "198.51.100.1/24", "dev", "wan0")
			return err
		}, func(*testbed.Router) error { return nil }},
		{"cut off", nft(deafen), nft("delete table ip deaf")},
	} {
		active, standby := w.settle()
		began := time.Now()
		check(t, trouble.harm(active))
		check(t, standby.AwaitActive(ctx))
		t.Logf("%s: the other router was active after %v", trouble.name, time.Since(began).Round(10*time.Millisecond))
		bedtest.Until(t, func() error { // the SIP server's, which keepalived knows nothing of
			out, err := active.Run(ctx, "ip", "-brief", "-4", "address")
			if in(out)("198.51.100.10/") {
				err = fmt.Errorf("%s: it still has a public address:\n%s", trouble.name, out)
			}
			return err
		})
		check(t, echo(c, 100))
		check(t, trouble.mend(active))
		if now, _ := w.settle(); now != standby {
			t.Errorf("%s: the addresses have moved back", trouble.name)
		}
	}

	// A fault that both have moves nothing, and the realms keep their DNS.
	active, standby := w.settle()
	check(t, standby.Plug(false, "wan0"))
	w.awaitFault(standby, "wan0 has no carrier")
	check(t, active.Plug(false, "wan0"))
	w.awaitFault(active, "wan0 has no carrier")
	w.lookUp("hostc.cesa.test")
}

func TestTheSiteGoesOnWithoutNATS(t *testing.T) {
	t.Parallel()
	w := start(t, func(topo *testbed.Topology) {
		c := topo.Node("gwa").Gateway
		c.Realms[0].PortMapping, c.FastPath = true, false
	}, "twin")
	bedtest.Need(t, "natpmpc")
	ctx := t.Context()
	w.serve("hosta", "twin", "hostd")
	active, standby := w.settle()
	active.NATS.Kill()
	w.awaitFault(active, "nothing is replicated")
	w.awaitFault(standby, "is not heard")
	if _, err := active.CES(ctx, "standby", "handover"); err == nil || !in(err.Error())("not ready") {
		t.Errorf("a handover to a partner that knows nothing: %v", err)
	}

	conns := []net.Conn{w.open("twin.cesa.test"), w.open("hostd.public.test")}
	proxy := w.lookUp("twin.cesa.test")
	out := bedtest.Must(w.Host("hosta").Run(ctx, "natpmpc", "-g", "10.1.0.1", "-a", "7000", fmt.Sprint(echoPort), "tcp", "600"))(t)
	mapped := "198.51.100.1:" + regexp.MustCompile(`Mapped public port (\d+)`).FindStringSubmatch(out)[1]
	check(t, active.StartNATS())
	w.settle()

	// The standby's server too. It then reads on in the same stream.
	standby.NATS.Kill()
	w.awaitFault(standby, "nothing is replicated")
	conns = append(conns, w.open("hostd.public.test"))
	check(t, standby.StartNATS())
	w.awaitCopy()

	check(t, active.PowerOff(ctx))
	check(t, standby.AwaitActive(ctx))
	for _, c := range conns {
		check(t, echo(c, 100))
	}
	if again := w.lookUp("twin.cesa.test"); again != proxy {
		t.Errorf("twin was %s, and is %s", proxy, again)
	}
	caller, name := bedtest.Must(w.Host("hostd").Dial(ctx, "tcp", mapped))(t), make([]byte, 5)
	check(t, caller.SetDeadline(time.Now().Add(testbed.Patience)))
	if bedtest.Must(caller.Read(name))(t); string(name) != "hosta" {
		t.Errorf("the port map leads to %q", name)
	}
	w.awaitFault(standby, "is not heard")
}

func TestTheStandbyOnlyStandsBy(t *testing.T) {
	t.Parallel()
	w := start(t, func(topo *testbed.Topology) { topo.Node("gwa").Gateway.Web.Listen = "8080" }, "gwb", "hostb")
	ctx := t.Context()
	w.serve("hostb", "hostd")
	active, standby := w.settle()

	t.Run("the site is known by its virtual address", func(t *testing.T) {
		seen := bedtest.Must(w.Host("gwb").Capture("wan0"))(t)
		young := []net.Conn{w.open("hostb.cesb.test"), w.open("hostd.public.test")}
		check(t, takeover.HandOver(ctx, active)) // which loses not even these
		for _, c := range young {
			check(t, echo(c, 100))
		}
		for _, p := range bedtest.Must(seen.Packets())(t) {
			if src := p.Src.Addr(); src == standby.Addr() && p.Dst.Addr() == w.Host("gwb").Addr() {
				t.Fatalf("the peer got %v", p)
			}
		}
	})
	active, standby = w.settle()

	t.Run("it forwards and answers nothing, but each router has its own address", func(t *testing.T) {
		bedtest.Sysctl(t, standby.Host, "ipv4/ip_forward", "1")
		seen := bedtest.Must(w.Host("hostd").Capture("eth0"))(t)
		w.steer("hosta", standby)
		brief, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
		defer cancel()
		if _, _, err := w.connect(brief, w.Host("hostd").Addr()); err == nil {
			t.Error("a connection has passed the standby")
		}
		w.steer("hosta", nil)
		if got := bedtest.Must(seen.Packets())(t); slices.ContainsFunc(got, func(p testbed.Packet) bool { return p.Src.Addr() == netip.MustParseAddr("10.1.0.120") }) {
			t.Errorf("the public network got %v", got)
		}
		if standby.Listening("udp", 53) == nil || standby.Listening("tcp", 7410) == nil {
			t.Error("the standby listens for DNS or CETP")
		}
		for _, r := range w.pair {
			bedtest.Must(r.Listen(":22"))(t)
			bedtest.Must(w.Host("hosta").Dial(ctx, "tcp", netip.AddrPortFrom(r.Interfaces[1].Addrs[0].Addr(), 22).String()))(t)
			bedtest.Must(w.Host("hostd").Dial(ctx, "tcp", netip.AddrPortFrom(r.Addr(), 22).String()))(t)
		}
		if _, err := standby.CES(ctx, "flows"); err == nil || !in(err.Error())("is the standby") {
			t.Errorf("ces flows: %v", err)
		}
	})

	t.Run("handovers lose no byte of an edited stream", func(t *testing.T) {
		bedtest.Need(t, "vsftpd")
		bedtest.Must(w.Host("hostd").StartFTP(ctx))(t)
		c := bedtest.Must(w.Host("hosta").Dial(ctx, "tcp", "hostd.public.test:21"))(t)
		ftp := textproto.NewConn(c)
		say := func(command string, want int) error {
			_ = c.SetDeadline(time.Now().Add(testbed.Patience))
			_, err := fmt.Fprint(c, command)
			if err == nil {
				_, _, err = ftp.ReadResponse(want)
			}
			return err
		}
		check(t, errors.Join(say("", 220), say("USER anonymous\r\n", 230)))
		var chatter errgroup.Group
		chatting, stop := context.WithCancel(ctx)
		defer stop()
		chatter.Go(func() error {
			return every(chatting, 2*time.Millisecond, func() error { return say("PORT 10,1,0,120,200,1\r\n", 200) })
		})
		for range 2 {
			check(t, takeover.HandOver(ctx, active))
			active, standby = w.settle()
		}
		stop()
		check(t, errors.Join(chatter.Wait(), say("QUIT\r\n", 221)))
	})

	t.Run("the link is for those who have the site's secret", func(t *testing.T) {
		c := bedtest.Must(w.Host("hosta").Dial(ctx, "tcp", active.Config.Standby.Routers[0]+":7422"))(t)
		check(t, c.SetDeadline(time.Now().Add(testbed.Patience)))
		bedtest.Contains(t, bedtest.Must(bufio.NewReader(c).ReadString('\n'))(t), `"tls_required":true`)
		stranger := tls.Client(c, &tls.Config{InsecureSkipVerify: true}) // it has no certificate
		if _, err := stranger.Read(make([]byte, 1)); err == nil || !in(err.Error())("certificate") {
			t.Errorf("a client without a certificate: %v", err)
		}
	})

	t.Run("both show the pair", func(t *testing.T) {
		for r, role := range map[*testbed.Router]admin.Role{active: admin.Active, standby: admin.StandingBy} {
			bedtest.Contains(t, bedtest.Must(r.CES(ctx, "status"))(t), fmt.Sprintf("  %s, at 10.1.0.25", role), "ms behind")
			findings, err := r.CES(ctx, "doctor")
			bedtest.Contains(t, findings, fmt.Sprint("this router is ", role), "and ready")
			if err != nil {
				t.Errorf("%v\n%s", err, findings)
			}
			m := bedtest.Must(r.Metrics(ctx))(t)
			if _, ok := m["ces_standby_lag_seconds"]; !ok || m["ces_standby_ready"] != 1 || (m["ces_standby_active"] == 1) != (r == active) {
				t.Errorf("%s has the metrics %v", r.Name, m)
			}
			bedtest.Contains(t, bedtest.Must(r.Run(ctx, "curl", "-sS", "http://127.0.0.1:8080/api/overview"))(t), fmt.Sprintf(`"role":%q`, role))
		}
	})

	t.Run("a reload counts at the takeover", func(t *testing.T) {
		standby.Config.Hosts = append(slices.Clone(standby.Config.Hosts), &testbed.HostConfig{Name: "printer", Realm: "office", Address: "10.1.0.77"})
		check(t, bedtest.Reload(t, standby.Gateway))
		w.awaitFault(active, "configs differ in hosts")
		w.awaitFault(standby, "configs differ in hosts")
		check(t, takeover.HandOver(ctx, active))
		check(t, standby.AwaitActive(ctx))
		if !slices.ContainsFunc(bedtest.Must(standby.Hosts(ctx))(t), func(h admin.Host) bool { return strings.HasPrefix(h.Name, "printer") }) {
			t.Error("the new active router lacks the host")
		}
	})
	active, standby = w.settle()

	t.Run("a standby can become a single router", func(t *testing.T) {
		check(t, errors.Join(standby.Keepalived.Stop(ctx), standby.Stop(ctx), active.PowerOff(ctx)))
		c := standby.Config
		c.Standby, c.Uplinks[0].Virtual = nil, nil
		for _, r := range c.Realms {
			r.Virtual = nil
		}
		bedtest.Must(standby.Run(ctx, "ip", "address", "add", "10.1.0.1/24", "dev", "lan0"))(t)
		check(t, standby.Start(ctx))
		w.steer("hosta", standby)
		check(t, echo(w.open("hostd.public.test"), 100))
	})
}

// The routers have private addresses on the uplink, and a stateful firewall that drops by default.
func TestOnePublicAddressAndAFirewall(t *testing.T) {
	t.Parallel()
	w := start(t, func(topo *testbed.Topology) { topo.Node("gwa").Gateway.Coexist = true }, "router", "far")
	ctx := t.Context()
	w.serve("far")
	for i, r := range w.pair {
		bedtest.Sysctl(t, r.Host, "ipv4/conf/wan0/promote_secondaries", "1")
		bedtest.Must(r.Run(ctx, "sh", "-ec", fmt.Sprintf(`ip address add 192.168.255.%d/24 dev wan0
			ip route replace default via 198.51.100.254 dev wan0 onlink
			ip address del %s/24 dev wan0
			nft 'table inet filter { chain forward { type filter hook forward priority 0; policy drop
				ct state invalid drop; ct state established,related accept; iifname lan0 oifname wan0 accept; }; }'`, i+1, r.Addr())))(t)
	}
	active, _ := w.settle()
	check(t, takeover.HandOver(ctx, active)) // so that the firewall is there from the gateway's start
	w.settle()
	c := w.open("far.public.test")
	for range 2 {
		active, standby := w.settle()
		check(t, takeover.HandOver(ctx, active))
		check(t, standby.AwaitActive(ctx))
		check(t, echo(c, 100))
	}
}
