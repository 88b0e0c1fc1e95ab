package parttest

import (
	"cmp"
	"maps"
	"slices"

	"customeredge/ces/internal/ledger"
	"customeredge/ces/internal/state"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A Disk finishes each write at once, unless it is slow.
type Disk struct {
	Writes []state.Change
	Slow   bool // writes wait for Sync
	ledger *ledger.Ledger
}

// Store implements ledger.Disk.
func (d *Disk) Store(c state.Change) uint64 {
	d.Writes = append(d.Writes, c)
	if !d.Slow {
		d.Sync()
	}
	return uint64(len(d.Writes))
}

// Sync finishes all the writes.
func (d *Disk) Sync() { d.ledger.Stored(uint64(len(d.Writes)), nil) }

// Hosts returns the hosts that are stored, in order of ID.
func (d *Disk) Hosts() []state.Host {
	hosts := make(map[nat.ID]state.Host)
	for _, c := range d.Writes {
		switch c := c.(type) {
		case state.Host:
			hosts[c.ID] = c
		case state.ForgetHost:
			delete(hosts, nat.ID(c))
		}
	}
	return slices.SortedFunc(maps.Values(hosts), func(a, b state.Host) int { return cmp.Compare(a.ID, b.ID) })
}

// A Cache is a table.Cache that forwards nothing.
type Cache map[[2]nat.Tuple]*Entry

// An Entry is a cached flow, with the usage that a test gives it.
type Entry struct {
	packet.Translation
	Usage [2]nat.Usage
}

// Put implements table.Cache.
func (c Cache) Put(x packet.Translation) { c[x.Ends] = &Entry{Translation: x} }

// Usage implements table.Cache.
func (c Cache) Usage(ends [2]nat.Tuple) [2]nat.Usage { return cmp.Or(c[ends], new(Entry)).Usage }

// Delete implements table.Cache.
func (c Cache) Delete(ends [2]nat.Tuple) { delete(c, ends) }

// An Output is a wire.Output that keeps what leaves.
type Output struct{ sent []Sent }

// Sent is a packet that was forwarded or injected.
type Sent struct {
	packet.View
	Link nat.Link
}

// Forward implements wire.Output.
func (o *Output) Forward(_ wire.Ticket, to nat.Link, b []byte) { o.Inject(to, b) }

// Keep implements wire.Output.
func (*Output) Keep(wire.Ticket, []byte) {}

// Drop implements wire.Output.
func (*Output) Drop(wire.Ticket) {}

// Inject implements wire.Output.
func (o *Output) Inject(to nat.Link, b []byte) {
	s := Sent{Link: to}
	if err := s.Parse(slices.Clone(b)); err != nil {
		panic(err)
	}
	o.sent = append(o.sent, s)
}

// Take returns what has left since the last call.
func (o *Output) Take() []Sent {
	sent := o.sent
	o.sent = nil
	return sent
}
