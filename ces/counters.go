package ces

import (
	"sync"

	"customeredge/ces/internal/engine"
)

// counters counts what happens outside the engine, which has its own.
type counters struct {
	mu sync.Mutex
	n  map[counter]uint64
}

type counter struct{ group, name string }

// add counts one event, and returns how many there have been.
func (c *counters) add(group, name string) uint64 { return c.addMany(group, name, 1) }

func (c *counters) addMany(group, name string, n uint64) uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.n == nil {
		c.n = make(map[counter]uint64)
	}
	k := counter{group, name}
	c.n[k] += n
	return c.n[k]
}

func (c *counters) drop(why engine.Reason) { c.add("drop", string(why)) }

func (c *counters) group(group string) func(name string) {
	return func(name string) { c.add(group, name) }
}

func (c *counters) addTo(totals map[string]uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for k, n := range c.n {
		totals[k.group+"."+k.name] += n
	}
}
