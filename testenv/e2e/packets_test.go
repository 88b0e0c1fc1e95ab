package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// The paths that differ in what they rewrite: addresses, ports too, and twice
// with a tunnel between.
var (
	rewrites     = []path{overlapping, publicOut, siteToSite}
	rewriteHosts = []string{"hosta", "twin", "hostd", "gwb", "hostb"}
)

func TestFirstPackets(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bed := bedtest.Start(t, withFastPath(topology(rewriteHosts...), fast))
		gw := bed.Gateway("gwa")

		t.Run("back to back", func(t *testing.T) {
			along(t, bed, rewrites, func(t *testing.T, r trip) {
				port := newPort()
				server := listenUDP(t, r.callee, port)
				client := replier{listenUDP(t, r.caller, 0), netip.AddrPortFrom(r.at, port)}
				frozen(t, gw, func() {
					send(t, client, []byte("one"))
					send(t, client, []byte("two"))
					awaitQueued(t, gw, 2)
				})
				// The second may find the flow in eBPF at gwb, and overtake.
				first, _ := receiveFrom(t, server)
				second, _ := receiveFrom(t, server)
				if got := string(first) + string(second); got != "onetwo" && got != "twoone" {
					t.Errorf("received %q and %q", first, second)
				}
				for _, g := range r.gateways {
					flowTo(t, g, "udp", port)
				}
			})
		})

		t.Run("one from each end", func(t *testing.T) {
			along(t, bed, []path{overlapping, siteToSite}, func(t *testing.T, r trip) {
				p, q := newPort(), newPort()
				near := replier{listenUDP(t, r.caller, p), netip.AddrPortFrom(r.at, q)}
				far := replier{listenUDP(t, r.callee, q), netip.AddrPortFrom(lookup(t, r.callee, r.seenAs), p)}
				frozen(t, gw, func() {
					send(t, near, []byte("out"))
					send(t, far, []byte("back"))
					awaitQueued(t, gw, 3-len(r.gateways)) // or one waits in the tunnel
				})
				expect(t, far, []byte("out"))
				expect(t, near, []byte("back"))
				for _, g := range r.gateways {
					if flows := slices.Concat(flowsTo(t, g, "udp", p), flowsTo(t, g, "udp", q)); len(flows) != 1 {
						t.Errorf("want one flow at %s: %+v", g.Name, flows)
					}
				}
			})
		})
	})
}

func TestQueueOverflow(t *testing.T) {
	t.Parallel()
	const burst = 10_000 // more than the queue holds
	bed := bedtest.Start(t, topology("hosta", "hostd"))
	gw, r := bed.Gateway("gwa"), publicOut.on(t, bed)
	port := newPort()
	listenUDP(t, r.callee, port)
	client := replier{listenUDP(t, r.caller, 0), netip.AddrPortFrom(r.at, port)}
	established := r.connect(t, "tcp")

	var held int
	frozen(t, gw, func() {
		for range burst {
			send(t, client, []byte("more"))
		}
		established.exchange(t, 1000)
		held, _ = queued(t, gw)
	})
	bedtest.Until(t, func() error {
		if waiting, _ := queued(t, gw); waiting > 0 {
			return fmt.Errorf("%d packets still wait", waiting)
		}
		return nil
	})
	lost := status(t, gw).Counters["drop.queue_full"]
	forwarded := flowTo(t, gw, "udp", port).EnginePackets
	if lost == 0 || lost+forwarded != burst {
		t.Errorf("of %d packets the queue held %d, %d were forwarded and %d counted as lost", burst, held, forwarded, lost)
	}
	works(t, r)
}

func TestChecksums(t *testing.T) {
	// The receiver verifies a checksum only if someone has filled it in.
	fillers := map[string][]string{
		"left to hardware":       nil,
		"filled in on leaving":   {"gwa", "gwb"},
		"filled in by the hosts": append([]string{"gwa"}, rewriteHosts...),
	}
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		for name, hosts := range fillers {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				bed := bedtest.Start(t, withFastPath(topology(rewriteHosts...), fast))
				withoutOffload(t, bed, hosts...)
				along(t, bed, rewrites, func(t *testing.T, r trip) {
					t.Run("any length", func(t *testing.T) { testLengths(t, r, hosts != nil) })
					t.Run("GSO", func(t *testing.T) { testGSO(t, r) })
					t.Run("zero", func(t *testing.T) { testZeroChecksum(t, r) })
					if n := checksumErrors(t, r.caller) + checksumErrors(t, r.callee); n > 0 {
						t.Errorf("the hosts found %d bad checksums", n)
					}
				})
			})
		}
	})
}

func testLengths(t *testing.T, r trip, verify bool) {
	sizes := []int{171, 172, 1023, 1327, 1328, 1391, 1392}
	for size := range 66 {
		sizes = append(sizes, size)
	}
	captures := []*testbed.Capture{capture(t, r.caller, "eth0"), capture(t, r.callee, "eth0")}
	for _, proto := range transports {
		c := r.connect(t, proto)
		for _, size := range sizes {
			c.exchange(t, size)
		}
	}
	for _, c := range captures {
		packets := arrived(t, c, func(p testbed.Packet) bool { return p.TransportLayer() != nil })
		if len(packets) < 2*len(sizes)-1 {
			t.Errorf("captured only %d packets", len(packets))
		}
		if i := slices.IndexFunc(packets, corrupt); verify && i >= 0 {
			t.Errorf("bad checksum: %v", packets[i])
		}
	}
}

func corrupt(p testbed.Packet) bool {
	var err error
	switch l := p.TransportLayer().(type) {
	case *layers.TCP:
		err = l.SetNetworkLayerForChecksum(p.IP)
	case *layers.UDP:
		err = l.SetNetworkLayerForChecksum(p.IP)
	}
	verifyErr, mismatches := p.VerifyChecksums()
	return err != nil || verifyErr != nil || len(mismatches) > 0
}

// testGSO sends one aggregate to open a flow, and more once it is open.
func testGSO(t *testing.T, r trip) {
	const segment = 1000
	port, data := newPort(), noise(20*segment+333)
	server := listenUDP(t, r.callee, port)
	client := replier{listenUDP(t, r.caller, 0), netip.AddrPortFrom(r.at, port)}
	setOption(t, client, unix.SOL_UDP, unix.UDP_SEGMENT, segment)
	for range 3 {
		send(t, client, data)
		// The rest may overtake the segments that went to the engine.
		missing := make(map[string]bool)
		for part := range slices.Chunk(data, segment) {
			missing[string(part)] = true
		}
		for len(missing) > 0 {
			got, _ := receiveFrom(t, server)
			if !missing[string(got)] {
				t.Fatalf("received %d bytes that are not a missing segment", len(got))
			}
			delete(missing, string(got))
		}
	}
	r.connect(t, "tcp").exchange(t, 1<<20)
}

func testZeroChecksum(t *testing.T, r trip) {
	captured, port := capture(t, r.callee, "eth0"), newPort()
	server := listenUDP(t, r.callee, port)
	client := replier{listenUDP(t, r.caller, 0), netip.AddrPortFrom(r.at, port)}
	setOption(t, client, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1)
	for size := range 3 {
		transfer(t, client, server, size)
		if p := await(t, captured, toPort(port)); p.TransportLayer().(*layers.UDP).Checksum != 0 {
			t.Errorf("%v has gained a checksum", p)
		}
	}
}

// TestCorruptionShows checks that a gateway does not put a good checksum on
// damaged data, and so also that the other tests' hosts can see a bad one.
func TestCorruptionShows(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bed := bedtest.Start(t, withFastPath(topology(rewriteHosts...), fast))
		withoutOffload(t, bed, append([]string{"gwa"}, rewriteHosts...)...)
		along(t, bed, rewrites, func(t *testing.T, r trip) {
			captured, c := capture(t, r.callee, "eth0"), r.connect(t, "udp")
			src := netip.MustParseAddrPort(c.caller.LocalAddr().String())
			damaged := craft(t, "udp", src, netip.AddrPortFrom(r.at, c.port), []byte("intact"))
			damaged[len(damaged)-1]++
			check(t, r.caller.SendIP(damaged))
			await(t, captured, corrupt)
			c.exchange(t, 10)
			if n := checksumErrors(t, r.callee); n != 1 {
				t.Errorf("%s found %d bad checksums, want 1", r.to, n)
			}
		})
	})
}

func TestOverlongDatagramIsCounted(t *testing.T) {
	t.Parallel()
	bed := bedtest.Start(t, topology("hosta", "hostd"))
	c := publicOut.on(t, bed).connect(t, "udp")
	bedtest.Counted(t, bed.Gateway("gwa"), "drop.too_long", 1, func() { send(t, c.caller, noise(longestPayload+1)) })
	c.exchange(t, longestPayload)
}
