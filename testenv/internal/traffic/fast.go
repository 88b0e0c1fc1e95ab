package traffic

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// A Gateway is what the checks need of a [testbed.Gateway].
type Gateway interface {
	Flows(ctx context.Context) ([]admin.Flow, error)
	Run(ctx context.Context, name string, args ...string) (string, error)
}

const (
	rounds = 100       // of small packets, on each connection
	bulk   = 256 << 10 // enough for TCP to send aggregates

	fullSize   = 1500 - 28 // a datagram that fits Ethernet, and no tunnel
	fragmented = 5000
)

// Check tries TCP and UDP on each path. Fragments must pass, and all else must
// ride the fast path.
func Check(t *testing.T, bed *testbed.Bed, g Gateway, paths ...Path) {
	t.Helper()
	var conns []Conn
	for _, p := range paths {
		udp := p.Open(t, bed, "udp")
		udp.Exchange(t, fullSize)
		udp.Exchange(t, fragmented)
		conns = append(conns, udp, p.Open(t, bed, "tcp"))
	}
	CheckFast(t, g, conns...)
}

// CheckFast uses the connections, and wants eBPF to translate every packet and
// send it straight to its interface.
func CheckFast(t *testing.T, g Gateway, conns ...Conn) {
	t.Helper()
	before := flows(t, g, conns)
	for _, c := range conns {
		if c.proto == "tcp" {
			c.Exchange(t, bulk)
		}
	}
	start := routed(t, g)
	for _, c := range conns {
		for range rounds {
			c.Exchange(t, 172)
		}
	}
	// The kernel routes about one packet a second each way, for the operator's rules to see.
	if n := routed(t, g) - start; n >= rounds {
		t.Errorf("the kernel routed %d packets of %v, which eBPF should have sent on", n, conns)
	}
	for i, f := range flows(t, g, conns) {
		fast, slow := f.FastPackets-before[i].FastPackets, f.EnginePackets-before[i].EnginePackets
		if f.Path != conns[i].Kind || fast < 2*rounds || slow > 0 {
			t.Errorf("%v: eBPF carried %d packets and the engine %d, want %d or more and none on the path %s: %+v",
				conns[i], fast, slow, 2*rounds, conns[i].Kind, f)
		}
	}
}

// flows returns the gateway's record of each connection.
func flows(t *testing.T, g Gateway, conns []Conn) (found []admin.Flow) {
	t.Helper()
	all := bedtest.Must(g.Flows(t.Context()))(t)
	for _, c := range conns {
		// Only the ports are the same at either site's gateway.
		src, dst := port(c.caller.LocalAddr()), port(c.caller.RemoteAddr())
		i := slices.IndexFunc(all, func(f admin.Flow) bool {
			return f.Proto == c.proto && f.Sent.Src.Port() == src && f.Sent.Dst.Port() == dst
		})
		if i < 0 {
			t.Fatalf("%v, ports %d and %d, is not among %+v", c, src, dst, all)
		}
		found = append(found, all[i])
	}
	return found
}

func port(a net.Addr) uint16 { return netip.MustParseAddrPort(a.String()).Port() }

// routed returns how many packets the gateway's kernel has forwarded.
func routed(t *testing.T, g Gateway) int {
	t.Helper()
	lines := strings.Split(bedtest.Must(g.Run(t.Context(), "cat", "/proc/net/snmp"))(t), "\n")
	names, values := strings.Fields(lines[0]), strings.Fields(lines[1])
	return bedtest.Must(strconv.Atoi(values[slices.Index(names, "ForwDatagrams")]))(t)
}
