package ces

import (
	"sync"
	"sync/atomic"

	"customeredge/ces/internal/journal"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A kernelSide carries out the engine's orders, one at a time.
type kernelSide interface {
	wire.Kernel
	// Refuse has the kernel drop an IPv6 packet, and tell its sender.
	Refuse(wire.Ticket)
	Put(packet.Translation)
	Delete(ends [2]nat.Tuple)
	// Flush finishes the orders so far.
	Flush()
	// Usage may be called beside the others.
	Usage(ends [2]nat.Tuple) [2]nat.Usage
}

// An outbox takes the engine's verdicts and cache writes during a turn, and hands them
// to the kernel after it, in order. The kernel forwards a packet within the call that
// gives its verdict, and others need not wait for that.
//
// A goroutine that posts a batch waits until it has been sent, so there are never
// more batches than goroutines.
type outbox struct {
	kernel  kernelSide
	journal *journal.Journal // is flushed before any order, unless nil
	open    *batch           // of the turn in progress; nil until it has an order

	mu           sync.Mutex
	posted, free []*batch

	sending sync.Mutex
	puts    [1024]atomic.Int32 // that have yet to be sent, by slotOf
}

type batch struct {
	orders []order
	bytes  []byte               // the orders' packets, end to end
	flows  []packet.Translation // one for each put and remove, in order
}

type order struct {
	verb   verb
	way    wire.Way
	length int
	ticket wire.Ticket
}

type verb uint8

const (
	forward verb = iota
	keep
	drop
	refuse
	inject
	put
	remove
)

func (o *outbox) Forward(t wire.Ticket, w wire.Way, b []byte) {
	o.add(order{verb: forward, ticket: t, way: w}, b)
}
func (o *outbox) Keep(t wire.Ticket, b []byte) { o.add(order{verb: keep, ticket: t}, b) }
func (o *outbox) Drop(t wire.Ticket)           { o.add(order{verb: drop, ticket: t}, nil) }
func (o *outbox) Refuse(t wire.Ticket)         { o.add(order{verb: refuse, ticket: t}, nil) }
func (o *outbox) Inject(to nat.Link, b []byte) { o.add(order{verb: inject, way: wire.Way{To: to}}, b) }

func (o *outbox) Put(t packet.Translation) {
	o.slotOf(t.Ends).Add(1)
	o.addFlow(put, t)
}

func (o *outbox) Delete(ends [2]nat.Tuple) { o.addFlow(remove, packet.Translation{Ends: ends}) }

// Usage must not answer from an entry that is about to be replaced: a new connection
// would get the FIN of the last one on its ports. So it may have to send first.
func (o *outbox) Usage(ends [2]nat.Tuple) [2]nat.Usage {
	if o.slotOf(ends).Load() > 0 {
		o.post()
		o.send()
	}
	return o.kernel.Usage(ends)
}

// slotOf spreads flows over the slots. Two that share one only cost an early send.
func (o *outbox) slotOf(ends [2]nat.Tuple) *atomic.Int32 {
	t := ends[nat.Caller]
	sum := uint(t.Src.Port()) + uint(t.Dst.Port()) + uint(t.Src.Addr().As4()[3]) + uint(t.Dst.Addr().As4()[3])<<2
	return &o.puts[sum%uint(len(o.puts))]
}

func (o *outbox) add(x order, b []byte) {
	if o.open == nil {
		o.open = o.emptyBatch()
	}
	x.length = len(b)
	o.open.orders = append(o.open.orders, x)
	o.open.bytes = append(o.open.bytes, b...)
}

func (o *outbox) addFlow(v verb, t packet.Translation) {
	o.add(order{verb: v}, nil)
	o.open.flows = append(o.open.flows, t)
}

func (o *outbox) emptyBatch() *batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.free) == 0 {
		return new(batch)
	}
	b := o.free[len(o.free)-1]
	o.free = o.free[:len(o.free)-1]
	return b
}

// post closes the turn's batch, and reports whether there was one to send.
func (o *outbox) post() bool {
	if o.open == nil {
		return false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.posted, o.open = append(o.posted, o.open), nil
	return true
}

// send returns when the batches that have been posted so far are sent.
func (o *outbox) send() {
	o.sending.Lock()
	defer o.sending.Unlock()
	o.mu.Lock()
	batches := o.posted[:len(o.posted):len(o.posted)] // others only append
	o.mu.Unlock()

	if o.journal != nil {
		o.journal.Flush()
	}
	for _, b := range batches {
		o.carryOut(b)
	}
	o.kernel.Flush()

	o.mu.Lock()
	defer o.mu.Unlock()
	for _, b := range batches {
		o.recycle(b)
	}
	o.posted = append(o.posted[:0], o.posted[len(batches):]...)
}

func (o *outbox) carryOut(b *batch) {
	bytes, flows := b.bytes, b.flows
	for _, x := range b.orders {
		data := bytes[:x.length:x.length]
		bytes = bytes[x.length:]
		switch x.verb {
		case forward:
			o.kernel.Forward(x.ticket, x.way, data)
		case keep:
			o.kernel.Keep(x.ticket, data)
		case drop:
			o.kernel.Drop(x.ticket)
		case refuse:
			o.kernel.Refuse(x.ticket)
		case inject:
			o.kernel.Inject(x.way.To, data)
		case put:
			o.kernel.Put(flows[0])
			o.slotOf(flows[0].Ends).Add(-1)
			flows = flows[1:]
		case remove:
			o.kernel.Delete(flows[0].Ends)
			flows = flows[1:]
		}
	}
}

// recycle keeps a batch for another turn, unless a burst has made it large.
func (o *outbox) recycle(b *batch) {
	const mostBytes, mostFlows = 4 << 20, 4096
	if cap(b.bytes) <= mostBytes && cap(b.flows) <= mostFlows {
		b.orders, b.bytes, b.flows = b.orders[:0], b.bytes[:0], b.flows[:0]
		o.free = append(o.free, b)
	}
}
