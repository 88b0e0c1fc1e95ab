package standby

import (
	"bytes"
	"sync"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/portmap"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/state"
	"customeredge/internal/packet"
	"customeredge/internal/wait"
	"customeredge/nat"
)

// A Feed is all that the active router would have its partner know, and which of that the
// stream lacks. It is an engine.Replica and an [algs.Journal].
//
// Each entry has a slot, which is its subject in the stream. A slot that has been emptied is
// used again, and waits in the queue at most once. So neither the feed nor the stream outgrows
// the gateway's own tables, however long NATS or the partner is away.
type Feed struct {
	Site *site.Site // names the links; it is read only in the engine's calls

	wake chan struct{}

	mu     sync.Mutex
	slots  []slot
	byKey  map[key]int
	free   []int
	queue  []int
	issued uint64 // how many messages the stream has been given
}

type slot struct {
	entry
	isQueued bool
}

type key struct {
	kind kind
	id   uint64
	name recordKey
}

type recordKey struct{ bucket, key string }

type kind uint8

const (
	ofRecord kind = iota
	ofFlow
	ofConnection
	ofPortMap
)

// NewFeed returns an empty feed.
func NewFeed() *Feed { return &Feed{wake: make(chan struct{}, 1), byKey: make(map[key]int)} }

// PutRecord is for [state.Store.Watch].
func (f *Feed) PutRecord(r state.Record) {
	if k := (key{kind: ofRecord, name: recordKey{r.Bucket, r.Key}}); r.Value == nil {
		f.remove(k)
	} else {
		f.put(k, entry{Record: &r})
	}
}

// PutFlow replaces a flow.
func (f *Feed) PutFlow(id uint64, t packet.Translation, cached bool) {
	f.put(key{kind: ofFlow, id: id}, entry{Flow: flowOf(f.Site, t, cached)})
}

// DeleteFlow removes a flow.
func (f *Feed) DeleteFlow(id uint64) { f.remove(key{kind: ofFlow, id: id}) }

// Put replaces a connection that an ALG follows. The engine gives the others to PutFlow.
func (f *Feed) Put(c algs.Connection) {
	links := [2]linkName{nameOf(f.Site, c.Ends[0].Link), nameOf(f.Site, c.Ends[1].Link)}
	if c.ALG != "" && links[0] != "" && links[1] != "" {
		c.Ends[0].Link, c.Ends[1].Link = 0, 0
		f.put(key{kind: ofConnection, id: c.ID}, entry{Connection: &connection{c, links}})
	}
}

// Delete removes a connection.
func (f *Feed) Delete(id uint64) { f.remove(key{kind: ofConnection, id: id}) }

// PutPortMap replaces a port map.
func (f *Feed) PutPortMap(s nat.Socket, r portmap.Request, until time.Time) {
	f.put(portMapKey(s), entry{PortMap: &portMap{nameOf(f.Site, r.Link), r.Client, r.Proto, r.Port, r.Suggested, r.Nonce, r.PMP, until}})
}

// DeletePortMap removes a port map.
func (f *Feed) DeletePortMap(s nat.Socket) { f.remove(portMapKey(s)) }

func portMapKey(s nat.Socket) key {
	return key{kind: ofPortMap, id: uint64(s.Host)<<32 | uint64(s.Proto)<<16 | uint64(s.Port)}
}

func (f *Feed) put(k key, e entry) {
	f.mu.Lock()
	defer f.mu.Unlock()
	i, known := f.byKey[k]
	switch {
	case known && f.slots[i].repeats(e):
		return
	case known:
	case len(f.free) > 0:
		i, f.free = f.free[len(f.free)-1], f.free[:len(f.free)-1]
	default:
		i, f.slots = len(f.slots), append(f.slots, slot{})
	}
	f.byKey[k], f.slots[i].entry = i, e
	f.enqueue(i)
}

// repeats spares the stream most checks of a flow, which find it as it was.
func (e entry) repeats(next entry) bool {
	return e.Flow != nil && *e.Flow == *next.Flow || e.Record != nil && bytes.Equal(e.Record.Value, next.Record.Value)
}

func (f *Feed) remove(k key) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if i, known := f.byKey[k]; known {
		delete(f.byKey, k)
		f.slots[i].entry, f.free = entry{}, append(f.free, i)
		f.enqueue(i)
	}
}

func (f *Feed) enqueue(i int) {
	if !f.slots[i].isQueued {
		f.slots[i].isQueued, f.queue = true, append(f.queue, i)
		wait.Wake(f.wake)
	}
}

// rewind is for a new stream, which lacks everything.
func (f *Feed) rewind() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.queue, f.issued = nil, 0
	for i := range f.slots {
		if f.slots[i].isQueued = false; f.slots[i].entry != (entry{}) {
			f.enqueue(i)
		}
	}
}

type message struct {
	slot int
	entry
}

// take returns the next few messages. An entry is never changed in place.
func (f *Feed) take(most int) []message {
	f.mu.Lock()
	defer f.mu.Unlock()
	batch := make([]message, min(most, len(f.queue)))
	for n, i := range f.queue[:len(batch)] {
		batch[n], f.slots[i].isQueued = message{i, f.slots[i].entry}, false
	}
	f.queue, f.issued = f.queue[len(batch):], f.issued+uint64(len(batch))
	return batch
}

// extent returns the sequence number at which the stream will have all that the feed has
// now, and how many entries that is.
func (f *Feed) extent() (last uint64, entries int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.issued + uint64(len(f.queue)), len(f.byKey)
}
