package ces

import (
	"context"
	"errors"
	"fmt"
	"time"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/wire"
	"customeredge/internal/linux/fastpath"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/mark"
	"customeredge/internal/linux/queue"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// packets moves packets between the kernel and the engine. It is the outbox's [kernelSide].
type packets struct {
	queues   [2 * len(queueKinds)]queue.Queue // those of the uplinks come second
	injector *queue.Injector
	cache    *fastpath.Cache // nil without the fast path
	counters *counters
}

// queueKinds has the options of each queue, from kernel.TCPQueue on. Parked packets
// stay in their queue, as do two fragments of each unfinished datagram. Every new
// connection and SIP message passes one of the first two, so those are batched.
var queueKinds = [kernel.FromUplink]queue.Options{
	0:                                   {Length: 8192, Aggregates: true, Batched: true},
	kernel.OtherQueue - kernel.TCPQueue: {Length: 8192, Batched: true},
	fragmentKind:                        {Length: 32768},
}

const fragmentKind = kernel.FragmentQueue - kernel.TCPQueue

// A ticket is a packet's ID in its low 32 bits, with these above.
const (
	ticketQueueShift             = 32
	ticketOwn        wire.Ticket = 1 << 63 // the packet is from the gateway's kernel
)

func (p *packets) open() (err error) {
	for i := range p.queues {
		if p.queues[i], err = queue.Open(kernel.TCPQueue+uint16(i), queueKinds[i%len(queueKinds)]); err != nil {
			return err
		}
	}
	p.injector, err = queue.NewInjector()
	return err
}

func (p *packets) close() (err error) {
	for _, q := range p.queues {
		if q != nil {
			err = errors.Join(err, q.Close())
		}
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
		select {
		case <-ctx.Done():
			return nil, fmt.Errorf("the gateway did not stop: %w", err)
		case <-time.After(20 * time.Millisecond):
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
				if t := wire.Ticket(i)<<ticketQueueShift | wire.Ticket(p.ID); p.Leaving {
					g.cutUp(t, p, e.Site.MTU(mark.Link(p.Mark)))
				} else {
					e.Handle(now, arrived(t, p))
				}
			}
		})
	}
}

func arrived(t wire.Ticket, p queue.Packet) wire.Packet {
	in := wire.Packet{Ticket: t, Link: nat.Link(p.InDev), Data: p.Data, Aggregate: p.Aggregate, NoChecksum: p.NoChecksum}
	if p.InDev == 0 {
		in.Ticket, in.Link, in.FromGateway = t|ticketOwn, mark.Link(p.Mark), true
	}
	return in
}

// cutUp sends a joined datagram, which has come back from postrouting, in pieces.
func (g *gateway) cutUp(t wire.Ticket, p queue.Packet, mtu int) {
	g.outbox.Drop(t)
	for piece := range packet.Fragments(p.Data, mtu) {
		g.outbox.Inject(mark.Link(p.Mark), piece)
	}
}

func queueIndex(t wire.Ticket) int { return int(uint8(t >> ticketQueueShift)) }

func isFragment(t wire.Ticket) bool { return queueIndex(t)%len(queueKinds) == fragmentKind }

func (p *packets) queueOf(t wire.Ticket) queue.Queue { return p.queues[queueIndex(t)] }

// Forward sends a joined datagram in the guise of its first fragment, as a verdict
// may not change that flag. It comes back from postrouting, to be cut up.
func (p *packets) Forward(t wire.Ticket, to nat.Link, data []byte) {
	if isFragment(t) {
		packet.MarkAsFirst(data)
	}
	kind := mark.Translated
	if t&ticketOwn != 0 {
		kind = mark.Injected // it has not passed the forward chain, so it must not arm the cache
	}
	p.check(p.queueOf(t).Accept(uint32(t), kind.On(to), data))
}

func (p *packets) Keep(t wire.Ticket, data []byte) {
	p.check(p.queueOf(t).Accept(uint32(t), 0, data))
}

func (p *packets) Drop(t wire.Ticket) { p.queueOf(t).Drop(uint32(t)) }

func (p *packets) Inject(to nat.Link, data []byte) {
	p.Flush() // or it would overtake them
	if p.injector.Send(mark.Injected.On(to), data) != nil {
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
	for _, q := range p.queues {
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
