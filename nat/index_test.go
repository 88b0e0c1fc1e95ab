package nat

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestIndexAgainstAMap(t *testing.T) {
	r, x, model := rand.New(rand.NewPCG(1, 1)), newIndex[int, int](), make(map[int][]*int)
	for step := range 200_000 {
		key, growing := r.IntN(1+step/50%700), step/20_000%2 == 0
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
	for _, item := range x.snapshot() {
		x.remove(*item, item)
	}
	if x.len != 0 || len(x.hashes) != minSlots {
		t.Errorf("%d items are left in %d slots", x.len, len(x.hashes))
	}
}
