package nat

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestIndexAgainstAMap(t *testing.T) {
	r, x, model := rand.New(rand.NewPCG(1, 1)), newIndex[int, int](), make(map[int][]*int)
	for step := range 200_000 {
		key, growing := r.IntN(1+step/5%7000), step/20_000%2 == 0
		if r.IntN(4) > 0 == growing && len(model[key]) < 4 {
			x.add(key, &key)
			model[key] = append(model[key], &key)
		} else if items := model[key]; len(items) > 0 {
			if !x.remove(key, items[0]) || x.remove(key, items[0]) {
				t.Fatalf("step %d: %d was not there exactly once", step, key)
			}
			model[key] = items[1:]
		}
		got := slices.DeleteFunc(slices.Collect(x.candidates(key)), func(item *int) bool { return *item != key })
		if len(got) != len(model[key]) || slices.ContainsFunc(model[key], func(item *int) bool { return !slices.Contains(got, item) }) {
			t.Fatalf("step %d: %d has %d items, want %d", step, key, len(got), len(model[key]))
		}
	}
	for item := range x.all {
		x.remove(*item, item)
	}
	for _, s := range x.shards {
		if x.len != 0 || s.len != 0 || len(s.hashes) > minSlots {
			t.Fatalf("%d items are left, %d of them in %d slots", x.len, s.len, len(s.hashes))
		}
	}
}

// A failover ends most flows in the order of all. In one large table, that would leave
// only the highest hashes, and shrinking would crowd them into one endless run.
func TestRemovingEverythingKeepsRunsShort(t *testing.T) {
	const items, longest = 100_000, 500
	x := newIndex[int, int]()
	for i := range items {
		x.add(i, &i)
	}
	for item := range x.all {
		s, hash := x.locate(*item)
		if d := s.distance(s.home(hash), slices.Index(s.items, item)); d > longest {
			t.Fatalf("with %d left, one is %d slots from its home", x.len, d)
		}
		x.remove(*item, item)
	}
	if x.len != 0 {
		t.Errorf("%d were not yielded", x.len)
	}
}
