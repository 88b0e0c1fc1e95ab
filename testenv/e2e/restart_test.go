package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// The tunnel is in the daemon, so the other path ends with it.
var lastingPaths = []path{sameRealm, overlapping, isolated, publicOut, oneToOne, publicIn, hairpin}

func TestFlowsOutliveTheDaemon(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*testing.T, *testbed.Gateway){
		"SIGKILL": func(_ *testing.T, g *testbed.Gateway) { g.Kill() },
		"SIGTERM": func(t *testing.T, g *testbed.Gateway) { check(t, g.Stop(t.Context())) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Start(t, topology("hosta", "hostc", "twin", "web", "guest1", "guest2", "hostd"))
			gw := bed.Gateway("gwa")
			var trips []trip
			var conversations []conversation
			var flows []admin.Flow
			for _, p := range lastingPaths {
				r := p.on(t, bed)
				trips = append(trips, r)
				for _, proto := range transports {
					c := r.connect(t, proto)
					conversations, flows = append(conversations, c), append(flows, flowTo(t, gw, proto, c.port))
				}
			}

			end(t, gw)
			exercise(t, conversations)
			for i, r := range trips {
				captured := capture(t, r.callee, "eth0")
				probe(t, r.caller, r.caller.Addr(), netip.AddrPortFrom(r.at, newPort()), protocols...)
				conversations[i*len(transports)].exchange(t, 1)
				if packets := arrived(t, captured, isForbidden); len(packets) > 0 {
					t.Errorf("%s: new flows passed with no daemon: %v", r.name, packets)
				}
			}

			check(t, gw.Start(t.Context()))
			exercise(t, conversations)
			for i, c := range conversations {
				was, now := flows[i], flowTo(t, gw, c.proto, c.port)
				if now.Path != was.Path || now.Sent != was.Sent || now.Delivered != was.Delivered || now.State != "established" {
					t.Errorf("the flow %+v was adopted as %+v", was, now)
				}
				if c.proto == "udp" {
					c.exchange(t, 5000) // only the engine can, so it has the flow too
				}
			}
			for _, r := range trips {
				works(t, r)
			}
		})
	}
}

func TestTunnelFlowsAfterCrash(t *testing.T) {
	t.Parallel()
	for _, victim := range []string{"gwa", "gwb"} {
		t.Run(victim, func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Start(t, topology("hosta", "gwb", "hostb"))
			r := siteToSite.on(t, bed)
			tcp, udp := r.connect(t, "tcp"), r.connect(t, "udp")
			bed.Gateway(victim).Kill()
			check(t, bed.Gateway(victim).Start(t.Context()))

			started := time.Now()
			tcp.exchange(t, 100_000)
			t.Logf("the connection resumed after %v", time.Since(started))
			udp.exchange(t, 100)
			if f := flowTo(t, bed.Gateway(victim), "tcp", tcp.port); f.FastPackets == 0 {
				t.Errorf("the flow is not back on the fast path: %+v", f)
			}
		})
	}
}

// TestRestartAppliesNewConfig checks that eBPF does not go on with a flow that
// the next daemon would not carry.
func TestRestartAppliesNewConfig(t *testing.T) {
	t.Parallel()
	for name, fast := range map[string]bool{"ebpf": true, "nfqueue from now on": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Start(t, topology("web", "hostd"))
			gw := bed.Gateway("gwa")
			c := publicIn.on(t, bed).connect(t, "udp")
			c.exchange(t, 10)
			gw.Config.Host("web").Allow, gw.Config.FastPath = nil, fast
			check(t, gw.Restart(t.Context()))
			w := newWatch(t, bed, "web")
			bedtest.Counted(t, gw, "drop.no_rule", 1, func() { send(t, c.caller, []byte(forbidden)) })
			w.sawNothing(t)
		})
	}
}

func TestCachedAddressAfterCrash(t *testing.T) {
	t.Parallel()
	for name, victims := range map[string][]string{
		"caller's gateway": {"gwa"},
		"callee's gateway": {"gwb"},
		"both":             {"gwa", "gwb"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Start(t, topology("hosta", "hostc", "twin", "stranger", "gwb", "hostb"))
			local, remote := overlapping.on(t, bed), siteToSite.on(t, bed)
			// hostb learns hosta's address from a packet, and never asks.
			learned := remote.connect(t, "udp").seenAs().Addr()
			stranger := bed.Host("stranger")
			strangerWas := connect(t, "udp", stranger, remote.callee, remote.at).seenAs().Addr()
			hosts := identities(t, bed.Gateway("gwa"))
			last := lookup(t, local.caller, "hostc.cesa.test") // and no time to store it afterwards

			for _, name := range victims {
				bed.Gateway(name).Kill()
			}
			for _, name := range victims {
				check(t, bed.Gateway(name).Start(t.Context()))
			}
			// New names come first, to take any address that was forgotten.
			for _, name := range []string{"guest1.cesa.test", "guest2.cesa.test"} {
				lookup(t, local.caller, name)
			}
			lookup(t, remote.callee, "sip.cesb.test")

			connect(t, "tcp", local.caller, bed.Host("hostc"), last).exchange(t, 100)
			works(t, local)
			works(t, remote)
			connect(t, "tcp", remote.callee, remote.caller, learned).exchange(t, 100)
			if now := connect(t, "tcp", stranger, remote.callee, remote.at).seenAs().Addr(); now != strangerWas {
				t.Errorf("the host without a config entry was %s, and is now %s", strangerWas, now)
			}
			if diff := cmp.Diff(hosts, identities(t, bed.Gateway("gwa"))); diff != "" {
				t.Errorf("the identities changed:\n%s", diff)
			}
		})
	}
}

func identities(t *testing.T, g *testbed.Gateway) (names []string) {
	t.Helper()
	hosts, err := g.Hosts(t.Context())
	check(t, err)
	for _, h := range hosts {
		names = append(names, h.Name+" "+h.ID)
	}
	slices.Sort(names)
	return names
}

// TestStopDuringAChangeIsNoError stops the daemon while it lets a change of
// addresses settle, as when a machine shuts down.
func TestStopDuringAChangeIsNoError(t *testing.T) {
	t.Parallel()
	gw := bedtest.Start(t, topology("hosta")).Gateway("gwa")
	for i := range 3 {
		run(t, gw.Host, "ip address add 192.0.2.%d/32 dev lo", i+1)
		stopped := gw.Daemon
		check(t, gw.Restart(t.Context()))
		if log := stopped.Output(); strings.Contains(log, "ERROR") {
			t.Fatal(log)
		}
	}
}
