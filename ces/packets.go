package ces

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/wire"
	"customeredge/internal/linux/fastpath"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/mark"
	"customeredge/internal/linux/queue"
	"customeredge/internal/packet"
	"customeredge/internal/wait"
	"customeredge/nat"
)

// packets moves packets between the kernel and the engine. It is the outbox's [kernelSide].
type packets struct {
	queues   [kernel.MaxLanes * len(queueKinds)]queue.Queue
	opened   atomic.Int32 // how many of them; only the machine's goroutine opens more
	unread   chan int     // the indexes of those that have no reader yet
	injector *queue.Injector
	cache    *fastpath.Cache // nil without the fast path
	counters *counters
	surveyed map[nat.Link]bool // the machine's interfaces, as the engine last heard of them; it needs a turn
}

// queueKinds has the options of each queue in a lane. Parked packets
// stay in their queue, as do two fragments of each unfinished datagram. Every new
// connection and SIP message passes one of the first two, so those are batched.
var queueKinds = [kernel.QueuesInLane]queue.Options{
	0:                                   {Length: 8192, Aggregates: true, Batched: true},
	kernel.OtherQueue - kernel.TCPQueue: {Length: 8192, Batched: true},
	fragmentKind:                        {Length: 32768},
}

const fragmentKind = kernel.FragmentQueue - kernel.TCPQueue

// A ticket is a packet's ID in its low 32 bits. Above are its queue, its hook, and the
// link that it was routed to, which is zero if no link of ours can have that index.
const (
	ticketQueueShift = 32
	ticketHookShift  = 40
	ticketOutShift   = 44
)

func ticketOf(queue int, p queue.Packet) wire.Ticket {
	t := wire.Ticket(p.Hook)<<ticketHookShift | wire.Ticket(queue)<<ticketQueueShift | wire.Ticket(p.ID)
	if p.OutDev <= mark.LinkMask {
		t |= wire.Ticket(p.OutDev) << ticketOutShift
	}
	return t
}

func queueIndex(t wire.Ticket) int  { return int(t >> ticketQueueShift & 0xff) }
func hookOf(t wire.Ticket) uint8    { return uint8(t >> ticketHookShift & 0xf) }
func outOf(t wire.Ticket) nat.Link  { return nat.Link(t >> ticketOutShift) }
func isFragment(t wire.Ticket) bool { return queueIndex(t)%len(queueKinds) == fragmentKind }

func (p *packets) open(lanes int) (err error) {
	p.unread = make(chan int, len(p.queues))
	if err := p.openLanes(lanes); err != nil {
		return err
	}
	p.injector, err = queue.NewInjector()
	return err
}

// openLanes opens queues until there are that many lanes. A lane has one queue of each kind.
func (p *packets) openLanes(lanes int) (err error) {
	for i := int(p.opened.Load()); i < lanes*len(queueKinds); i++ {
		if p.queues[i], err = queue.Open(kernel.TCPQueue+uint16(i), queueKinds[i%len(queueKinds)]); err != nil {
			return err
		}
		p.opened.Add(1)
		p.unread <- i
	}
	return nil
}

func (p *packets) openQueues() []queue.Queue { return p.queues[:p.opened.Load()] }

func (p *packets) close() (err error) {
	for _, q := range p.openQueues() {
		err = errors.Join(err, q.Close())
	}
	if p.injector != nil {
		err = errors.Join(err, p.injector.Close())
	}
	return err
}

// awaitQueue binds the gateway's first queue. If stopping is set, it waits for
// the gateway that has it to exit.
func awaitQueue(ctx context.Context, stopping bool) (queue.Queue, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	for {
		q, err := queue.Open(kernel.TCPQueue, queueKinds[0])
		if err == nil || !stopping {
			return q, err
		}
		if !wait.For(ctx, 20*time.Millisecond) {
			return nil, fmt.Errorf("the gateway did not stop: %w", err)
		}
	}
}

// readQueues gives each queue a reader as it is opened.
func (g *gateway) readQueues(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	for {
		select {
		case i := <-g.packets.unread:
			group.Go(func() error { return g.readQueue(ctx, i) })
		case <-ctx.Done():
			return group.Wait()
		}
	}
}

func (g *gateway) readQueue(ctx context.Context, i int) error {
	q := g.packets.queues[i]
	defer context.AfterFunc(ctx, q.Interrupt)()
	for {
		batch, err := q.Read()
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			return fmt.Errorf("reading NFQUEUE: %w", err)
		}
		g.turn(func(e *engine.Engine, now time.Time) {
			for _, p := range batch {
				g.handle(e, now, ticketOf(i, p), p)
			}
		})
	}
}

// handle tells the engine what the hook and the mark say of a packet; see package kernel.
func (g *gateway) handle(e *engine.Engine, now time.Time, t wire.Ticket, p queue.Packet) {
	if packet.IsIPv6(p.Data) {
		native{g}.handle(e, now, t, p)
		return
	}
	if len(p.Data) == queue.MaxPacket && packet.StatedLen(p.Data) > queue.MaxPacket {
		e.Counters.Drop(reason.TooLong, 1)
		g.outbox.Drop(t)
		return
	}
	in := wire.Packet{Ticket: t, Link: nat.Link(p.InDev), Data: p.Data, Aggregate: p.Aggregate, NoChecksum: p.NoChecksum}
	switch p.Hook {
	case unix.NF_INET_LOCAL_IN:
		in.Stage = wire.Delivering
	case unix.NF_INET_FORWARD:
		in.Stage, in.Out = wire.Passing, outOf(t)
	case unix.NF_INET_LOCAL_OUT:
		switch {
		case mark.IsOfFlow(p.Mark):
			in.Link, in.FromGateway = mark.Link(p.Mark), true
		case e.Site.IsProxy(packet.Destination(p.Data)):
			in.Link = site.SelfLink
		default:
			in.FromGateway, in.Unmarked = true, true
		}
	case unix.NF_INET_POST_ROUTING:
		in.Stage, in.Out, in.Halfway = wire.Leaving, outOf(t), mark.Halfway.Marks(p.Mark)
		in.Clashes, in.Answers = mark.KindOf(p.Mark) == mark.Clashing, mark.KindOf(p.Mark) == mark.Answering
		if isFragment(t) && (in.Halfway || mark.Translated.Marks(p.Mark)) {
			packet.MarkAsWhole(p.Data)
		}
		if isFragment(t) && mark.Translated.Marks(p.Mark) { // it has come back to be cut up
			g.outbox.Forward(t, wire.Way{To: in.Out, MTU: e.Site.MTUTo(in.Out, packet.Destination(p.Data))}, p.Data)
			return
		}
		if mark.KindOf(p.Mark) == mark.Resent {
			in.Link, in.Halfway = mark.Link(p.Mark), true
		}
	}
	in.OutIsNew = in.Out != 0 && !g.packets.surveyed[in.Out]
	e.Handle(now, in)
}

func (p *packets) queueOf(t wire.Ticket) queue.Queue { return p.queues[queueIndex(t)] }

func (p *packets) Forward(t wire.Ticket, w wire.Way, data []byte) {
	switch hook := hookOf(t); {
	case hook == unix.NF_INET_PRE_ROUTING:
		p.forwardArriving(t, w, data)
	case packet.IsError(data): // recent kernels let no verdict change one that conntrack has related to a flow
		p.Drop(t)
		p.sendAnew(w, data)
	case hook == unix.NF_INET_LOCAL_OUT:
		p.accept(t, markToInject(w.To), data) // it has not passed the forward chain
	case hook == unix.NF_INET_POST_ROUTING && w.To == outOf(t) && !w.Halfway && !w.Cut && !isFragment(t):
		p.accept(t, 0, data)
	default: // it is too late to route it, or to make it a whole datagram
		p.Drop(t)
		p.sendAnew(w, data)
	}
}

// forwardArriving sends a joined datagram in the guise of its first fragment, as a verdict
// may not change that flag. It comes back from postrouting, to be cut up. One for the
// machine itself is handed to it whole.
func (p *packets) forwardArriving(t wire.Ticket, w wire.Way, data []byte) {
	kind := mark.Translated
	if w.Halfway {
		kind = mark.Halfway
	}
	switch {
	case w.To == site.SelfLink && isFragment(t):
		p.Drop(t)
		p.Inject(w.To, data)
	case w.To == site.SelfLink:
		p.accept(t, mark.Own.On(0), data)
	case isFragment(t):
		packet.MarkAsFirst(data)
		fallthrough
	default:
		p.accept(t, kind.Toward(w.To, w.Steered), data)
	}
}

func (p *packets) sendAnew(w wire.Way, data []byte) {
	if len(data) > queue.MaxPacket { // as it would be if the kernel had joined it
		p.counters.drop(reason.TooLong)
		return
	}
	p.Flush() // or it would overtake them
	pieces := slices.Values([][]byte{data})
	if len(data) > w.MTU {
		pieces = packet.Fragments(data, w.MTU)
	}
	for piece := range pieces {
		var err error
		if w.Halfway {
			err = p.injector.SendBy(uint32(w.To), mark.Resent.On(w.From), piece)
		} else {
			err = p.injector.Send(markToInject(w.To), piece)
		}
		if err != nil {
			p.counters.drop(reason.InjectFailed)
		}
	}
}

func markToInject(to nat.Link) uint32 {
	if to == site.SelfLink {
		return mark.Own.On(0)
	}
	return mark.Injected.On(to)
}

// accept leaves the packet's mark as it is, if given zero.
func (p *packets) accept(t wire.Ticket, mark uint32, data []byte) {
	p.check(p.queueOf(t).Accept(uint32(t), mark, data))
}

func (p *packets) Keep(t wire.Ticket, data []byte) {
	if !isFragment(t) {
		data = nil // it is as it came
	}
	p.accept(t, 0, data)
}

func (p *packets) Drop(t wire.Ticket) { p.queueOf(t).Drop(uint32(t)) }

func (p *packets) Refuse(t wire.Ticket) { p.accept(t, mark.Refused.On(0), nil) }

func (p *packets) Inject(to nat.Link, data []byte) {
	p.Flush() // or it would overtake them
	if p.injector.Send(markToInject(to), data) != nil {
		p.counters.drop(reason.InjectFailed)
	}
}

func (p *packets) Put(t packet.Translation) {
	if p.cache.Put(t) != nil {
		p.counters.add("flow", "not_offloaded")
	}
}

func (p *packets) Delete(ends [2]nat.Tuple)             { p.cache.Delete(ends) }
func (p *packets) Usage(ends [2]nat.Tuple) [2]nat.Usage { return p.cache.Usage(ends) }

func (p *packets) Flush() {
	for _, q := range p.openQueues() {
		p.check(q.Flush())
	}
}

func (p *packets) check(err error) {
	switch {
	case err == nil:
	case errors.Is(err, queue.ErrTooLong):
		p.counters.drop(reason.TooLong)
	default:
		p.counters.drop(reason.VerdictFailed)
	}
}
