package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestReloadEndsWhatItForbids(t *testing.T) {
	t.Parallel()
	for name, apply := range map[string]func(*testing.T, *testbed.Gateway){
		"command": func(t *testing.T, g *testbed.Gateway) { check(t, bedtest.Reload(t, g)) },
		"SIGHUP": func(t *testing.T, g *testbed.Gateway) {
			check(t, g.WriteConfig(t.Context()))
			bedtest.Counted(t, g, "config.reloaded", 1, func() { check(t, g.Daemon.Signal(syscall.SIGHUP)) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Start(t, topology("hosta", "twin", "web", "hostd", "gwb", "hostb"))
			gw := bed.Gateway("gwa")
			var spared, doomed []conversation
			for _, p := range []path{publicOut, siteToSite} {
				spared = append(spared, p.on(t, bed).connect(t, "tcp"))
			}
			for _, p := range []path{overlapping, publicIn} {
				c := p.on(t, bed).connect(t, "udp")
				if c.exchange(t, 10); flowTo(t, gw, "udp", c.port).FastPackets == 0 {
					t.Fatalf("%s is not on the fast path", p.name)
				}
				doomed = append(doomed, c)
			}

			gw.Config.Host("twin").Allow, gw.Config.Host("web").Allow = nil, nil
			gw.Config.Host("hosta").Allow[0].Ports = []string{"tcp/1"}
			apply(t, gw)
			w := newWatch(t, bed, "twin", "web")
			for _, c := range doomed {
				bedtest.Counted(t, gw, "drop.no_rule", 1, func() { send(t, c.caller, []byte(forbidden)) })
			}
			w.sawNothing(t)
			exercise(t, spared)
		})
	}
}

func TestReloadIsAllOrNothing(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		spoil func(*testing.T, *testbed.Gateway)
		want  string
	}{
		"a mistake":               {func(_ *testing.T, g *testbed.Gateway) { g.Config.Host("hosta").Address = "10.9.9.9" }, "ces.yaml:"},
		"a key that is read once": {func(_ *testing.T, g *testbed.Gateway) { g.Config.ProxyPool = "100.80.0.0/16" }, "proxy_pool needs a restart"},
		"port 53 is taken in a new realm": {func(t *testing.T, g *testbed.Gateway) {
			_, err := g.ListenUDP("10.2.0.1:53")
			check(t, err)
			g.Config.Realms = append(g.Config.Realms, &testbed.Realm{Name: "guest", Interface: "lan2"})
		}, "10.2.0.1"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Start(t, withoutGuests(topology("hosta", "twin", "guest1")))
			gw, r := bed.Gateway("gwa"), overlapping.on(t, bed)
			conversation, before := r.connect(t, "tcp"), snapshotOf(t, gw)

			gw.Config.Host("twin").Allow, gw.Config.Uplinks[0].Pool = nil, []string{"198.51.100.20"}
			c.spoil(t, gw)
			if err := bedtest.Reload(t, gw); err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), "nothing has changed") {
				t.Errorf("got %v, want %q", err, c.want)
			}
			before.expect(t, snapshotOf(t, gw))
			conversation.exchange(t, 100)
			works(t, r)
		})
	}
}

// withoutGuests leaves the guests plugged in, but takes their realm out of the config.
func withoutGuests(topo *testbed.Topology) *testbed.Topology {
	c := topo.Node("gwa").Gateway
	c.Realms = c.Realms[:2]
	c.Hosts = slices.DeleteFunc(c.Hosts, func(h *testbed.HostConfig) bool { return h.Realm == "guest" })
	return topo
}

func TestReloadAddsAndRemovesARealm(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, withoutGuests(topology("hosta", "guest1", "hostd")))
	gw, guest := bed.Gateway("gwa"), path{name: "a guest", from: "guest1", to: "hostd", target: "hostd.public.test", kinds: []string{"public-out"}}
	c, before := publicOut.on(t, bed).connect(t, "tcp"), snapshotOf(t, gw)

	gw.Config.Realms = append(gw.Config.Realms, &testbed.Realm{Name: "guest", Interface: "lan2"})
	check(t, bedtest.Reload(t, gw))
	theirs := guest.on(t, bed).connect(t, "udp")
	if theirs.exchange(t, 100); flowTo(t, gw, "udp", theirs.port).FastPackets == 0 {
		t.Error("the new realm has no fast path")
	}

	gw.Config.Realms = gw.Config.Realms[:2]
	check(t, bedtest.Reload(t, gw))
	w := newWatch(t, bed, "hostd")
	send(t, theirs.caller, []byte(forbidden))
	c.exchange(t, 100)
	w.sawNothing(t)
	before.expect(t, snapshotOf(t, gw))

	gw.Config.DNS.Upstreams = []string{"198.51.100.100"} // where nothing answers
	check(t, bedtest.Reload(t, gw))
	if a, err := bed.Host("hosta").Lookup(t.Context(), "dns.public.test"); err == nil {
		t.Errorf("the old upstream answered %v", a)
	}
}

func TestAnInterfaceComesAndGoes(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "twin", "hostd"))
	gw, twin := bed.Gateway("gwa"), bed.Host("twin")
	r, other := overlapping.on(t, bed), publicOut.on(t, bed).connect(t, "tcp")
	works(t, r)

	run(t, gw.Host, "ip link del lan1")
	run(t, twin, "ip link del eth0")
	bedtest.Until(t, func() error {
		if x := explain(t, gw, "hosta", "twin", "icmp"); x.Reason != "link_down" {
			return fmt.Errorf("%+v", x)
		}
		return nil
	})
	other.exchange(t, 100)

	run(t, twin, "ip link add eth0 up type veth peer name lan1 netns %d", gw.Daemon.PID())
	run(t, gw.Host, "ip address add 10.1.0.1/24 dev lan1")
	run(t, gw.Host, "ip link set lan1 up")
	run(t, twin, "ip address add 10.1.0.120/24 dev eth0")
	run(t, twin, "ip route add default via 10.1.0.1")
	bedtest.AwaitName(t, twin, "hosta.cesa.test")
	// DNS answers as soon as there is an address, which may be before the carrier is noticed.
	awaitPath(t, r.caller, r.at)
	c := r.connect(t, "tcp")
	if c.exchange(t, 100_000); flowTo(t, gw, "tcp", c.port).FastPackets == 0 {
		t.Error("the new interface has no fast path")
	}
}

func explain(t *testing.T, g *testbed.Gateway, question ...string) (x admin.Explanation) {
	t.Helper()
	out, err := g.CES(t.Context(), "explain", append(question, "--json")...)
	check(t, err)
	check(t, json.Unmarshal([]byte(out), &x))
	return x
}

func TestExplain(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "twin", "gwb", "hostb"))
	gw, proxy := bed.Gateway("gwa"), overlapping.on(t, bed).at
	for question, want := range map[string][]string{
		"hosta twin tcp/8000":            {"realm office", "realm lab", "allow rule 1 of twin", fmt.Sprint("10.1.0.120 > ", proxy, ":8000"), "admitted"},
		"hosta twin udp/7000":            {"none of the 1 allow rules of twin", "dropped: no_rule"},
		"hosta hostb.cesb.test tcp/8000": {"realm cesb.test", "admitted"},
		"hosta hostb.cesb.test tcp/7000": {"dropped: not_admitted"},
		"hosta nobody.cesb.test icmp":    {"dropped: no_such_host"},
		"lab:10.1.0.7 192.0.2.1 tcp/21":  {"198.51.100.1 > 192.0.2.1:21", "ftp"},
	} {
		out, err := gw.CES(t.Context(), "explain", strings.Fields(question)...)
		check(t, err)
		t.Logf("ces explain %s\n%s", question, out)
		for _, text := range want {
			if !strings.Contains(out, text) {
				t.Errorf("%s does not say %q", question, text)
			}
		}
	}
	for question, want := range map[string]string{"10.1.0.7 hosta icmp": "office:10.1.0.7", "hosta twin 22": "tcp/22"} {
		if _, err := gw.CES(t.Context(), "explain", strings.Fields(question)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", question, err, want)
		}
	}
}
