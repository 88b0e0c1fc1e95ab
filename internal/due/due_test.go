package due

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

type item struct{ entry Entry[item] }

func TestAQueueAgreesWithAMap(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	someTime := func() time.Time { return time.Unix(r.Int64N(100), 0) }
	var q Queue[item]
	items, want := make([]item, 20), map[*item]time.Time{}
	for step := range 5000 {
		it := &items[r.IntN(len(items))]
		if r.IntN(2) == 0 {
			want[it] = someTime()
			q.Set(&it.entry, it, want[it])
		} else {
			delete(want, it)
			q.Remove(&it.entry)
		}
		got := map[*item]time.Time{}
		for _, it := range q.Items() {
			got[it] = it.entry.At()
		}
		if _, in := want[it]; in != it.entry.Queued() || q.Len() != len(want) || !maps.Equal(got, want) {
			t.Fatalf("step %d: the queue has %v, not %v", step, got, want)
		}
		now, times := someTime(), slices.SortedFunc(maps.Values(want), time.Time.Compare)
		next, ripe := q.Next(now), len(times) > 0 && !times[0].After(now)
		if (next != nil) != ripe || ripe && !want[next].Equal(times[0]) {
			t.Fatalf("step %d: at %v the next is %v, of %v", step, now, next, times)
		}
	}
}
