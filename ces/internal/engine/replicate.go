package engine

import (
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/public"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/webfront"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// This file tells a standby of the flows, from their first check on. Most short ones are
// over by then, and cost nothing. The connections that an ALG follows are in the journal.

// A Replica hears of what another gateway would need to go on, beside the store and the
// journal. Its methods must not block.
type Replica interface {
	public.Replica
	// PutFlow replaces a flow. One that is not cached is carried by the engine.
	PutFlow(id uint64, t packet.Translation, cached bool)
	DeleteFlow(id uint64)
}

type replicator struct {
	replica Replica
	table   *table.Table
	changed []*replicated
	lastID  uint64
}

// replicated is attached to each flow that has had its first check.
type replicated struct {
	*replicator
	flow      *table.Flow
	id        uint64 // zero unless the replica has it
	isChanged bool
}

func (e *Engine) replicateTo(r Replica) {
	if r != nil {
		e.replicator = replicator{replica: r, table: e.Table}
		e.Table.Checked, e.Public.Replica = e.replicator.notice, r
	}
}

// ReplicateAll leaves it to Work to tell the replica of every flow, however young.
func (e *Engine) ReplicateAll() {
	e.Table.Sweep(func(_ time.Time, f *table.Flow) bool {
		if r, known := table.Attached[*replicated](f); !known || r.isChanged || f.State() != nat.Established {
			e.Table.Refresh(f)
			e.replicator.notice(f)
		}
		return true
	})
}

func (r *replicator) notice(f *table.Flow) {
	x, known := table.Attached[*replicated](f)
	if !known {
		isOwn := f.HasEnd(func(end *nat.End) bool { return end.Tuple().Link == site.SelfLink })
		if isOwn || f.Proto() == nat.ICMP || f.State() == nat.Closed {
			return
		}
		x = &replicated{replicator: r, flow: f}
		f.Attach(x)
	}
	x.record()
}

// record brings the replica up to date with what has changed between checks.
func (r *replicator) record() {
	changed := r.changed
	r.changed = nil
	for _, x := range changed {
		x.record()
	}
}

func (r *replicated) record() {
	f := r.flow
	r.isChanged = true // Describe calls MayOffload, which must not queue the flow again
	defer func() { r.isChanged = false }()
	shift, isSettled := webfront.ShiftOf(f)
	isCarried := f.State() == nat.Established && algs.Following(f) == ""
	if f.HasEnded() || f.State() == nat.Closed || !isSettled || !f.Cached && !isCarried || f.IsExchange() {
		r.forget()
		return
	}
	if r.id == 0 {
		r.lastID++
		r.id = r.lastID
	}
	t := r.table.Describe(f)
	t.Shift = shift
	r.replica.PutFlow(r.id, t, f.Cached)
}

func (r *replicated) forget() {
	if r.id != 0 {
		r.replica.DeleteFlow(r.id)
		r.id = 0
	}
}

func (r *replicated) change() {
	if !r.isChanged {
		r.isChanged, r.changed = true, append(r.changed, r)
	}
}

func (r *replicated) Packet(_ time.Time, f *table.Flow, a *wire.Arrival, _ nat.Side) (bool, error) {
	if a.Flags()&(packet.FIN|packet.RST) != 0 || r.id == 0 && algs.Following(f) == "" {
		r.change()
	}
	return false, nil
}

// MayOffload is asked whenever the cache is to get the flow anew.
func (r *replicated) MayOffload(*packet.Translation) bool {
	r.change()
	return true
}

func (r *replicated) Ended(time.Time, *table.Flow) { r.forget() }
