// Package watch finds out which uplinks lead to the Internet. A modem keeps its
// carrier up long after the line behind it has gone, so each is asked to prove it.
package watch

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// Interval is the pause between two rounds of checks.
	Interval = time.Second
	// standbyInterval is for an uplink that is not needed, and may be paid for by the byte.
	standbyInterval = 30 * time.Second
	// loneInterval is for the only uplink. Nothing can take its place, so its failure is only news.
	loneInterval = 10 * time.Second
	// holdDown is how long an uplink must work again before it is used again.
	holdDown = 10 * time.Second
)

// An Uplink is what to check, and how.
type Uplink struct {
	Name string
	Up   bool    // it has a carrier, an address and a default route
	Lack Trouble // which of those it has not
	Mark uint32  // routes a socket by it

	// An answer from any of these shows that it leads to the Internet.
	Resolvers []netip.AddrPort // are asked for the root's SOA
	Hosts     []netip.Addr     // are pinged
	// Failing that, one from its router shows that it is better than nothing.
	// A link with none, such as PPP, is up only while its far end is.
	Router netip.Addr
}

// A reach is how far an uplink leads.
type reach uint8

const (
	nowhere reach = iota
	router
	internet
)

type record struct {
	result
	checked  time.Time
	askedFar bool // that check had someone on the Internet to ask
	failed   bool
	lastBad  time.Time // when another last led further
}

// A Watcher remembers what it has seen of each uplink.
type Watcher struct {
	check   func(context.Context, Uplink) result
	records map[string]*record
}

// New returns a watcher that knows nothing yet.
func New() *Watcher { return &Watcher{check: check} }

// Round checks some of the uplinks, which are in order of preference, and names those
// that have failed: that lead less far than another. It may take a few seconds.
func (w *Watcher) Round(ctx context.Context, now time.Time, uplinks []Uplink) (failed []string) {
	records := make(map[string]*record)
	for _, u := range uplinks {
		if records[u.Name] = w.records[u.Name]; records[u.Name] == nil {
			records[u.Name] = new(record)
		}
	}
	if w.records = records; len(uplinks) < 2 {
		w.checkSome(ctx, now, uplinks, func(i int, r *record) bool {
			return r.trouble(uplinks[i]) != Trouble{} || now.Sub(r.checked) >= loneInterval
		})
		return nil
	}
	inUse := slices.IndexFunc(uplinks, func(u Uplink) bool { return !records[u.Name].failed })
	changed := w.checkSome(ctx, now, uplinks, func(i int, r *record) bool {
		return i < inUse || i == inUse && w.hasRival(r) || now.Sub(r.checked) >= standbyInterval
	})
	if changed {
		// The cause may be the resolver, and the others no different.
		w.checkSome(ctx, now, uplinks, func(_ int, r *record) bool { return r.checked != now })
	}

	var furthest, furthestTrusted reach
	for _, r := range records {
		if furthest = max(furthest, r.reach); !r.failed {
			furthestTrusted = max(furthestTrusted, r.reach)
		}
	}
	for _, u := range uplinks {
		r := records[u.Name]
		if r.reach < furthest {
			r.lastBad = now
		}
		// One that works again is held back only while another is as good.
		isHeldDown := r.failed && furthestTrusted == furthest && inUse >= 0 && now.Sub(r.lastBad) < holdDown
		r.failed = r.reach < furthest || isHeldDown
		if r.failed {
			failed = append(failed, u.Name)
		}
	}
	return failed
}

// Reaches reports whether any of some hosts answers a ping. It may take a few seconds.
func Reaches(ctx context.Context, hosts []netip.Addr) bool {
	return probe(ctx, Uplink{Hosts: hosts}) == internet
}

// hasRival reports whether another uplink could take r's place. If none could, to
// hear of its failure would change nothing.
func (w *Watcher) hasRival(r *record) bool {
	for _, other := range w.records {
		if other != r && other.reach >= r.reach {
			return true
		}
	}
	return false
}

// checkSome checks uplinks side by side, and reports whether the reach of any has changed.
func (w *Watcher) checkSome(ctx context.Context, now time.Time, uplinks []Uplink, due func(int, *record) bool) (changed bool) {
	var picked []Uplink
	was := make([]reach, len(uplinks))
	for i, u := range uplinks {
		r := w.records[u.Name]
		if was[i] = r.reach; !u.Up {
			r.result, r.checked = result{}, time.Time{}
		} else if due(i, r) {
			picked = append(picked, u)
		}
	}
	// Only now, since due may read any record.
	var wg sync.WaitGroup
	for _, u := range picked {
		r := w.records[u.Name]
		r.askedFar = len(u.Resolvers)+len(u.Hosts) > 0
		wg.Go(func() { r.result, r.checked = w.check(ctx, u), now })
	}
	wg.Wait()
	for i, u := range uplinks {
		changed = changed || w.records[u.Name].reach != was[i]
	}
	return changed
}
