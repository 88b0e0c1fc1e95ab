package cetp

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/tun/tuntest"

	"customeredge/internal/packet/packettest"
	"customeredge/nat"
)

func uplinksAt(addrs ...string) (uplinks []Uplink) {
	for _, a := range addrs {
		uplinks = append(uplinks, Uplink{Name: a, Addrs: []netip.Addr{netip.MustParseAddr(a)}})
	}
	return uplinks
}

// awaitPaths waits until so many paths are up, and returns the peer.
func (n *testNode) awaitPaths(up int) PeerState {
	n.t.Helper()
	return n.await(up, func(p Path) bool { return p.Up })
}

func (n *testNode) await(paths int, are func(Path) bool) PeerState {
	n.t.Helper()
	tick := time.Tick(5 * time.Millisecond)
	for start := time.Now(); time.Since(start) < prompt; <-tick {
		if p := n.Peers()[0]; len(slices.DeleteFunc(p.Paths, func(p Path) bool { return !are(p) })) == paths {
			return n.Peers()[0]
		}
	}
	n.t.Fatalf("%s has %+v", n.config.Zone, n.Peers())
	return PeerState{}
}

// twoByOne connects two nodes, of which a has two uplinks.
func twoByOne(t *testing.T, edit func(*Config)) (a, b *testNode) {
	a, b = newNode(t, "a.test", "b.test", edit), newNode(t, "b.test", "a.test")
	a.SetUplinks(uplinksAt("127.0.0.1", "127.0.0.2"))
	b.SetUplinks(uplinksAt("127.0.0.1"))
	a.find(b.locator())
	b.start()
	a.start()
	wantUp(t, a, b)
	a.awaitPaths(2)
	b.awaitPaths(2)
	return a, b
}

func TestControlFollowsPayload(t *testing.T) {
	t.Parallel()
	a, b := twoByOne(t, func(*Config) {})
	a.listener.Close() // or b would move the connection too, if a were slow
	for _, uplinks := range [][]Uplink{{{}, uplinksAt("127.0.0.2")[0]}, {{}, uplinksAt("127.0.0.3")[0]}} {
		a.SetUplinks(uplinks)
		wantUp(t, a, b)
		if p := b.awaitPaths(1); p.Address.Addr() != uplinks[1].Addrs[0] || a.count("peer_lost") > 0 {
			t.Errorf("the connection is from %v, and was lost %d times", p.Address, a.count("peer_lost"))
		}
	}
}

// This also holds wireguard-go to encrypting in place.
func TestMediaGoesTwiceAndArrivesOnce(t *testing.T) {
	t.Parallel()
	a, b := twoByOne(t, func(c *Config) { c.Peers[0].Duplicate = true })
	for from, to := range map[*testNode]*testNode{a: b, b: a} {
		from.await(1, func(p Path) bool { return p.Copies }) // b learns of the wish from a probe
		for seq := range byte(21) {
			payload := append([]byte{0x80, 0, 0, seq}, make([]byte, 168)...)
			if seq > 10 {
				payload[0] = 0 // not RTP
			}
			packet := packettest.Spec{
				Proto: nat.UDP, Src: netip.AddrPortFrom(to.block.Addr(), 1), Dst: netip.AddrPortFrom(from.block.Addr(), 1), Payload: payload,
			}.Bytes()
			if from.tun.Outbound <- packet; !bytes.Equal(receive(t, to.tun.Inbound), packet) {
				t.Fatalf("packet %d is not the next to arrive", seq)
			}
		}
		if copies, replays := to.count("tunnel_duplicate"), to.count("tunnel_replay"); copies != 10 || replays > 0 {
			t.Errorf("%s dropped %d copies and %d replays", to.config.Zone, copies, replays)
		}
	}
}

func TestOnlyAnAnchorHasPublicAddresses(t *testing.T) {
	t.Parallel()
	a, b := twoByOne(t, func(c *Config) { c.Peers[0].Anchor = true })
	public := netip.MustParseAddr("203.0.113.9")
	out, back := tuntest.Ping(public, b.block.Addr()), tuntest.Ping(b.block.Addr(), public)
	if a.tun.Outbound <- out; !bytes.Equal(receive(t, b.tun.Inbound), out) {
		t.Error("another packet reached the anchor")
	}
	b.tun.Outbound <- tuntest.Ping(b.block.Addr(), a.block.Addr().Prev()) // a tag of some other peer
	if b.tun.Outbound <- back; !bytes.Equal(receive(t, a.tun.Inbound), back) {
		t.Error("another packet came from the anchor")
	}
	a.tun.Outbound <- tuntest.Ping(a.block.Addr(), public)
	if a.tun.Outbound <- out; !bytes.Equal(receive(t, b.tun.Inbound), out) {
		t.Error("the anchor took a public source from its peer")
	}
}
