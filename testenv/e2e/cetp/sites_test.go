package cetp

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// carrierNAT lets nothing in unasked, and forgets a flow after 12 s.
const carrierNAT = `nft 'table ip nat {
	chain postrouting {
		type nat hook postrouting priority srcnat
		oifname "eth0" masquerade random
	}
	chain forward {
		type filter hook forward priority filter
		iifname "eth0" ct state new drop
	}
}'
for t in udp_timeout udp_timeout_stream tcp_timeout_established; do
	echo 12 > /proc/sys/net/netfilter/nf_conntrack_$t
done`

// Site B is behind someone else's NAT and has no delegation. The others know
// site C only by its certificate, and A only by a pattern.
func TestThreeSites(t *testing.T) {
	t.Parallel()
	const zoneC = "c.sites.test"
	bedtest.Need(t, "nft", "conntrack", "unbound")
	topo := pair()
	topo.AddSite("gwc", zoneC, "198.51.100.3").AddRealm("office", "10.1.0.1/24").AddHost("hostz", "10.1.0.120").Allow = configOf(topo, "gwa").Host("hosta").Allow
	topo.Networks = append(topo.Networks, &testbed.Network{Name: "carrier"})
	nat := topo.AddPublicHost("nat", "198.51.100.9")
	nat.Router = true
	nat.Interfaces = append(nat.Interfaces, testbed.Interface{Name: "eth1", Network: "carrier", Addrs: []netip.Prefix{netip.MustParsePrefix("100.64.0.1/24")}})
	b := topo.Node("gwb")
	b.Interfaces[0].Network, b.Interfaces[0].Addrs = "carrier", []netip.Prefix{netip.MustParsePrefix("100.64.0.2/24")}
	b.Routes[0].Via = addr("100.64.0.1")

	bed := bedtest.Wire(t, topo)
	gwa, gwb, gwc := bed.Gateway("gwa"), bed.Gateway("gwb"), bed.Gateway("gwc")
	shell(t, bed.Host("nat"), carrierNAT)
	ca := newAuthority(t, bed.Host("dns"))
	ca.certify(gwc)
	gwa.Config.Peers[1] = &testbed.Peer{Zone: "*.sites.test", CA: ca.root()}
	gwb.Config.Peers = []*testbed.Peer{
		{Zone: "cesa.test", Locators: []string{"198.51.100.1"}},
		{Zone: zoneC, CA: ca.root(), Locators: []string{"198.51.100.3"}},
	}
	check(t, bed.Start(t.Context()))

	names := map[string]string{"hosta": "hosta.cesa.test", "hostb": "hostb.cesb.test", "hostz": "hostz." + zoneC}
	for host := range names {
		serveEcho(t, bed.Host(host))
	}
	calls := func(pairs ...string) {
		t.Helper()
		for _, p := range pairs {
			from, to, _ := strings.Cut(p, ">")
			if got := call(t, bed.Host(from), bed.Host(to), names[to]); got != names[from] {
				t.Errorf("%s knows %s as %s", to, from, got)
			}
		}
	}
	for _, g := range []*testbed.Gateway{gwa, gwc} {
		if p := awaitPeer(t, g, "cesb.test", connected); p.Address.Addr() != nat.Addr() {
			t.Errorf("%s has site B at %v", g.Name, p.Address)
		}
	}
	calls("hosta>hostb", "hostz>hostb", "hosta>hostz", "hostb>hosta", "hostb>hostz", "hostz>hosta")
	awaitPeer(t, gwa, zoneC, func(p admin.PeerDetail) bool { return p.RTT > 0 && p.Sessions == 1 && !p.Expires.IsZero() })
	bedtest.Contains(t, ces(t, gwa, "peers"), "RTT", "198.51.100.9:", " ms ", " key ", "certificate to ")
	bedtest.Contains(t, ask(t, bed.Host("hosta"), "pc.nowhere.sites.test"), "SERVFAIL", "NAPTR")

	// Idle until the NAT has forgotten a flow of its own. Do it twice, because
	// WireGuard acknowledges the last data after 10 s, keep-alives or not.
	for range 2 {
		_, err := dial(t, gwb.Host, "udp", "198.51.100.53", 7777).Write([]byte("x"))
		check(t, err)
		for _, want := range []bool{true, false} {
			check(t, testbed.Until(t.Context(), func() error {
				if table := shell(t, bed.Host("nat"), "conntrack -L -p udp"); strings.Contains(table, "dport=7777") != want {
					return errors.New("the NAT has " + table)
				}
				return nil
			}))
		}
	}
	calls("hosta>hostb", "hostz>hostb")

	for _, g := range []*testbed.Gateway{gwa, gwb, gwc} {
		g.Kill()
		check(t, g.Start(t.Context()))
		for _, g := range []*testbed.Gateway{gwa, gwc} {
			awaitPeer(t, g, "cesb.test", connected)
		}
		calls("hosta>hostb", "hostz>hostb", "hosta>hostz")
	}
}

func TestUplinkShowsNothing(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "unbound")
	bed := bedtest.Wire(t, pair())
	gwa, hosta := bed.Gateway("gwa"), bed.Host("hosta")
	uplink, err := gwa.Capture("wan0")
	check(t, err)
	check(t, bed.Start(t.Context()))
	awaitPeer(t, gwa, "cesb.test", connected)
	serveEcho(t, bed.Host("hostb"))

	// Tunnel packets are known by their sizes. The refused one is the longer.
	const secret = "the payload"
	admitted, refused := strings.Repeat(secret, 50), strings.Repeat(secret, 100)
	_, err = echo(dial(t, hosta, "udp", "hostb.cesb.test", openPort), admitted)
	check(t, err)
	bedtest.Counted(t, gwa, "drop.not_admitted", 1, func() {
		if _, err := echo(dial(t, hosta, "udp", "hostb.cesb.test", closedPort), refused); !errors.Is(err, syscall.EHOSTUNREACH) {
			t.Errorf("a refused service gave %v", err)
		}
		if _, err := hosta.Dial(t.Context(), "tcp", fmt.Sprint("hostb.cesb.test:", closedPort)); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("a refused service gave %v", err)
		}
	})
	_, err = echo(dial(t, hosta, "udp", "hostb.cesb.test", openPort), admitted)
	check(t, err)

	packets, err := uplink.Packets()
	check(t, err)
	var sizes []int
	for _, p := range packets {
		for _, private := range []string{secret, "hosta", "hostb", "10.1.0.", "\x0a\x01\x00\x78", "\x0a\x01\x00\x01", "\xc6\x12\x00\x01"} {
			if bytes.Contains(p.Data(), []byte(private)) {
				t.Errorf("%v shows %q", p, private)
			}
		}
		const keepAlive, dataType = 32, 4
		if p.IP.Protocol == syscall.IPPROTO_UDP && p.Dst.Port() == 7410 {
			if data := p.TransportLayer().LayerPayload(); data[0] == dataType && len(data) > keepAlive {
				sizes = append(sizes, len(data))
			}
		}
	}
	if len(sizes) != 4 || slices.Min(sizes) < len(admitted) || slices.Max(sizes) > len(refused) {
		t.Errorf("the tunnel carried packets of %v bytes, not just two echoes", sizes)
	}
}

// Site A is known by its key and site B by a certificate. Both change keys under a
// stream in which one lost packet would be the end.
func TestKeysRotateUnderTraffic(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "unbound")
	bed := bedtest.Wire(t, pair())
	gwa, gwb := bed.Gateway("gwa"), bed.Gateway("gwb")
	ca := newAuthority(t, bed.Host("dns"))
	ca.certify(gwb)
	gwa.Config.Peers[0] = &testbed.Peer{Zone: "cesb.test", CA: ca.root()}
	check(t, bed.Start(t.Context()))
	awaitPeer(t, gwa, "cesb.test", connected)
	serveEcho(t, bed.Host("hostb"))
	stream := dial(t, bed.Host("hosta"), "udp", "hostb.cesb.test", openPort)
	_, err := echo(stream, "first")
	check(t, err)
	var stop atomic.Bool
	defer stop.Store(true)
	ended := make(chan error, 1)
	go func() {
		var err error
		for i, pace := 0, time.Tick(time.Millisecond); err == nil && !stop.Load(); i++ {
			<-pace
			_, err = echo(stream, fmt.Sprint(i))
		}
		ended <- err
	}()
	holds := func(key string) func(admin.PeerDetail) bool {
		return func(p admin.PeerDetail) bool { return p.Connected && p.Key == key }
	}
	fails := func(g *testbed.Gateway, want string, args ...string) {
		t.Helper()
		_, err := g.CES(t.Context(), args[0], args[1:]...)
		bedtest.Contains(t, fmt.Sprint(err), want)
	}

	fails(gwa, "no next key", "key", "switch")
	next, entry := ces(t, gwa, "key", "next"), gwb.Config.Peers[0]
	entry.Keys = append(entry.Keys, next)
	reload(t, gwb)
	bedtest.Contains(t, ces(t, gwa, "key", "switch")+ces(t, gwa, "key"), next+next)
	awaitPeer(t, gwb, "cesa.test", holds(next))
	entry.Keys = entry.Keys[1:]
	reload(t, gwb)

	next = ces(t, gwb, "key", "next")
	fails(gwb, "is not for the next key", "key", "switch")
	ca.certify(gwb)
	fails(gwb, `run "ces key switch"`, "reload")
	fails(gwb, `run "ces key switch"`, "check")
	ces(t, gwb, "key", "switch")
	awaitPeer(t, gwa, "cesb.test", holds(next))

	stop.Store(true)
	check(t, <-ended)
	if n := counters(t, gwa)["cetp.session_opened"]; n != 1 {
		t.Errorf("it took %d sessions", n)
	}

	// A key that is withdrawn takes the running flow with it.
	entry.Keys = []string{"ed25519:8M8HjfyZBJWT+ojs/A5k3EL8GsEIg6qsVa9gLRZNFDc="}
	bedtest.Counted(t, gwb, "cetp.handshake_wrong_key", 1, func() { reload(t, gwb) })
	awaitPeer(t, gwb, "cesa.test", func(p admin.PeerDetail) bool {
		return !p.Connected && p.Sessions == 0 && refusedFor("is not one of those configured")(p)
	})
	if flows, err := gwb.Flows(t.Context()); err != nil || len(flows) > 0 {
		t.Errorf("site B still has %+v, %v", flows, err)
	}
	awaitPeer(t, gwa, "cesb.test", func(p admin.PeerDetail) bool { return strings.Contains(p.Cause, "does not accept our key") })
	bedtest.Contains(t, ask(t, bed.Host("hosta"), "hostb.cesb.test"), "SERVFAIL", "does not accept our key")

	// A peer that is removed is a name like any other, and can be added again.
	gwb.Config.Peers = nil
	reload(t, gwb)
	bedtest.Contains(t, ask(t, bed.Host("hostb"), "hosta.cesa.test"), "NXDOMAIN")
	gwb.Config.Peers = []*testbed.Peer{{Zone: "cesa.test", Keys: []string{ces(t, gwa, "key")}}}
	reload(t, gwb)
	awaitPeer(t, gwb, "cesa.test", connected)
	serveEcho(t, bed.Host("hosta"))
	call(t, bed.Host("hostb"), bed.Host("hosta"), "hosta.cesa.test")
}
