package ces

import (
	"sync"

	"customeredge/ces/internal/reason"
)

// counters counts what happens outside the engine, which has its own.
type counters struct {
	mu sync.Mutex
	n  reason.Counters
}

// add counts one event, and returns how many there have been.
func (c *counters) add(group, name string) uint64 { return c.addMany(group, name, 1) }

func (c *counters) addMany(group, name string, n uint64) uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.n.Add(group, name, n)
}

func (c *counters) drop(why reason.Reason) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.n.Drop(why, 1)
}

func (c *counters) group(group string) func(name string) {
	return func(name string) { c.add(group, name) }
}

func (c *counters) addTo(totals map[string]uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.n.AddTo(totals)
}
