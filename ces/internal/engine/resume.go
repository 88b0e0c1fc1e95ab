package engine

import (
	"slices"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/state"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/webfront"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// Resume takes over from the last run: its sessions and leases from the disk,
// the flows that the cache has gone on forwarding, and the connections in its
// journal. Each flow is routed and admitted afresh, and stays only if it comes out
// the same. Call it after SetInterfaces and ReservePorts, before the first packet.
func (e *Engine) Resume(now time.Time, stored state.Snapshot, cached []packet.Translation, journaled []algs.Connection) {
	e.now = now
	e.finishWork()
	if !e.Table.HasCache() {
		cached, journaled = nil, append(asCarried(cached), journaled...)
	}
	e.Peers.Resume(now, stored)
	e.ALGs.Resume(now, stored.Leases)
	followed := slices.DeleteFunc(slices.Clone(journaled), func(c algs.Connection) bool { return c.ALG == "" })
	finish := e.ALGs.ResumeConnections(now, followed, cached, e.reopenFollowed)
	var strays []packet.Translation
	// A flow that came in at a mapping needs that port for its socket, before others share it.
	for _, granted := range []bool{true, false} {
		for _, old := range cached {
			if old.Granted == granted && !e.adopt(old) {
				strays = append(strays, old)
			}
		}
	}
	for _, old := range strays {
		e.Table.Disown(old)
	}
	e.ALGs.MeterAgain(now, cached)
	for _, granted := range []bool{true, false} {
		for _, c := range journaled {
			if c.ALG == "" && c.Granted == granted && !e.carryOn(c) {
				if c.ID != 0 {
					e.carrier.journal.Delete(c.ID)
				}
				e.Counters.Event("flow", "not_adopted")
			}
		}
	}
	e.reviewSetup(stored.Setup)
	e.finishWork()
	finish()
}

func (e *Engine) finishWork() {
	for e.Work(e.now) {
	}
}

// adopt reports whether a flow goes on in the cache.
func (e *Engine) adopt(old packet.Translation) bool {
	f := e.Router.reopen(e.now, &Route{excused: old.Granted}, old.Ends)
	if f == nil {
		return false
	}
	for side, c := range old.Course {
		if c.Steered && c.Late && e.Site.LinkOf(f.Tuples()[side^1]).Kind == nat.Public {
			e.Table.Steer(f, nat.Side(side))
		}
	}
	if old.Shift != [2]packet.Shift{} {
		webfront.Adopt(f, old.Shift)
	}
	if algs.Adopt(f) {
		return false // it goes on in the engine, under its ALG
	}
	if !e.Table.Adopt(e.now, f, old) {
		e.Table.End(e.now, f)
		return false
	}
	return true
}

// asCarried is for the flows of a fast path that has since been turned off.
func asCarried(cached []packet.Translation) (list []algs.Connection) {
	for _, t := range cached {
		list = append(list, algs.Connection{Ends: t.Ends, Flags: [2]nat.Flags{t.Progress[0].Flags, t.Progress[1].Flags}, Granted: t.Granted, Shift: t.Shift})
	}
	return list
}

// carryOn reports whether a flow that the last run carried goes on.
func (e *Engine) carryOn(c algs.Connection) bool {
	f := e.Router.reopen(e.now, &Route{excused: c.Granted, midway: c.Ends[nat.Caller].Proto == nat.TCP}, c.Ends)
	if f == nil {
		return false
	}
	if c.Shift != [2]packet.Shift{} {
		webfront.Adopt(f, c.Shift)
	}
	for side, flags := range c.Flags {
		e.Table.Note(e.now, f, nat.Side(side), flags)
	}
	e.Table.Offload(f)
	e.carrier.carry(f, c.ID)
	return true
}

// reopenFollowed is an [algs.Reopener].
func (e *Engine) reopenFollowed(c algs.Connection) (*table.Flow, *site.Account) {
	r := &Route{excused: c.Granted, midway: true}
	if f := e.Router.reopen(e.now, r, c.Ends); f != nil {
		return f, r.payer()
	}
	return nil, nil
}
