// Package table keeps the flows, with the public ports and proxy addresses that
// they use, and keeps the fast path's cache in step with them.
//
// It knows nothing of why a flow was admitted. The other parts hang what they
// need on a flow as an [Attachment], and have flows looked at again by a sweep.
package table

import (
	"iter"
	"math/rand/v2"
	"time"
	"unsafe"

	"customeredge/ces/internal/chore"
	"customeredge/ces/internal/ledger"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/state"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// Options are what a table is made from.
type Options struct {
	Site     *site.Site
	Stored   []state.Binding
	Cache    Cache // nil to forward every packet in the engine
	Ledger   *ledger.Ledger
	Counters *reason.Counters
	Chores   *chore.Queue
	Rand     *rand.Rand // must be unpredictable, outside tests
}

// A Table is a site's flows, ports and bindings.
type Table struct {
	Ports       *nat.Ports
	Bindings    *nat.Bindings
	Far         *FarHosts
	Internet    site.Volume
	PeerVolumes map[string]*site.Volume // by zone

	// Checked, unless nil, gets each flow that its timer finds still in use. A flow's first check then
	// comes within a second.
	Checked func(*Flow)

	site     *site.Site
	cache    Cache
	names    names
	ledger   *ledger.Ledger
	counters *reason.Counters
	chores   *chore.Queue
	rand     *rand.Rand

	flows     *nat.Flows
	protected *Flow
	moves     []site.Move        // that some flow may not have made, oldest first
	offered   packet.Translation // kept here so that it is not allocated for each flow
	sweeps
}

// New returns a table with the stored bindings.
func New(now time.Time, o Options) *Table {
	t := &Table{
		Ports:       nat.NewPorts(o.Rand),
		Bindings:    nat.NewBindings(o.Site.Config.ProxyPool, bindingHold),
		Far:         newFarHosts(o.Site),
		PeerVolumes: make(map[string]*site.Volume),
		site:        o.Site,
		cache:       o.Cache,
		ledger:      o.Ledger,
		counters:    o.Counters,
		chores:      o.Chores,
		rand:        o.Rand,
		flows:       nat.NewFlows(now, o.Site.Config.Limits.Flows),
	}
	t.Ports.KeepTo(o.Site.Half)
	t.Bindings.KeepTo(o.Site.Half)
	t.loadBindings(now, o.Stored)
	return t
}

// A Flow is a [nat.Flow] with what the engine adds.
type Flow struct {
	nat.Flow // first, for Of

	attached *attachment
	reviewed uint32 // the number of the last review that it has passed
	stage    stage
	steered  [2]bool // by side: the machine would route its packets elsewhere

	odometers [2]odometer
}

type stage uint8

const (
	outside stage = iota // not yet added, or ended
	alive
	doomed
)

// Of returns the Flow around a [nat.Flow], or nil for nil. The cast is safe because nat's tables are
// only ever given the first field of a Flow. A pointer back would make every flow larger, in a struct
// that other programs use.
func Of(f *nat.Flow) *Flow { return (*Flow)(unsafe.Pointer(f)) }

// Tuples returns how the packets of each end arrive.
func (f *Flow) Tuples() [2]nat.Tuple {
	return [2]nat.Tuple{f.Ends[nat.Caller].Tuple(), f.Ends[nat.Callee].Tuple()}
}

// IsUntranslated reports whether the flow is between two hosts of ours, by their real addresses.
func (f *Flow) IsUntranslated() bool {
	caller, callee := f.Ends[nat.Caller].Tuple(), f.Ends[nat.Callee].Tuple()
	return caller.Src == callee.Dst && caller.Dst == callee.Src && caller.Link != callee.Link
}

// HasEnd reports whether either end of the flow passes a test.
func (f *Flow) HasEnd(test func(*nat.End) bool) bool {
	return test(&f.Ends[nat.Caller]) || test(&f.Ends[nat.Callee])
}

// HasEnded reports whether the flow has left the table, as it may have since the caller got it.
func (f *Flow) HasEnded() bool { return f.stage == outside }

// A Party is one end of a flow that is being opened.
type Party struct {
	nat.Target
	Host    *site.Host // if Local
	Link    *site.Link
	Pinhole *nat.Pinhole
}

// Len returns the number of flows.
func (t *Table) Len() int { return t.flows.Len() }

// All yields the flows that there are now, less those that end before their turn.
func (t *Table) All() iter.Seq[*Flow] {
	return func(yield func(*Flow) bool) {
		for f := range t.flows.All() {
			if !yield(Of(f)) {
				return
			}
		}
	}
}

// Lookup returns the flow that a packet belongs to, or nil, and who sent it. A flow
// that a sweep has yet to reach is checked first.
func (t *Table) Lookup(now time.Time, tuple nat.Tuple) (*Flow, nat.Side) {
	if f, from := t.Peek(tuple); f != nil && t.Check(now, f) {
		return f, from
	}
	return nil, nat.Caller
}

// Peek is Lookup for a caller that only describes, and so must change nothing.
func (t *Table) Peek(tuple nat.Tuple) (*Flow, nat.Side) {
	f, from := t.flows.Lookup(tuple)
	if f == nil {
		f, from = t.findUnmoved(tuple)
	}
	return Of(f), from
}

// AtPort returns the first few UDP flows at one port of a host.
func (t *Table) AtPort(host nat.ID, port uint16) []nat.FlowEnd { return t.flows.AtPort(host, port) }

// Room makes room for one more flow of an owner, or says why it cannot.
func (t *Table) Room(now time.Time, payer *nat.Owner) error {
	err := t.withRoom(now, payer, forFlow, func() error { return t.flows.Room(payer) })
	return reason.ForLimit(err, reason.FlowShare, reason.FlowLimit)
}

// Add enters a flow. Whether or not it succeeds, it takes over the references to
// the flow's mappings.
func (t *Table) Add(now time.Time, f *Flow, payer *nat.Owner) error {
	// A caller may reuse its port for another of the callee's addresses.
	if old, _ := t.Lookup(now, f.Ends[nat.Callee].Tuple()); old != nil && t.IsClosed(old) {
		t.End(now, old)
	}
	if err := t.flows.Add(now, &f.Flow, payer); err != nil {
		return reason.ForLimit(err, reason.FlowShare, reason.FlowLimit)
	}
	f.stage, f.reviewed = alive, t.lastReview
	t.flows.Schedule(now, &f.Flow, t.untilFirstCheck())
	t.countCalled(f, +1)
	return nil
}

// End removes a flow, unless it has ended already, and releases all that it holds.
func (t *Table) End(now time.Time, f *Flow) {
	if !f.Finished() {
		t.Refresh(f) // for its last bytes
	}
	t.remove(now, f)
}

// remove is End for a flow that has just been refreshed.
func (t *Table) remove(now time.Time, f *Flow) {
	if f.HasEnded() {
		return
	}
	if f.Cached {
		t.cache.Delete(f.Tuples())
	}
	f.stage, f.Cached = outside, false
	t.flows.Remove(&f.Flow)
	t.countCalled(f, -1)
	first := f.attached
	f.attached = nil
	for a := first; a != nil; a = a.next {
		a.Ended(now, f)
	}
}

func (t *Table) countCalled(f *Flow, n int32) {
	caller, callee := f.Ends[nat.Caller].Host, f.Ends[nat.Callee].Host
	if caller == 0 || callee == 0 || caller == callee {
		return
	}
	if h := t.site.Hosts.ByID(callee); h != nil {
		h.CountCalled(n)
	}
}

// Note records a packet that the engine has passed on.
func (t *Table) Note(now time.Time, f *Flow, from nat.Side, flags nat.Flags) {
	t.flows.Note(now, &f.Flow, from, flags)
}

// Age returns how long ago a flow started.
func (t *Table) Age(now time.Time, f *Flow) time.Duration { return t.flows.Age(now, &f.Flow) }

// Idle returns how long ago a flow's last known packet was.
func (t *Table) Idle(now time.Time, f *Flow) time.Duration { return t.flows.Idle(now, &f.Flow) }
