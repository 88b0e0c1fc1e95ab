package standby

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/takeover"
	"customeredge/testenv/internal/testbed"
)

func TestIPv6OutlastsTakeovers(t *testing.T) {
	t.Parallel()
	w := start(t, func(topo *testbed.Topology) { topo.AddIPv6().Site("gwa").Realm("lab").MakeIPv6Only() }, "twin", "gwb", "hostb")
	ctx, twin := t.Context(), w.Host("twin")
	w.serve("hosta", "hostb", "hostd")
	targets := map[string]netip.Addr{"native": w.Host("hostd").Addr6(), "NAT64": netip.MustParseAddr("64:ff9b::198.51.100.100")}
	for _, name := range []string{"hosta.cesa.test", "hostb.cesb.test"} {
		targets[name] = bedtest.Must(twin.Lookup(ctx, name))(t)
	}
	conns := make(map[string]net.Conn)
	for name, to := range targets {
		conns[name] = bedtest.Must(twin.Dial(ctx, "tcp", netip.AddrPortFrom(to, echoPort).String()))(t)
		check(t, conns[name].SetDeadline(time.Now().Add(testbed.Patience)))
		bedtest.Must(conns[name].Read(make([]byte, 8)))(t)
	}
	w.awaitCopy()

	for _, event := range []takeover.Event{takeover.PowerOff, takeover.HandOver} {
		check(t, w.pair.Restore(ctx))
		active, standby := w.settle()
		check(t, event(ctx, active))
		check(t, standby.AwaitActive(ctx))
		for name, c := range conns {
			if err := echo(c, 100); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
		if again := bedtest.Must(twin.Lookup(ctx, "hostb.cesb.test"))(t); again != targets["hostb.cesb.test"] {
			t.Errorf("hostb was %s, and is %s", targets["hostb.cesb.test"], again)
		}
	}
}
