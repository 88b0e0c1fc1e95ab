package calls

import (
	"cmp"
	"slices"

	"customeredge/internal/admin"
	"customeredge/voice"
)

// A shelf keeps calls up to both limits. Details are messages and windows.
const (
	maxRecent  = 1000
	maxDetails = 50_000
)

// recent has the calls that have ended, which no longer change. The answered ones
// have a shelf to themselves, so that a scanner's INVITEs do not push them out.
type recent struct{ answered, others shelf }

type shelf struct {
	calls   []*admin.Call // oldest first
	details int
}

func (r *recent) add(c *admin.Call) {
	s := &r.others
	if c.Category == voice.Answered {
		s = &r.answered
	}
	s.calls, s.details = append(s.calls, c), s.details+details(c)
	for len(s.calls) > maxRecent || s.details > maxDetails && len(s.calls) > 1 {
		s.details -= details(s.calls[0])
		s.calls[0], s.calls = nil, s.calls[1:]
	}
}

func details(c *admin.Call) int {
	n := len(c.Messages)
	for i := range c.Streams {
		n += 1 + len(c.Streams[i].Windows)
	}
	return n
}

func (r *recent) newestFirst() []*admin.Call {
	calls := slices.Concat(r.answered.calls, r.others.calls)
	slices.SortFunc(calls, func(a, b *admin.Call) int { return cmp.Compare(b.Number, a.Number) })
	return calls
}
