package ces

import (
	"cmp"
	"context"
	"iter"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/inspect"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/wire"
	"customeredge/internal/admin"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/queue"
	"customeredge/internal/packet"
	"customeredge/internal/wait"
	"customeredge/nat"
)

// This file is for the IPv6 connections that the kernel carries.

// native is the gateway as those connections need it.
type native struct{ g *gateway }

// handle judges a packet, or puts it on the waitlist. Call it in a turn.
func (n native) handle(e *engine.Engine, now time.Time, t wire.Ticket, q queue.Packet) {
	g := n.g
	p := engine.Passage{In: nat.Link(q.InDev), View6: new(packet.View6), Announced: queueIndex(t)%len(queueKinds) == 0}
	if q.Hook == unix.NF_INET_FORWARD {
		p.Out = nat.Link(q.OutDev)
	}
	if n.judge(e, now, t, p, p.Parse(q.Data)) {
		return
	}
	_ = p.Parse(slices.Clone(q.Data)) // or it would have been refused
	try := func() (done bool) {
		g.turn(func(e *engine.Engine, now time.Time) { done = n.judge(e, now, t, p, nil) })
		return done
	}
	if !g.ipv6.waiting.add(waiter{p, now, try, func() { g.outbox.Drop(t) }}) {
		e.Native.Drop(now, p, reason.ParkedShare)
		g.outbox.Drop(t)
	}
}

func (n native) judge(e *engine.Engine, now time.Time, t wire.Ticket, p engine.Passage, parsed error) (done bool) {
	g := n.g
	switch e.Native.Judge(now, p, parsed) {
	case engine.Undecided:
		return false
	case engine.Admitted:
		g.outbox.Keep(t, nil)
	case engine.Refused:
		g.outbox.Refuse(t)
	default:
		g.outbox.Drop(t)
	}
	return true
}

// A waitlist holds IPv6 packets, in order, while the engine finds out whose an address is.
type waitlist struct {
	mu      sync.Mutex
	waiters []waiter
	bySrc   map[netip.Addr]int
	byLink  map[nat.Link]int
	bytes   int
	added   chan struct{}
}

type waiter struct {
	engine.Passage
	since time.Time
	try   func() (done bool)
	drop  func() // in a turn
}

func (l *waitlist) add(w waiter) bool {
	const perSource, perLink, mostBytes = 256, 2048, 16 << 20
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.bySrc[w.Src.Addr()] >= perSource || l.byLink[w.In] >= perLink || l.bytes >= mostBytes {
		return false
	}
	l.waiters = append(l.waiters, w)
	l.count(w, +1)
	wait.Wake(l.added)
	return true
}

func (l *waitlist) count(w waiter, n int) {
	if l.bySrc == nil {
		l.bySrc, l.byLink = make(map[netip.Addr]int), make(map[nat.Link]int)
	}
	if l.bySrc[w.Src.Addr()] += n; l.bySrc[w.Src.Addr()] == 0 {
		delete(l.bySrc, w.Src.Addr())
	}
	l.byLink[w.In] += n
	l.bytes += n * len(w.Bytes)
}

// retry removes those for which done is true, and reports whether any are left. Only one goroutine may call it.
func (l *waitlist) retry(done func(waiter) bool) bool {
	l.mu.Lock()
	tried := slices.Clone(l.waiters)
	l.mu.Unlock()
	var left, gone []waiter
	for _, w := range tried {
		if done(w) {
			gone = append(gone, w)
		} else {
			left = append(left, w)
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, w := range gone {
		l.count(w, -1)
	}
	l.waiters = append(left, l.waiters[len(tried):]...)
	return len(l.waiters) > 0
}

// wait puts a packet on the waitlist. Call it outside any turn.
func (n native) wait(p engine.Passage, try func() bool, drop func()) {
	if w := (waiter{p, time.Now(), try, drop}); !n.g.ipv6.waiting.add(w) {
		n.giveUp(w, reason.ParkedShare)
	}
}

func (n native) giveUp(w waiter, why reason.Reason) bool {
	n.g.turn(func(e *engine.Engine, now time.Time) {
		e.Native.Drop(now, w.Passage, why)
		w.drop()
	})
	return true
}

func (n native) retryWaiting(ctx context.Context) {
	const patience = 3 * time.Second
	l := &n.g.ipv6.waiting
	defer l.retry(func(w waiter) bool { return n.giveUp(w, reason.WaitedTooLong) })
	for ctx.Err() == nil {
		var news <-chan struct{}
		n.g.turn(func(e *engine.Engine, _ time.Time) { news = e.News() })
		if !l.retry(func(w waiter) bool {
			return w.try() || time.Since(w.since) > patience && n.giveUp(w, reason.WaitedTooLong)
		}) {
			news = l.added
		}
		select {
		case <-news:
		case <-ctx.Done():
		}
	}
}

// maxRevoked is how many forbidden connections nftables is told of. Any more are taken out of
// conntrack, which stops them unless the rules would let the other end open them.
const maxRevoked = 16384

// review finds the open connections that the rules now forbid, and reports whether the
// plan has changed. It runs on the goroutine that owns the machine.
func (n native) review() (changed bool, err error) {
	g := n.g
	const recheck = 30 * time.Second // for those that have ended since
	v := &g.ipv6
	if isStale := v.isStale.Swap(false); !g.machine.cfg.IPv6 || !isStale && (v.revoked == nil || time.Since(v.reviewed) < recheck) {
		return false, nil
	}
	all, err := kernel.Connections6()
	if err != nil {
		v.isStale.Store(true)
		return false, err
	}
	var revoked []kernel.Connection
	forget := make(map[kernel.Connection]bool)
	for some := range slices.Chunk(all, pageRows) {
		g.turn(func(e *engine.Engine, now time.Time) {
			for _, c := range some {
				switch {
				case c.State == nat.Closed || !e.Native.Forbids(now, tupleOf(c), c.Out):
				case c.HasPorts() && len(revoked) < maxRevoked:
					revoked = append(revoked, c.Connection)
				default:
					forget[c.Connection] = true
				}
			}
		})
	}
	slices.SortFunc(revoked, func(a, b kernel.Connection) int {
		return cmp.Or(a.Src.Compare(b.Src), a.Dst.Compare(b.Dst), cmp.Compare(a.Proto, b.Proto))
	})
	g.counters.addMany("flow", "revoked", uint64(len(forget)+max(len(revoked)-len(v.revoked), 0)))
	changed = !slices.Equal(revoked, v.revoked)
	v.revoked, v.reviewed = revoked, time.Now()
	return changed, kernel.Forget6(forget)
}

// revoke ends the open connections that the rules now forbid.
func (n native) revoke() error {
	g := n.g
	changed, err := n.review()
	if changed && err == nil {
		err = g.apply(g.plan(g.machine.ifaces))
	}
	return err
}

func tupleOf(c kernel.Tracked) nat.Tuple {
	return nat.Tuple{Link: c.In, Proto: c.Proto, Src: c.Src, Dst: c.Dst}
}

// flows lists the connections that have a host at either end.
func (n native) flows() iter.Seq[admin.Flow] {
	g := n.g
	return func(yield func(admin.Flow) bool) {
		if g.ipv6.running.Load() == nil {
			return
		}
		all, err := kernel.Connections6()
		if err != nil {
			g.counters.add("ipv6", "not_listed")
		}
		for some := range slices.Chunk(all, pageRows) {
			var flows []admin.Flow
			g.look(func(i *inspect.Inspector, now time.Time) {
				for _, c := range some {
					flows = i.AppendNative(flows, now, tupleOf(c), c.Out, c.State)
				}
			})
			for _, f := range flows {
				if !yield(f) {
					return
				}
			}
		}
	}
}
