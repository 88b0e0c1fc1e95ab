package ces

import (
	"context"
	"errors"
	"sync"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/journal"
	"customeredge/ces/internal/state"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A takeover is a restart on another machine. The partner's records are in this router's state
// directory by then, and its flows stand in for those of the fast path and the journal.

// serve runs the gateway until the router loses the addresses, or ctx ends and it has tried to hand them over.
func (p *pair) serve(ctx, life context.Context) error {
	g := p.g
	ifaces, err := interfaces(g.cfg)
	if err != nil {
		return err
	}
	if err = p.takeOver(ifaces); err == nil {
		err = p.beActive(ctx, life)
	}
	if h, unread := holdingOf(p.virtual); !isClosed(p.lost) && (unread != nil || h.held > 0) {
		return err
	}
	g.log.Info("this router has stepped down")
	if err != nil { // as it is if the addresses went while it was taking over
		g.log.Warn("while stepping down", "cause", err)
	}
	err = errors.Join(release(g.cfg.ControlSocket), fence(p.cfg.Load(), ifaces))
	if err == nil && ctx.Err() == nil {
		return ErrSteppedDown
	}
	return err
}

func (p *pair) takeOver(ifaces map[string]config.Interface) error {
	g, began := p.g, time.Now()
	p.link.SetActive()
	if err := g.open(ifaces); err != nil {
		return err
	}
	if err := kernel.Unfence(); err != nil {
		return err
	}
	g.log.Info("this router is active", "flows", g.engine.Table.Len(), "took", time.Since(began).Round(time.Millisecond))
	p.copy = nil
	p.serving.Store(true)
	return nil
}

func (p *pair) beActive(ctx, life context.Context) error {
	var helpers sync.WaitGroup
	publishing, stopPublishing := context.WithCancel(life)
	active, stop := context.WithCancel(life)
	helpers.Go(func() {
		p.replicateAll()
		p.link.Publish(publishing, p.feed)
	})
	helpers.Go(func() {
		defer stop()
		select {
		case <-p.lost:
		case <-active.Done():
		case <-ctx.Done():
			if err := p.HandOver(active); err != nil {
				p.g.log.Warn("stopping without a handover", "cause", err)
			}
		}
	})
	err := p.g.run(active)
	stop()
	stopPublishing()
	helpers.Wait()
	return err
}

// release keeps a router that has lost the addresses from answering for the site's others, and
// from going on with flows that are now its partner's.
func release(controlSocket string) error {
	return errors.Join(kernel.ReturnLent(), removeFastPath(), journal.Remove(journalPath(controlSocket)))
}

// replicateAll gives the feed what would otherwise wait for a check or a tick. It is
// not a Tick, which also sends packets, as the addresses may be the partner's by now.
func (p *pair) replicateAll() {
	p.g.turn(func(e *engine.Engine, _ time.Time) { e.ReplicateAll() })
	p.g.settle()
	p.g.turn((*engine.Engine).SaveLeases)
}

// sayLastWords sends the partner the final state of every flow and lease. Call it once no more packets reach the engine.
func (p *pair) sayLastWords() {
	if p != nil {
		p.replicateAll()
		p.link.Finish(context.Background())
	}
}

// equip has an engine, and its store, tell the partner of what they do.
func (p *pair) equip(o *engine.Options) error {
	if p == nil {
		return nil
	}
	o.Half, o.Replica, o.Journal = nat.FirstHalf+nat.Half(p.link.Self), p.feed, journals{o.Journal, p.feed}
	return p.g.store.Watch(p.feed.PutRecord)
}

type journals [2]algs.Journal

func (j journals) Put(c algs.Connection) { j[0].Put(c); j[1].Put(c) }
func (j journals) Delete(id uint64)      { j[0].Delete(id); j[1].Delete(id) }

// resume has the engine go on from the last run, here or on the partner.
func (p *pair) resume(e *engine.Engine, now time.Time, stored state.Snapshot, cached []packet.Translation, local *journal.Journal) {
	if p == nil {
		e.Resume(now, stored, cached, local.Connections())
		return
	}
	p.feed.Site = e.Site
	left := p.copy.Legacy(now, e.Site)
	for _, c := range left.Followed {
		local.Put(c)
	}
	journaled := local.Connections()
	for _, c := range journaled {
		p.feed.Put(c)
	}
	e.Resume(now, stored, append(cached, left.Cached...), append(journaled, left.Carried...))
	for _, r := range left.PortMaps {
		if _, err := e.MapPort(now, r); err != nil {
			p.g.counters.add("portmap", "not_restored")
		}
	}
}
