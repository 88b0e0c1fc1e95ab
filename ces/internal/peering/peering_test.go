package peering_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/state"
	"customeredge/ces/internal/table"
	"customeredge/cetp"
	"customeredge/nat"
)

var addrPort = netip.MustParseAddrPort

func newPair(t *testing.T) (a, b *parttest.Rig) {
	a = parttest.New(t, parttest.Base+"hosts: [{name: pc, realm: office, address: 10.1.0.10}]\n").WithPeers()
	b = parttest.New(t, parttest.PeerBase+`
hosts:
  - {name: open, realm: office, address: 10.1.0.10, allow: [{from: [peers], ports: [udp/8000]}]}
  - {name: slow, realm: office, address: 10.1.0.11, allow: [{from: [peers]}], policy: {rate: 800kbit}}
  - {name: closed, realm: office, address: 10.1.0.12}
`).WithPeers()
	a.Connect(b)
	return a, b
}

func session(a *parttest.Rig, remote string) *cetp.Session {
	s, err := a.Session(a.Host("pc"), remote)
	a.Must(err)
	return s
}

func TestEachRequestHasAWaitOfItsOwn(t *testing.T) {
	a, _ := newPair(t)
	ask := func(name string) reason.Wait {
		_, err := a.Peers.Open(a.Now, a.Host("pc"), "b.test", cetp.Host{Name: name})
		wait, _ := reason.WaitIn(err)
		return wait
	}
	first := ask("open")
	parttest.Equal(t, "the peer that is awaited", first.Peer, "b.test")
	parttest.Equal(t, "the same request", ask("open"), first)
	parttest.Equal(t, "another request waits alike", ask("slow") == first, false)
}

func TestAPeersRefusalHasItsReason(t *testing.T) {
	a, _ := newPair(t)
	for name, want := range map[string]reason.Reason{"closed": reason.PeerRefused, "nobody": reason.NoSuchHost} {
		_, err := a.Session(a.Host("pc"), name)
		parttest.Equal(t, name, reason.Of(err), want)
	}
}

func TestAPacketFromTheTunnelNeedsBothTagsOfASession(t *testing.T) {
	a, _ := newPair(t)
	s, other := session(a, "open"), session(a, "slow")
	for dst, want := range map[netip.Addr]error{s.Out: nil, other.Out: reason.NoSession, a.Host("pc").Address: reason.TunnelDestination} {
		_, err := a.Peers.SessionOf(nat.Tuple{Src: netip.AddrPortFrom(s.In, 1), Dst: netip.AddrPortFrom(dst, 1)})
		parttest.Equal(t, dst.String(), err, want)
	}
}

func TestTheFlowsOfAnEndedSessionPassNoMore(t *testing.T) {
	a, b := newPair(t)
	ended, other := a.ToPeer(session(a, "open"), 8000), a.ToPeer(session(a, "slow"), 8000)
	unused := a.ToPeer(session(a, "open"), 8001)
	a.Table.Offload(unused)
	b.Peers.CutOff(b.Host("open"))
	a.Exchange()
	f, _ := a.Table.Lookup(a.Now, ended.Tuples()[nat.Callee])
	parttest.Equal(t, "the flow of its next packet", f, nil)
	a.Table.EndDoomed(a.Now)
	parttest.Equal(t, "cached flows", len(a.Cache), 0)
	parttest.Equal(t, "another session's flow has ended", other.HasEnded(), false)
}

func TestARateHoldsForTheSessionAndKeepsItsFlowsFromTheCache(t *testing.T) {
	a, _ := newPair(t)
	s := session(a, "slow")
	// flood sends packets of 1,000 bytes, of which the rate allows one each 10 ms.
	flood := func(f *table.Flow, from nat.Side) (passed int, err error) {
		for ; passed < 1000; passed++ {
			if _, err = f.Show(a.Now, a.Datagram(f.Tuples()[from], strings.Repeat("x", 972)), from); err != nil {
				break
			}
		}
		return passed, err
	}
	f := a.ToPeer(s, 8000)
	a.Table.Offload(f)
	parttest.Equal(t, "cached", f.Cached, false)
	passed, err := flood(f, nat.Caller)
	parttest.Equal(t, "a burst", passed, 21)
	parttest.Equal[error](t, "past it", err, reason.RateLimit)

	a.Table.End(a.Now, f)
	a.Now = a.Now.Add(50 * time.Millisecond)
	f = a.ToPeer(s, 8001)
	passed, _ = flood(f, nat.Caller)
	parttest.Equal(t, "a new flow 50 ms later", passed, 5)
	_, err = flood(f, nat.Callee)
	parttest.Equal[error](t, "the peer's flood", err, reason.PeerOverRate)
}

// lend makes b the anchor of a.
func lend(a, b *parttest.Rig) cetp.Transit {
	a.Reload("hosts:", "anchor: b.test\nhosts:")
	b.Interfaces["wan0"] = parttest.Interface(parttest.WAN, "198.51.100.2/24")
	b.Reload("key: KEY", "transit: 20000-20099, key: KEY")
	b.Peers.ReviewTransits()
	a.Exchange()
	return a.Peers.ReviewOwnTransit()
}

func TestATransitCarriesOnlyItsOwnPortsToTheInternet(t *testing.T) {
	a, b := newPair(t)
	lend(a, b)
	inbound, err := b.Peers.OpenTransit(b.Now, b.Datagram(nat.Tuple{Link: parttest.WAN, Src: addrPort("203.0.113.9:1"), Dst: addrPort("198.51.100.2:20099")}, ""))
	b.Must(err)
	tag := inbound.Tuples()[nat.Callee].Src.Addr()
	send := func(port uint16, to string) (*table.Flow, error) {
		tuple := nat.Tuple{Link: parttest.Tunnel, Src: netip.AddrPortFrom(tag, port), Dst: addrPort(to)}
		return b.Peers.OpenTransit(b.Now, b.Datagram(tuple, ""))
	}
	_, err = send(20100, "203.0.113.9:53")
	parttest.Equal[error](t, "another port", err, reason.TransitPort)
	_, err = send(20000, "10.1.0.10:53")
	parttest.Equal[error](t, "a host of the anchor", err, reason.TunnelDestination)
	f, err := send(20000, "203.0.113.9:53")
	b.Must(err)
	parttest.Equal(t, "where answers come", f.Tuples()[nat.Callee].Dst, addrPort("198.51.100.2:20000"))

	b.Reload("transit: 20000-20099, ", "")
	b.Peers.ReviewTransits()
	f, _ = b.Table.Lookup(b.Now, f.Tuples()[nat.Callee])
	parttest.Equal(t, "its flow, once the transit is taken back", f, nil)
	a.Exchange()
	parttest.Equal(t, "the transit", a.Peers.ReviewOwnTransit(), cetp.Transit{})
}

func TestAStoredTransitStandsOnlyForTheSameAnchor(t *testing.T) {
	a, b := newPair(t)
	transit := lend(a, b)
	parttest.Equal(t, "the first port", netip.AddrPortFrom(transit.Public, transit.First), addrPort("198.51.100.2:20000"))
	stored := a.Disk.Writes[len(a.Disk.Writes)-1].(state.OwnTransit)

	a.WithPeers()
	a.Site.SetOwnTransit(a.Peers.RestoreOwnTransit(stored))
	parttest.Equal(t, "before the anchor has spoken", a.Peers.ReviewOwnTransit(), transit)
	a.Reload("anchor: b.test", "")
	parttest.Equal(t, "with no anchor", a.WithPeers().Peers.RestoreOwnTransit(stored), cetp.Transit{})
}
