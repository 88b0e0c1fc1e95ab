package e2e

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

const (
	labMTU    = 1400 // in TestPaths
	tunnelMTU = 1420

	// NFQUEUE cannot carry the four longest lengths that UDP allows.
	longestPayload = 65507 - 4
)

// A path is one way through the gateways.
type path struct {
	name     string
	from, to string
	target   string   // what the caller looks up
	seenAs   string   // the caller's address at the callee, or the name whose proxy address it is
	kinds    []string // the flow's "path" at gwa, and at gwb
	routers  []string // as traceroute shows them; "target" is the address called
	linkMTU  int      // the least of the gateways' links
	pathMTU  int
}

var (
	sameRealm = path{"same realm", "hosta", "hostc", "hostc.cesa.test", "hosta.cesa.test",
		[]string{"local"}, []string{"10.1.0.1"}, 1500, 1500}
	overlapping = path{"overlapping realms", "hosta", "twin", "twin.cesa.test", "hosta.cesa.test",
		[]string{"local"}, []string{"10.1.0.1"}, labMTU, labMTU}
	isolated = path{"isolated", "guest2", "guest1", "guest1.cesa.test", "guest2.cesa.test",
		[]string{"local"}, []string{"10.2.0.1"}, 1500, 1500}
	siteToSite = path{"site to site", "hosta", "hostb", "hostb.cesb.test", "hosta.cesa.test",
		[]string{"peer-out", "peer-in"}, []string{"10.1.0.1", "target"}, tunnelMTU, tunnelMTU}
	publicOut = path{"public out", "hosta", "hostd", "hostd.public.test", "198.51.100.1",
		[]string{"public-out"}, []string{"10.1.0.1"}, 1500, 1500}
	publicFar = path{"public out, past a narrow link", "hosta", "far", "far.public.test", "198.51.100.1",
		[]string{"public-out"}, []string{"10.1.0.1", "198.51.100.254"}, 1500, testbed.FarMTU}
	oneToOne = path{"public out, one to one", "web", "hostd", "hostd.public.test", "198.51.100.12",
		[]string{"public-out"}, []string{"10.1.0.1"}, labMTU, labMTU}
	publicIn = path{"public in", "hostd", "web", "web.cesa.test", "198.51.100.100",
		[]string{"public-in"}, []string{"target"}, labMTU, labMTU}
	hairpin = path{"hairpin", "hosta", "web", "198.51.100.12", "198.51.100.1",
		[]string{"hairpin"}, []string{"10.1.0.1"}, labMTU, labMTU}

	paths = []path{sameRealm, overlapping, isolated, siteToSite, publicOut, publicFar, oneToOne, publicIn, hairpin}
)

// A trip is a path on a bed.
type trip struct {
	path
	caller, callee *testbed.Host
	at             netip.Addr
	gateways       []*testbed.Gateway
}

func (p path) on(t *testing.T, bed *testbed.Bed) trip {
	t.Helper()
	caller := bed.Host(p.from)
	return trip{p, caller, bed.Host(p.to), lookup(t, caller, p.target), bed.Gateways()[:len(p.kinds)]}
}

// along runs a subtest for each path in turn.
func along(t *testing.T, bed *testbed.Bed, paths []path, test func(*testing.T, trip)) {
	t.Helper()
	for _, p := range paths {
		t.Run(p.name, func(t *testing.T) { test(t, p.on(t, bed)) })
	}
}

func (r trip) connect(t *testing.T, proto string) conversation {
	t.Helper()
	return connect(t, proto, r.caller, r.callee, r.at)
}

// works tries a little of everything.
func works(t *testing.T, r trip) {
	t.Helper()
	r.connect(t, "tcp").exchange(t, 100_000)
	udp := r.connect(t, "udp")
	udp.exchange(t, 100)
	udp.exchange(t, 5000)
	ping(t, r.caller, 56, r.at.String())
}

func TestPaths(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		for _, offload := range []bool{true, false} {
			t.Run(fmt.Sprint("offload=", offload), func(t *testing.T) {
				t.Parallel()
				topo := withFastPath(topology(everyHost...), fast)
				topo.Network("gwa-lab").MTU = labMTU
				bed := bedtest.Start(t, topo)
				if !offload {
					withoutOffload(t, bed, append(everyHost, "gwa")...)
				}
				along(t, bed, paths, func(t *testing.T, r trip) { testPath(t, r, fast) })
			})
		}
	})
}

func testPath(t *testing.T, r trip, fast bool) {
	steps := []struct {
		name string
		test func(*testing.T, trip, bool)
	}{
		{"MSS", testMSS},
		{"TCP", testTCP},
		{"UDP", testUDP},
		{"ping", testPing},
		{"big datagram", testBigDatagram},
		{"traceroute", testTraceroute},
		{"path MTU", testPathMTU},
		{"port unreachable", testPortUnreachable},
	}
	for _, s := range steps {
		forgetPathMTU(t, r.caller, r.callee)
		t.Run(s.name, func(t *testing.T) { s.test(t, r, fast) })
	}
	if n := checksumErrors(t, r.caller) + checksumErrors(t, r.callee); n > 0 {
		t.Errorf("the hosts found %d bad checksums", n)
	}
}

func forgetPathMTU(t *testing.T, hosts ...*testbed.Host) {
	t.Helper()
	for _, h := range hosts {
		bedtest.Sysctl(t, h, "ipv4/route/flush", "1")
	}
}

// testMSS reads the handshake at both ends.
func testMSS(t *testing.T, r trip, _ bool) {
	captures := map[string]*testbed.Capture{r.from: capture(t, r.caller, "eth0"), r.to: capture(t, r.callee, "eth0")}
	r.connect(t, "tcp")
	for name, c := range captures {
		var mss int
		await(t, c, func(p testbed.Packet) bool {
			if tcp, ok := p.TransportLayer().(*layers.TCP); ok && tcp.SYN && !p.Outgoing {
				for _, o := range tcp.Options {
					if o.OptionType == layers.TCPOptionKindMSS {
						mss = int(binary.BigEndian.Uint16(o.OptionData))
					}
				}
			}
			return mss != 0
		})
		if want := r.linkMTU - 40; mss != want {
			t.Errorf("%s was offered an MSS of %d, want %d", name, mss, want)
		}
	}
}

func testTCP(t *testing.T, r trip, fast bool) {
	_, before := queued(t, r.gateways[0])
	c := r.connect(t, "tcp")
	c.exchange(t, 2<<20)
	_, after := queued(t, r.gateways[0])
	r.checkSource(t, c)
	for i, g := range r.gateways {
		f := flowTo(t, g, "tcp", c.port)
		r.checkFlow(t, i, f, fast, 60)
		if f.State != "established" {
			t.Errorf("the flow at %s is %s", g.Name, f.State)
		}
	}
	// The kernel agrees. It also queues the SYN, and ICMP errors.
	if n := after - before; r.linkMTU == r.pathMTU && fast != (n < 10) {
		t.Errorf("the kernel queued %d packets", n)
	}

	c.caller.Close()
	c.callee.Close()
	for _, g := range r.gateways {
		bedtest.Until(t, func() error {
			if f := flowTo(t, g, "tcp", c.port); f.State != "closed" {
				return fmt.Errorf("the flow at %s is still %s", g.Name, f.State)
			}
			return nil
		})
	}
}

func testUDP(t *testing.T, r trip, fast bool) {
	const rounds = 10
	captured := capture(t, r.callee, "eth0")
	c := r.connect(t, "udp")
	r.checkSource(t, c)
	for range rounds {
		c.exchange(t, 172)
	}
	for i, g := range r.gateways {
		r.checkFlow(t, i, flowTo(t, g, "udp", c.port), fast, 2*rounds)
	}
	for _, p := range arrived(t, captured, toPort(c.port)) {
		if want := 64 - len(r.routers); int(p.IP.TTL) != want {
			t.Errorf("%v: want TTL %d", p, want)
		}
	}

	// The kernels agree.
	for _, g := range r.gateways {
		_, before := queued(t, g)
		c.exchange(t, 172)
		if _, after := queued(t, g); fast != (after == before) {
			t.Errorf("the kernel of %s queued %d packets", g.Name, after-before)
		}
	}
	switch g := r.gateways[0]; {
	case !fast:
		frozen(t, g, func() {
			send(t, c.caller, noise(172))
			awaitQueued(t, g, 1)
		})
		expect(t, c.callee, noise(172))
	case len(r.gateways) == 1: // the tunnel is in the daemon
		frozen(t, g, func() { c.exchange(t, 172) })
	}
}

func testPing(t *testing.T, r trip, fast bool) {
	var before [][]admin.Flow
	for _, g := range r.gateways {
		before = append(before, flowsTo(t, g, "icmp", 0))
	}
	ping(t, r.caller, 56, r.at.String())
	for i, g := range r.gateways {
		flows := slices.DeleteFunc(flowsTo(t, g, "icmp", 0), func(f admin.Flow) bool {
			return slices.ContainsFunc(before[i], func(old admin.Flow) bool { return old.Sent == f.Sent })
		})
		if len(flows) != 1 {
			t.Fatalf("want one new flow at %s: %+v", g.Name, flows)
		}
		r.checkFlow(t, i, flows[0], fast, 3)
	}
}

func testBigDatagram(t *testing.T, r trip, _ bool) {
	c := r.connect(t, "udp")
	c.exchange(t, 5000)
	c.exchange(t, longestPayload)
	ping(t, r.caller, 5000, r.at.String())
}

// testTraceroute tries UDP, where each probe is a new flow, and ICMP, where all are
// one. The latter is by ping: "traceroute -I" can spin for good on an error that the
// kernel flags only after it has been read.
func testTraceroute(t *testing.T, r trip, _ bool) {
	want := strings.Fields(strings.ReplaceAll(strings.Join(r.routers, " ")+" target", "target", r.at.String()))
	out := run(t, r.caller, "traceroute -n -q 1 -N 1 -m 5 -w 10,0,0 -U -p %d %s", newPort(), r.at)
	var hops []string
	for line := range strings.Lines(out) {
		if words := strings.Fields(line); len(words) > 1 && words[0] != "traceroute" {
			hops = append(hops, words[1])
		}
	}
	if !slices.Equal(hops, want) || strings.Contains(out, "!") {
		t.Errorf("want the hops %s:\n%s", want, out)
	}

	id := fmt.Sprint(newPort())
	for i, hop := range want {
		answer := "From " + hop + " icmp_seq=1 Time to live exceeded"
		if i == len(want)-1 {
			answer = "bytes from " + hop + ":"
		}
		out, _ := r.caller.Run(t.Context(), "ping", "-n", "-c1", "-W10", "-e", id, "-t", fmt.Sprint(i+1), r.at.String()) // it fails at a router
		bedtest.Contains(t, out, answer)
	}
}

// testPathMTU sends the biggest datagram that the wider end can, and then the
// biggest that it was told will fit.
func testPathMTU(t *testing.T, r trip, _ bool) {
	const headers = 28
	c := r.connect(t, "udp")
	c.exchange(t, 1)
	if r.from == oneToOne.from {
		// The narrow end is the caller, and only a connected socket hears errors.
		withSocket(t, c.callee, func(fd int) error {
			return unix.Connect(fd, &unix.SockaddrInet4{Addr: c.seenAs().Addr().As4(), Port: int(c.seenAs().Port())})
		})
		c.caller, c.callee = c.callee, c.caller
	}
	setOption(t, c.caller, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
	if r.pathMTU < 1500 {
		send(t, c.caller, noise(1500-headers))
		expectError(t, c.caller, syscall.EMSGSIZE)
	}
	var mtu int
	withSocket(t, c.caller, func(fd int) (err error) {
		mtu, err = unix.GetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU)
		return err
	})
	if mtu != r.pathMTU {
		t.Fatalf("the sender found an MTU of %d, want %d", mtu, r.pathMTU)
	}
	transfer(t, c.caller, c.callee, mtu-headers)
}

func testPortUnreachable(t *testing.T, r trip, _ bool) {
	for _, proto := range transports {
		// The gateway's own refusal looks the same to TCP, so see that it arrived.
		captured, port := capture(t, r.callee, "eth0"), newPort()
		expectRefusal(t, proto, r.caller, netip.AddrPortFrom(r.at, port), syscall.ECONNREFUSED)
		await(t, captured, toPort(port))
	}
}

func (r trip) checkSource(t *testing.T, c conversation) {
	t.Helper()
	want, err := netip.ParseAddr(r.seenAs)
	if err != nil {
		want = proxyOf(t, r.gateways[len(r.gateways)-1], r.seenAs)
	}
	if got := c.seenAs().Addr(); got != want {
		t.Errorf("%s sees the caller as %s, want %s", r.to, got, want)
	}
}

// checkFlow checks the record of a flow at the trip's i'th gateway. With the
// fast path, the engine sees the first packet and those sent while it decided.
func (r trip) checkFlow(t *testing.T, i int, f admin.Flow, fast bool, atLeast uint64) {
	t.Helper()
	const early = 4
	switch {
	case f.Path != r.kinds[i]:
		t.Errorf("want the path %s: %+v", r.kinds[i], f)
	case fast && (f.FastPackets < atLeast || f.EnginePackets > early && r.linkMTU == r.pathMTU):
		t.Errorf("want eBPF to carry all but the first packets: %+v", f)
	case !fast && (f.EnginePackets < atLeast || f.FastPackets > 0):
		t.Errorf("want the engine to carry every packet: %+v", f)
	}
}
