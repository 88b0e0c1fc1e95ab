package nat

import (
	"errors"
	"iter"
	"time"
)

// ErrConflict refuses a flow whose packets would look like another's.
var ErrConflict = errors.New("another flow has the same addresses")

const (
	wheelSlots   = 256 // how many seconds ahead a flow can be scheduled
	maxPortFlows = 8   // that AtPort knows of; a port with more is no media port
)

type hostPort struct {
	host ID
	port uint32
}

func (e *End) hostPort() (hostPort, bool) {
	return hostPort{e.Host, uint32(e.srcPort)}, e.Host != 0 && e.proto == UDP
}

// Flows finds a flow from either end's packets, and keeps a timer for each.
type Flows struct {
	_      [0]func() // not comparable
	limit  int
	epoch  time.Time
	byEnd  [2]*index[tupleKey, Flow]
	byPort [2]*index[hostPort, Flow] // UDP only
	wheel  [wheelSlots]list[Flow]
	second int64 // the slot that Due is emptying
	spare  spareLists
	walks  uint32 // calls of All
}

// NewFlows returns a table of at most limit flows.
func NewFlows(now time.Time, limit int) *Flows {
	t := &Flows{limit: limit, epoch: now}
	for side := range t.byEnd {
		t.byEnd[side], t.byPort[side] = newIndex[tupleKey, Flow](), newIndex[hostPort, Flow]()
	}
	return t
}

// Len returns the number of flows.
func (t *Flows) Len() int { return t.byEnd[Caller].len }

// All yields the flows that there are now, in no order, less those that are
// removed before their turn.
func (t *Flows) All() iter.Seq[*Flow] {
	return func(yield func(*Flow) bool) {
		t.walks++
		walk := t.walks
		for f := range t.byEnd[Caller].all {
			if f.owner != nil && f.walks < walk && !yield(f) {
				return
			}
		}
	}
}

// Lookup returns the flow that a packet belongs to, or nil, and who sent it.
func (t *Flows) Lookup(tuple Tuple) (*Flow, Side) { return t.find(tuple.key()) }

func (t *Flows) find(k tupleKey) (*Flow, Side) {
	for side := range t.byEnd {
		for f := range t.byEnd[side].candidates(k) {
			if f.Ends[side].key() == k {
				return f, Side(side)
			}
		}
	}
	return nil, Caller
}

// AtPort returns the first few UDP flows at one port of a host.
func (t *Flows) AtPort(host ID, port uint16) []FlowEnd {
	return t.appendAtPort(nil, hostPort{host, uint32(port)})
}

func (t *Flows) appendAtPort(list []FlowEnd, k hostPort) []FlowEnd {
	for side := range t.byPort {
		for f := range t.byPort[side].candidates(k) {
			if at, _ := f.Ends[side].hostPort(); at == k {
				list = append(list, FlowEnd{f, Side(side)})
			}
		}
	}
	return list
}

// Room reports why o cannot have another flow, if it cannot.
func (t *Flows) Room(o *Owner) error { return o.room(flowTable, o.Limit.Flows, t.limit, t.Len()) }

// Add enters a flow and pins its bindings. Whether or not it succeeds, it
// takes over the references to the flow's mappings.
func (t *Flows) Add(now time.Time, f *Flow, o *Owner) error {
	err := t.Room(o)
	for i := range f.Ends {
		if other, _ := t.find(f.Ends[i].key()); other != nil {
			err = ErrConflict
		}
	}
	if err != nil {
		f.releaseMappings()
		return err
	}
	o.count(flowTable, +1)
	f.owner, f.walks = o, t.walks
	f.started = t.clock(now)
	f.active = f.started
	for i := range f.Ends {
		e := &f.Ends[i]
		t.byEnd[i].add(e.key(), f)
		if e.Binding != nil {
			e.Binding.Pin()
		}
		if k, ok := e.hostPort(); ok && len(t.appendAtPort(make([]FlowEnd, 0, maxPortFlows), k)) < maxPortFlows {
			t.byPort[i].add(k, f)
		}
	}
	// Every host of the site is at our own address, and a grant is for one of them.
	caller := &f.Ends[Caller]
	f.contact = caller.Mapping != nil && (!f.Granted || f.Ends[Callee].Host == 0)
	if f.contact {
		caller.Mapping.contact(caller.dst)
	}
	return nil
}

// Remove ends a flow and releases all that it holds.
func (t *Flows) Remove(f *Flow) {
	if caller := &f.Ends[Caller]; f.contact {
		caller.Mapping.uncontact(caller.dst)
	}
	f.releaseMappings()
	for i := range f.Ends {
		e := &f.Ends[i]
		t.byEnd[i].remove(e.key(), f)
		if e.Binding != nil {
			e.Binding.Unpin()
		}
		if e.Pinhole != nil {
			e.Pinhole.detach(f, Side(i))
		}
		if k, ok := e.hostPort(); ok {
			t.byPort[i].remove(k, f)
		}
	}
	f.timer.leave()
	f.leaveSpares()
	f.owner.count(flowTable, -1)
	f.owner = nil
}

// Relink moves the ends of a flow that are on one link to another.
func (t *Flows) Relink(f *Flow, from, to Link) {
	for i := range f.Ends {
		if e := &f.Ends[i]; e.link == from {
			t.byEnd[i].remove(e.key(), f)
			e.link = to
			t.byEnd[i].add(e.key(), f)
		}
	}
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
		// A report can catch the cache between counting a packet and noting its flags.
		if e := &f.Ends[i]; u.Packets > 0 && (u.Packets != uint32(e.cached) || u.Flags != e.reported) {
			if more := int32(u.Packets - uint32(e.cached)); more >= 0 {
				e.cached += uint64(more)
			} else {
				e.cached = uint64(u.Packets) // the entry has been replaced
			}
			e.reported = u.Flags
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
