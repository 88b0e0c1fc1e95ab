package engine

import (
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/webfront"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A flow outlives the daemon in the cache, or in the journal if an ALG follows it. This file journals
// the rest, which the engine carries itself: flows under a rate limit, the machine's own, and all
// flows if there is no fast path. They are recorded at the next tick, by when most short ones are
// over.

// maxCarried is how many carried flows the journal takes. The second half is kept for TCP, since a UDP
// flow can simply start again.
const maxCarried = 65536

const firstCarriedID = 1 << 62 // above the ALGs'

type carrier struct {
	journal  algs.Journal
	counters *reason.Counters
	changed  []*carried
	lastID   uint64
	recorded int
}

// carried is attached to such a flow once it is established.
type carried struct {
	*carrier
	flow      *table.Flow
	id        uint64 // zero unless it is in the journal
	isChanged bool
}

// notice is for each packet that the engine has forwarded.
func (c *carrier) notice(f *table.Flow) {
	if f.Cached || c.journal == nil || f.State() != nat.Established || f.Proto() == nat.ICMP || f.IsExchange() {
		return
	}
	if _, known := table.Attached[*carried](f); !known {
		c.carry(f, 0)
	}
}

func (c *carrier) carry(f *table.Flow, id uint64) {
	if id != 0 {
		c.recorded, c.lastID = c.recorded+1, max(c.lastID, id)
	}
	conn := &carried{carrier: c, flow: f, id: id}
	f.Attach(conn)
	conn.change()
}

func (c *carried) change() {
	if !c.isChanged {
		c.isChanged, c.changed = true, append(c.changed, c)
	}
}

func (c *carried) Packet(_ time.Time, f *table.Flow, a *wire.Arrival, _ nat.Side) (bool, error) {
	if a.Flags()&(packet.FIN|packet.RST) != 0 || f.State() != nat.Established {
		c.change()
	}
	return false, nil
}

func (*carried) MayOffload(*packet.Translation) bool { return true }
func (c *carried) Moved(time.Time, *table.Flow)      { c.change() }
func (c *carried) Ended(time.Time, *table.Flow)      { c.forget() }

func (c *carried) forget() {
	if c.id != 0 {
		c.journal.Delete(c.id)
		c.id = 0
		c.recorded--
	}
}

// record brings the journal up to date.
func (c *carrier) record() {
	changed := c.changed
	c.changed = nil
	for _, conn := range changed {
		conn.isChanged = false
		conn.record()
	}
}

func (c *carried) record() {
	f := c.flow
	shift, isSettled := webfront.ShiftOf(f)
	switch {
	case f.HasEnded() || f.Cached || f.State() != nat.Established || algs.Following(f) != "":
		c.forget()
		return
	case !isSettled:
		c.change()
		return
	case c.id == 0 && (c.recorded == maxCarried || c.recorded >= maxCarried/2 && f.Proto() != nat.TCP):
		c.counters.Event("journal", "full")
		return
	case c.id == 0:
		c.lastID = max(c.lastID, firstCarriedID) + 1
		c.id, c.recorded = c.lastID, c.recorded+1
	}
	c.journal.Put(algs.Connection{
		ID: c.id, Ends: f.Tuples(), Flags: [2]nat.Flags{f.Ends[0].Flags(), f.Ends[1].Flags()}, Granted: f.Granted, Shift: shift,
	})
}
