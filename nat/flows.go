package nat

import (
	"errors"
	"iter"
	"time"
)

// ErrConflict refuses a flow whose packets would look like another's.
var ErrConflict = errors.New("another flow has the same addresses")

// wheelSlots is how many seconds ahead a flow can be scheduled.
const wheelSlots = 256

// spareLists hold the flows to give up under pressure, oldest first.
type spareLists struct{ closed, opening list[Flow] }

func (l *spareLists) push(n *node[Flow], f *Flow, s State) {
	if s == Closed {
		l.closed.push(n, f)
	} else {
		l.opening.push(n, f)
	}
}

// Flows finds a flow from either end's packets, and keeps a timer for each.
type Flows struct {
	limit, len int
	epoch      time.Time
	byTuple    map[tupleKey]*Flow
	wheel      [wheelSlots]list[Flow]
	second     int64 // the slot that Due is emptying
	spare      spareLists
}

// NewFlows returns a table of at most limit flows.
func NewFlows(now time.Time, limit int) *Flows {
	return &Flows{limit: limit, epoch: now, byTuple: make(map[tupleKey]*Flow)}
}

// Len returns the number of flows.
func (t *Flows) Len() int { return t.len }

// All yields every flow, in no order. The loop may remove flows.
func (t *Flows) All() iter.Seq[*Flow] {
	return func(yield func(*Flow) bool) {
		for k, f := range t.byTuple {
			if k == f.Ends[Caller].key && !yield(f) {
				return
			}
		}
	}
}

// Lookup returns the flow that a packet belongs to, or nil, and who sent it.
func (t *Flows) Lookup(tuple Tuple) (*Flow, Side) {
	k := tuple.key()
	f := t.byTuple[k]
	if f != nil && f.Ends[Caller].key != k {
		return f, Callee
	}
	return f, Caller
}

// Room reports why o cannot have another flow, if it cannot.
func (t *Flows) Room(o *Owner) error {
	switch {
	case o.flows >= o.Limit.Flows:
		return ErrShare
	case t.len >= t.limit:
		return ErrFull
	}
	return nil
}

// Add enters a flow and pins its bindings. Whether or not it succeeds, it
// takes over the references to the flow's mappings.
func (t *Flows) Add(now time.Time, f *Flow, o *Owner) error {
	caller, callee := &f.Ends[Caller], &f.Ends[Callee]
	err := t.Room(o)
	if t.byTuple[caller.key] != nil || t.byTuple[callee.key] != nil {
		err = ErrConflict
	}
	if err != nil {
		f.releaseMappings()
		return err
	}
	t.byTuple[caller.key], t.byTuple[callee.key] = f, f
	t.len++
	o.flows++
	f.owner = o
	f.started = t.clock(now)
	f.active = f.started
	for i := range f.Ends {
		if b := f.Ends[i].Binding; b != nil {
			b.Pin()
		}
	}
	if caller.Mapping != nil {
		caller.Mapping.contact(caller.key.dst, +1)
	}
	return nil
}

// Remove ends a flow and releases all that it holds.
func (t *Flows) Remove(f *Flow) {
	if caller := &f.Ends[Caller]; caller.Mapping != nil {
		caller.Mapping.contact(caller.key.dst, -1)
	}
	f.releaseMappings()
	for i := range f.Ends {
		e := &f.Ends[i]
		delete(t.byTuple, e.key)
		if e.Binding != nil {
			e.Binding.Unpin()
		}
		if e.Pinhole != nil {
			e.Pinhole.detach(f, Side(i))
		}
	}
	f.timer.leave()
	f.spare.leave()
	f.ownSpare.leave()
	f.owner.flows--
	t.len--
}

func (f *Flow) releaseMappings() {
	for i := range f.Ends {
		if m := f.Ends[i].Mapping; m != nil {
			m.Release()
		}
	}
}

func (t *Flows) clock(now time.Time) int64 { return int64(now.Sub(t.epoch)) }

// Note records a packet from one end.
func (t *Flows) Note(now time.Time, f *Flow, from Side, flags Flags) {
	f.packets++
	f.active = t.clock(now)
	f.Ends[from].note(flags)
}

// Merge records what the cache has seen of each end.
func (t *Flows) Merge(f *Flow, usage [2]Usage) {
	for i, u := range usage {
		if e := &f.Ends[i]; u.Packets > e.cached {
			e.cached = u.Packets
			e.note(u.Flags)
			f.active = max(f.active, t.clock(u.Last))
		}
	}
}

// Age returns how long ago the flow started.
func (t *Flows) Age(now time.Time, f *Flow) time.Duration {
	return time.Duration(t.clock(now) - f.started)
}

// Idle returns how long ago the flow's last known packet was.
func (t *Flows) Idle(now time.Time, f *Flow) time.Duration {
	return time.Duration(t.clock(now) - f.active)
}

// Schedule makes the flow due in about d, or sooner if that is minutes away.
func (t *Flows) Schedule(now time.Time, f *Flow, d time.Duration) {
	second := (t.clock(now)+int64(d))/int64(time.Second) + 1
	second = min(max(second, t.second+1), t.second+wheelSlots-1)
	t.wheel[second%wheelSlots].push(&f.timer, f)
}

// Due returns a flow whose timer has run out, or nil. The caller must schedule
// or remove it.
func (t *Flows) Due(now time.Time) *Flow {
	for {
		if f := t.wheel[t.second%wheelSlots].front(); f != nil {
			return f
		}
		if t.second >= t.clock(now)/int64(time.Second) {
			return nil
		}
		t.second++
	}
}

// Rank makes the flow spare if it is not established, and the reverse.
func (t *Flows) Rank(f *Flow) {
	if s := f.State(); s != Established {
		t.spare.push(&f.spare, f, s)
		f.owner.spare.push(&f.ownSpare, f, s)
	} else {
		f.spare.leave()
		f.ownSpare.leave()
	}
}

// Spare returns the flow to give up first, or nil: the oldest closed one, or
// else the oldest that was never answered. With an owner, it is one of theirs.
func (t *Flows) Spare(o *Owner) *Flow {
	lists := &t.spare
	if o != nil {
		lists = &o.spare
	}
	if f := lists.closed.front(); f != nil {
		return f
	}
	return lists.opening.front()
}
