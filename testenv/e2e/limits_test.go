package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"customeredge/internal/packet/packettest"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/softphone"
	"customeredge/testenv/internal/testbed"
)

// A burst is small enough for NFQUEUE. No flood has more than maxBursts.
const burstSize, maxBursts = 1000, 200

// flood sends the packets that next makes, until the counter has risen and then
// until act has returned.
func flood(t *testing.T, gw *testbed.Gateway, from *testbed.Host, counter string, next func(i int) []byte, act func()) {
	t.Helper()
	var bursts [8][][]byte
	for i := range len(bursts) * burstSize {
		bursts[i/burstSize] = append(bursts[i/burstSize], next(i))
	}
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	defer func() {
		stop()
		check(t, <-done)
		t.Log(status(t, gw).Counters)
	}()
	before := status(t, gw).Counters[counter]
	go func() {
		var err error
		pace := time.NewTicker(100 * time.Millisecond)
		defer pace.Stop()
		for i := 0; i < maxBursts && err == nil && ctx.Err() == nil; i++ {
			err = from.SendIP(bursts[i%len(bursts)]...)
			<-pace.C
		}
		done <- err
	}()
	bedtest.Until(t, func() error {
		if now := status(t, gw).Counters; now[counter] == before {
			return fmt.Errorf("%s has not risen: %v", counter, now)
		}
		return nil
	})
	act()
}

// dial makes a call from hosta to hostd, through the public server. Each takes four ports from the given one.
func dial(t *testing.T, bed *testbed.Bed, port uint16) (caller, callee *softphone.Party) {
	t.Helper()
	party := func(host string) *softphone.Party {
		h := bed.Host(host)
		p := &softphone.Party{
			Phone: bedtest.Must(softphone.Start(h, softphone.Options{User: fmt.Sprint(host, port), Server: "sip.public.test", Port: port + 2}))(t),
			Audio: bedtest.Must(softphone.OpenStream(h, port))(t),
		}
		check(t, p.Register(t.Context(), time.Hour))
		return p
	}
	caller, callee = party("hosta"), party("hostd")
	check(t, softphone.Call(t.Context(), caller, callee))
	check(t, softphone.Talk(t.Context(), caller, callee))
	return caller, callee
}

func TestOthersGoOnThroughAFlood(t *testing.T) {
	t.Parallel()
	at := func(a netip.Addr, i int) netip.AddrPort { return netip.AddrPortFrom(a, uint16(2000+i)) }
	guest := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, 2, 0, byte(11 + i)}) }
	outsider := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{203, 0, byte(i >> 8), byte(i)}) }
	nowhere := addr("198.51.100.99")
	for _, tc := range []struct {
		name, from, counter string
		next                func(t *testing.T, i int) []byte
	}{
		{"one host's flows", "guest1", "drop.flow_share", func(t *testing.T, i int) []byte {
			return craft(t, "udp", at(guest(0), 0), at(nowhere, i), nil)
		}},
		{"the flows of many addresses", "guest1", "drop.flow_limit", func(t *testing.T, i int) []byte {
			return craft(t, "udp", at(guest(i%20), 0), at(nowhere, i), nil)
		}},
		{"the ports of many addresses", "guest1", "drop.port_limit", func(t *testing.T, i int) []byte {
			return craft(t, "udp", at(guest(i%20), i), at(nowhere, 0), nil)
		}},
		{"SYNs for a public host", "hostd", "drop.flow_share", func(t *testing.T, i int) []byte {
			return craft(t, "tcp", at(outsider(i), 0), netip.AddrPortFrom(webPublic, firstPort), nil)
		}},
		{"datagrams for no one", "hostd", "drop.no_mapping", func(t *testing.T, i int) []byte {
			return craft(t, "udp", at(outsider(i), 0), at(uplinkA, 0), nil)
		}},
		{"fragments", "hostd", "drop.fragment_limit", func(t *testing.T, i int) []byte {
			return packettest.Fragments(craft(t, "udp", at(outsider(i), 0), at(uplinkA, 0), noise(40)), 24)[0]
		}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			bedtest.Need(t, "kamailio")
			topo := topology("hosta", "twin", "web", "guest1", "hostd", "sippub")
			topo.Node("gwa").Gateway.Limits = testbed.Limits{Flows: 4096, FlowsPerHost: 512}
			bed := bedtest.Wire(t, topo)
			gw := bed.Gateway("gwa")
			bedtest.Sysctl(t, gw.Host, "ipv4/ip_local_port_range", "1024 62463") // which leaves NAT 3,072
			bedtest.Swallow(t, gw.Host, "wan0", nowhere, addr("198.51.100.254"))
			check(t, bed.Start(t.Context()))
			bedtest.Must(bed.Host("sippub").StartSIPServer(t.Context(), "sip.public.test"))(t)
			caller, callee := dial(t, bed, 20000)

			flood(t, gw, bed.Host(tc.from), tc.counter, func(i int) []byte { return tc.next(t, i) }, func() {
				check(t, softphone.Talk(t.Context(), caller, callee))
				dial(t, bed, 20004)
				works(t, publicOut.on(t, bed))
				a, twin := bed.Host("hosta"), bed.Host("twin")
				connect(t, "tcp", a, twin, lookup(t, a, "twin.cesa.test")).exchange(t, 1000)
				lookup(t, a, "dns.public.test")
			})
		})
	}
}

func TestAFullQueueLeavesOtherLinksTheirs(t *testing.T) {
	t.Parallel()
	for _, flooder := range []string{"hostd", "guest1"} {
		t.Run(flooder, func(t *testing.T) {
			t.Parallel()
			bed := bedtest.Start(t, topology("hosta", "guest1", "hostd"))
			gw, d, port := bed.Gateway("gwa"), bed.Host("hostd"), newPort()
			server, stray := listenUDP(t, d, port), replier{listenUDP(t, bed.Host(flooder), 0), netip.AddrPortFrom(uplinkA, closedPort)}
			client := replier{listenUDP(t, bed.Host("hosta"), 0), netip.AddrPortFrom(d.Addr(), port)}
			works(t, publicOut.on(t, bed)) // so that no packet waits for ARP
			ping(t, bed.Host(flooder), 56, uplinkA.String())
			bedtest.Counted(t, gw, "drop.queue_full", 1, func() {
				frozen(t, gw, func() {
					for range 10_000 {
						send(t, stray, []byte("stray"))
					}
					send(t, client, []byte("a new flow"))
				})
			})
			if got, _ := receiveFrom(t, server); string(got) != "a new flow" {
				t.Errorf("got %q", got)
			}
		})
	}
}

func TestALimitThatRefusesIsReported(t *testing.T) {
	t.Parallel()
	topo := topology("hosta", "hostd")
	topo.Node("gwa").Gateway.Limits = testbed.Limits{FlowsPerHost: 2}
	bed := bedtest.Start(t, topo)
	gw, r := bed.Gateway("gwa"), publicOut.on(t, bed)
	r.connect(t, "tcp")
	r.connect(t, "tcp")
	expectRefusal(t, "tcp", r.caller, netip.AddrPortFrom(r.at, newPort()), syscall.ECONNREFUSED)

	out, err := gw.CES(t.Context(), "doctor")
	if err == nil {
		t.Error("the doctor found no fault")
	}
	bedtest.Contains(t, out, "a limit is refusing traffic", "raise limits.flows_per_host")
	bedtest.Until(t, func() error {
		if log := gw.Daemon.Output(); !strings.Contains(log, "drop.flow_share") {
			return fmt.Errorf("the log does not name the limit:\n%s", log)
		}
		return nil
	})
}
