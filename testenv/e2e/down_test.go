package e2e

import (
	"net/netip"
	"os"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func down(t *testing.T, g *testbed.Gateway) {
	t.Helper()
	_, err := g.CES(t.Context(), "down")
	check(t, err)
}

// furnish gives a machine the kinds of thing that the gateway also adds.
func furnish(t *testing.T, h *testbed.Host) {
	t.Helper()
	nft(t, h, `table ip operator { chain input { type filter hook input priority filter; tcp dport 23 drop; }; }`)
	for _, command := range []string{
		"ip rule add priority 206 from 192.0.2.0/24 table 7",
		"ip route add 192.0.2.0/24 via 198.51.100.254 table 7",
		"ip address add 192.0.2.1/32 dev lo",
		"tc qdisc add dev lan1 clsact",
		"tc qdisc add dev wan0 clsact",
		"tc filter add dev wan0 ingress protocol ip u32 match ip dport 23 0xffff classid 1:1",
	} {
		run(t, h, "%s", command)
	}
	for path, value := range map[string]string{"all/rp_filter": "1", "lan1/rp_filter": "2", "lan0/forwarding": "1", "lan2/arp_ignore": "2"} {
		bedtest.Sysctl(t, h, "ipv4/conf/"+path, value)
	}
}

func TestDown(t *testing.T) {
	t.Parallel()
	for name, history := range map[string]func(*testing.T, *testbed.Gateway){
		"running": func(*testing.T, *testbed.Gateway) {},
		"killed":  func(_ *testing.T, g *testbed.Gateway) { g.Kill() },
		"restarted with other configs": func(t *testing.T, g *testbed.Gateway) {
			g.Kill()
			g.Config.Uplinks[0].Pool = []string{"198.51.100.20-198.51.100.22"}
			check(t, g.Start(t.Context()))
			g.Config.Realms, g.Config.Hosts = g.Config.Realms[:1], nil
			check(t, g.Restart(t.Context()))
			g.Config.FastPath = false
			check(t, g.Restart(t.Context()))
			check(t, g.Stop(t.Context()))
		},
		"config broken since": func(t *testing.T, g *testbed.Gateway) {
			g.Config.Realms[0].Interface, g.Config.Zone = "gone0", "not a zone"
			check(t, g.WriteConfig(t.Context()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Wire(t, topology("hosta", "twin", "web", "hostd"))
			gw := bed.Gateway("gwa")
			furnish(t, gw.Host)
			found := snapshotOf(t, gw)
			check(t, gw.WriteConfig(t.Context()))
			down(t, gw) // with nothing to undo
			found.expect(t, snapshotOf(t, gw))

			check(t, bed.Start(t.Context()))
			found.expectKept(t, snapshotOf(t, gw))
			along(t, bed, []path{overlapping, publicOut, publicIn}, works)

			history(t, gw)
			for range 2 {
				down(t, gw)
				found.expect(t, snapshotOf(t, gw))
			}
			if err := gw.Daemon.Wait(t.Context()); err != nil && name != "killed" {
				t.Error(err)
			}
		})
	}
}

func TestDownKeepsWhatOthersAddedSince(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology())
	gw := bed.Gateway("gwa")
	run(t, gw.Host, "tc filter add dev lan0 ingress protocol ip u32 match ip dport 23 0xffff classid 1:1")
	bedtest.Sysctl(t, gw.Host, "ipv4/ip_forward", "1") // as Docker does when it starts
	down(t, gw)
	if on := run(t, gw.Host, "sysctl -n net.ipv4.conf.wan0.forwarding net.ipv4.conf.lan0.forwarding"); on != "1\n1\n" {
		t.Errorf("forwarding on the uplink and a realm is %q", on)
	}
	if filters := run(t, gw.Host, "tc filter show dev lan0 ingress"); !strings.Contains(filters, "u32") || strings.Contains(filters, "bpf") {
		t.Errorf("want only the operator's filter:\n%s", filters)
	}
}

func TestSecondDaemonIsRefused(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "hostd"))
	gw := bed.Gateway("gwa")
	other := *gw.Config
	other.StateDir, other.ControlSocket = gw.Path("other"), gw.Path("other.sock")
	text, err := other.YAML()
	check(t, err)
	check(t, gw.WriteFile("other.yaml", text))

	found := snapshotOf(t, gw)
	ces(t, gw, "run").expectFailure(t, "in use by a running gateway")
	ces(t, gw, "run", "-c", "other.yaml").expectFailure(t, "another gateway")
	ces(t, gw, "down", "-c", "other.yaml").expectFailure(t, "another gateway")
	found.expect(t, snapshotOf(t, gw))
	status(t, gw)
	works(t, publicOut.on(t, bed))
}

func TestFailedStartChangesNothing(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		obstruct func(*testing.T, *testbed.Gateway)
		want     []string
	}{
		"UDP port 53 taken": {func(t *testing.T, g *testbed.Gateway) { listenUDP(t, g.Host, 53) }, []string{"53", "in use"}},
		"TCP port 53 taken at one address": {func(t *testing.T, g *testbed.Gateway) {
			_, err := g.Listen(netip.AddrPortFrom(addr("10.2.0.1"), 53).String())
			check(t, err)
		}, []string{"53", "10.2.0.1", "in use"}},
		"CETP port taken": {func(t *testing.T, g *testbed.Gateway) { listenUDP(t, g.Host, 7410) }, []string{"7410", "in use"}},
		"no ports for NAT": {func(t *testing.T, g *testbed.Gateway) {
			bedtest.Sysctl(t, g.Host, "ipv4/ip_local_port_range", "1024 65535")
		}, []string{"ip_local_port_range", "narrow it"}},
		"state from a later version": {func(t *testing.T, g *testbed.Gateway) {
			check(t, os.Mkdir(g.Config.StateDir, 0o700))
			check(t, g.WriteFile("state/format", []byte("99\n")))
		}, []string{"format 99", "upgrade"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			gw := bedtest.Wire(t, topology()).Gateway("gwa")
			check(t, gw.WriteConfig(t.Context()))
			tt.obstruct(t, gw)
			found := snapshotOf(t, gw)
			ces(t, gw, "run").expectFailure(t, tt.want...)
			found.expect(t, snapshotOf(t, gw))
		})
	}
}
