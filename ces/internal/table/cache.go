package table

import (
	"time"

	"customeredge/ces/internal/site"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A Cache forwards flows that the engine has admitted. A flow is known to it by the
// tuples of its two ends. Writes may take effect later, in order, but Usage never
// answers for an entry that a Put has replaced. A flow that the cache fails to take
// has no usage, and its packets go on coming to the engine.
type Cache interface {
	Put(packet.Translation)
	Usage(ends [2]nat.Tuple) [2]nat.Usage
	Delete(ends [2]nat.Tuple)
}

// HasCache reports whether there is a fast path.
func (t *Table) HasCache() bool { return t.cache != nil }

// translation returns what the cache needs, and whether it may have the flow.
func (t *Table) translation(f *Flow) (packet.Translation, bool) {
	ends := f.Tuples()
	x := &t.offered
	*x = packet.Translation{Ends: ends, Granted: f.Granted, MTU: [2]int{t.site.MTUToward(ends[0]), t.site.MTUToward(ends[1])}}
	for side := range f.Ends {
		x.Progress[side] = packet.Progress{Heard: f.Ends[side].Heard(), Flags: f.Ends[side].Flags()}
	}
	if ends[0].Link == site.SelfLink || ends[1].Link == site.SelfLink {
		return *x, false
	}
	x.Course = [2]packet.Course{t.Course(f, nat.Caller), t.Course(f, nat.Callee)}
	for a := f.attached; a != nil; a = a.next {
		if !a.MayOffload(x) {
			return *x, false
		}
	}
	return *x, true
}

// Describe returns what the cache has of a flow, or would have.
func (t *Table) Describe(f *Flow) packet.Translation {
	x, _ := t.translation(f)
	return x
}

// Offload hands a flow to the cache, unless the engine must see its packets.
func (t *Table) Offload(f *Flow) {
	if t.cache == nil {
		return
	}
	if x, ok := t.translation(f); ok {
		if f.Cached {
			t.Refresh(f)
		}
		t.cache.Put(x)
		f.countFrom([2]nat.Usage{})
		f.Cached = true
	}
}

// OffloadAgain replaces what the cache has of a flow, if anything.
func (t *Table) OffloadAgain(f *Flow) {
	if t.takeBack(f) {
		t.Offload(f)
	}
}

// takeBack removes a flow from the cache, and reports whether it was there.
func (t *Table) takeBack(f *Flow) bool {
	if !f.Cached {
		return false
	}
	t.Refresh(f)
	t.cache.Delete(f.Tuples())
	f.Cached = false
	return true
}

// Refresh catches up with the packets that the cache has forwarded.
func (t *Table) Refresh(f *Flow) nat.State {
	if f.Cached {
		usage := t.cache.Usage(f.Tuples())
		t.flows.Merge(&f.Flow, usage)
		t.countCached(f, usage)
	}
	return f.State()
}

// IsClosed reports whether a connection is over. It asks the cache only if the engine has not seen
// both FINs.
func (t *Table) IsClosed(f *Flow) bool { return f.Finished() || t.Refresh(f) == nat.Closed }

// Adopt has a new flow take over from an entry that the last run left in the cache.
// It reports false if the engine must see the flow's packets.
func (t *Table) Adopt(now time.Time, f *Flow, old packet.Translation) bool {
	x, ok := t.translation(f)
	if !ok {
		return false
	}
	old.Progress[nat.Caller].Heard = true // its first packet went through the last engine
	for side, p := range old.Progress {
		if p.Heard {
			t.Note(now, f, nat.Side(side), p.Flags)
		}
	}
	f.Cached = x.Ends == old.Ends && x.MTU == old.MTU && x.Metered == old.Metered && x.Course == old.Course
	if f.Cached {
		f.countFrom(t.cache.Usage(x.Ends)) // those bytes were the last run's
	} else {
		t.cache.Delete(old.Ends)
		t.Offload(f)
	}
	return true
}

// Disown removes an entry that the last run left in the cache.
func (t *Table) Disown(old packet.Translation) {
	t.cache.Delete(old.Ends)
	t.counters.Event("flow", "not_adopted")
}
