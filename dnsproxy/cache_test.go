package dnsproxy

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// The model is a slice, least recently used first.
func TestCacheAgainstModel(t *testing.T) {
	const budget = 6000
	rng := rand.New(rand.NewPCG(1, 2))
	c := newCache(budget)
	var model []*cacheEntry
	now := time.Unix(0, 0)
	hits := 0
	for step := range 20000 {
		now = now.Add(time.Duration(rng.IntN(300)) * time.Millisecond)
		key := cacheKey{qtype: uint16(rng.IntN(16))}
		var e *cacheEntry
		if i := slices.IndexFunc(model, func(e *cacheEntry) bool { return e.key == key }); i >= 0 {
			e = model[i]
			model = slices.Delete(model, i, i+1)
		}
		if rng.IntN(2) == 0 {
			e = &cacheEntry{key, answer{rcode: step, records: make([]byte, rng.IntN(800))}, now, 1 + rng.Uint32N(5)}
			c.put(key, e.answer, e.ttl, now)
		} else {
			if e != nil && !now.Before(e.stored.Add(time.Duration(e.ttl)*time.Second)) {
				e = nil
			}
			a, ok := c.get(key, now)
			if ok != (e != nil) || ok && (a.rcode != e.answer.rcode || a.age != uint32(now.Sub(e.stored).Seconds())) {
				t.Fatalf("step %d: got %+v, %v; want %+v", step, a, ok, e)
			}
			if ok {
				hits++
			}
		}
		if e != nil {
			model = append(model, e)
		}
		used := 0
		for _, e := range model {
			used += e.size()
		}
		for ; used > budget; model = model[1:] {
			used -= model[0].size()
		}
		if c.free != budget-used || len(c.entries) != len(model) {
			t.Fatalf("step %d: %d entries and %d bytes free, want %d and %d", step, len(c.entries), c.free, len(model), budget-used)
		}
	}
	if hits < 1000 {
		t.Errorf("only %d hits, so little was compared", hits)
	}
}
