package table

import (
	"slices"
	"time"

	"customeredge/ces/internal/chore"
	"customeredge/nat"
)

// A change of config or network may forbid any flow, and there are too many to
// look at while packets wait. So the change only leaves a review, and a sweep takes
// that round a few flows at a time. A flow that is needed sooner has its
// review then. Flows that start after the change are exempt.

// A Review reports whether a flow may go on.
type Review func(now time.Time, f *Flow) bool

type sweeps struct {
	reviews    []Review // that some flow may not have had, oldest first
	lastReview uint32   // the number of the newest
	doomed     []*Flow
}

// Sweep has every present flow reviewed, as a chore.
func (t *Table) Sweep(r Review) {
	t.reviews = append(t.reviews, r)
	t.lastReview++
	chore.Each(t.chores, t.unreviewed, func(now time.Time, f *Flow) { t.Check(now, f) })
}

// unreviewed yields the flows for one sweep, which serves all the reviews so far.
func (t *Table) unreviewed(yield func(*Flow) bool) {
	if served := len(t.reviews); served > 0 {
		t.All()(yield)
		t.reviews = slices.Delete(t.reviews, 0, served)
	}
}

// SweepEnds is Sweep for the flows that must end because of one of their ends.
func (t *Table) SweepEnds(isForbidden func(*nat.End) bool) {
	t.Sweep(func(_ time.Time, f *Flow) bool { return !f.HasEnd(isForbidden) })
}

// SweepCache has the cache given anew each flow that has an end which a change affects.
func (t *Table) SweepCache(isAffected func(*nat.End) bool) {
	t.Sweep(func(_ time.Time, f *Flow) bool {
		if f.HasEnd(isAffected) {
			t.OffloadAgain(f)
		}
		return true
	})
}

// IsSweeping reports whether some flow may have yet to fail a review.
func (t *Table) IsSweeping() bool { return len(t.reviews) > 0 }

// Check gives a flow the reviews that it has not had, and reports whether it lives.
func (t *Table) Check(now time.Time, f *Flow) bool {
	for f.stage == alive && f.reviewed != t.lastReview {
		missed := int(t.lastReview - f.reviewed)
		f.reviewed++
		if !t.reviews[len(t.reviews)-missed](now, f) {
			t.End(now, f)
		}
	}
	if f.stage == doomed {
		t.End(now, f)
	}
	return f.stage == alive
}

// Doom is End for a caller that may have very many flows to end. The flow passes
// no more packets in the engine, and EndDoomed does the rest.
func (t *Table) Doom(f *Flow) {
	if f.stage == alive {
		f.stage = doomed
		t.doomed = append(t.doomed, f)
	}
}

// HasDoomed reports whether EndDoomed has more to do.
func (t *Table) HasDoomed() bool { return len(t.doomed) > 0 }

// EndDoomed does one step of ending the doomed flows.
func (t *Table) EndDoomed(now time.Time) {
	for n := 0; n < chore.Step && len(t.doomed) > 0; n++ {
		f := t.doomed[0]
		t.doomed[0], t.doomed = nil, t.doomed[1:]
		t.End(now, f)
	}
}
