package table_test

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

var server = netip.MustParseAddrPort("203.0.113.9:4000")

func newRig(t *testing.T) *parttest.Rig {
	return parttest.New(t, parttest.Base+"hosts: [{name: pc, realm: office, address: 10.1.0.10}]").WithTable()
}

// A watcher is an attachment that counts its calls, and answers as it is told.
type watcher struct {
	takes, needsPackets, keeps bool
	packets, ended             int
}

func (w *watcher) Packet(time.Time, *table.Flow, *wire.Arrival, nat.Side) (bool, error) {
	w.packets++
	return w.takes, nil
}

func (w *watcher) MayOffload(*packet.Translation) bool { return !w.needsPackets }
func (w *watcher) Ended(time.Time, *table.Flow)        { w.ended++ }
func (w *watcher) Keeps() bool                         { return w.keeps }

func TestAttachmentsSeeAPacketInOrderUntilOneTakesIt(t *testing.T) {
	r := newRig(t)
	f := r.ToPublic(r.Host("pc"), nat.UDP, 5000, server)
	first, taker, last := new(watcher), &watcher{takes: true}, new(watcher)
	for _, w := range []*watcher{first, taker, last} {
		f.Attach(w)
	}
	taken, _ := f.Show(r.Now, nil, nat.Caller)
	parttest.Equal(t, "taken", taken, true)
	f.Detach(taker)
	taken, _ = f.Show(r.Now, nil, nat.Caller)
	parttest.Equal(t, "taken with no taker", taken, false)
	r.Table.End(r.Now, f)
	parttest.Equal(t, "packets", [3]int{first.packets, taker.packets, last.packets}, [3]int{2, 1, 1})
	parttest.Equal(t, "ends", [3]int{first.ended, taker.ended, last.ended}, [3]int{1, 0, 1})
}

func TestAnAttachmentCanKeepItsFlowFromTheCache(t *testing.T) {
	r := newRig(t)
	f := r.ToPublic(r.Host("pc"), nat.UDP, 5000, server)
	r.Table.Offload(f)
	r.Cache[f.Tuples()].Usage[nat.Callee] = nat.Usage{Packets: 3, Last: r.Now}
	f.Attach(&watcher{needsPackets: true})
	r.Table.OffloadAgain(f)
	parttest.Equal(t, "cached flows", len(r.Cache), 0)
	_, cached := f.Packets()
	parttest.Equal(t, "packets that the cache had forwarded", cached, 3)
}

func TestAFlowTimesOutUnlessTheCacheOrAKeeperSaysOtherwise(t *testing.T) {
	r := newRig(t)
	open := func(port uint16) *table.Flow { return r.ToPublic(r.Host("pc"), nat.UDP, port, server) }
	idle, cached, kept := open(5000), open(5001), open(5002)
	later := r.Now.Add(r.Site.Config.Timeouts.UDP + time.Second)
	r.Table.Offload(cached)
	r.Cache[cached.Tuples()].Usage[nat.Caller] = nat.Usage{Packets: 1, Last: later}
	kept.Attach(&watcher{keeps: true})
	for r.Table.Expire(later, 1) {
	}
	parttest.Equal(t, "ended", [3]bool{idle.HasEnded(), cached.HasEnded(), kept.HasEnded()}, [3]bool{true, false, false})
}

func TestRoomIsMadeOnlyFromUnansweredFlowsThatAreNotProtected(t *testing.T) {
	r := newRig(t)
	pc := r.Host("pc")
	open := func(port uint16) *table.Flow { return r.ToPublic(pc, nat.UDP, port, server) }
	answered, protected, spare := open(5000), open(5001), open(5002)
	r.Table.Expire(r.Now.Add(2*time.Second), 3) // which ranks them
	r.Table.Note(r.Now, answered, nat.Callee, 0)
	r.Table.Protect(protected)
	pc.Outbound.Limit.Flows = 3

	r.Must(r.Table.Room(r.Now, &pc.Outbound.Owner))
	parttest.Equal(t, "ended", [3]bool{answered.HasEnded(), protected.HasEnded(), spare.HasEnded()}, [3]bool{false, false, true})
	open(5003)
	parttest.Equal[error](t, "with none to spare", r.Table.Room(r.Now, &pc.Outbound.Owner), reason.FlowShare)
}

func TestAProxyAddressIsGivenOnlyOnceItIsOnDisk(t *testing.T) {
	r := newRig(t)
	r.Disk.Slow = true
	bind := func(id nat.ID) error {
		_, err := r.Table.Bind(r.Now, nat.Endpoint{Kind: nat.Peer, Zone: "b.test", ID: id}, "", &r.Host("pc").Outbound.Owner)
		return err
	}
	err := bind(1)
	parttest.Equal[error](t, "before the write", err, reason.Wait{Serial: uint64(len(r.Disk.Writes))})
	r.Disk.Sync()
	r.Ledger.Stored(0, errors.New("no space left"))
	parttest.Equal(t, "a stored one on a failing disk", bind(1), nil)
	parttest.Equal[error](t, "a new one on a failing disk", bind(2), reason.NotStored)
}
