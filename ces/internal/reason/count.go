package reason

// Counters count drops and other events. The zero value is ready to use.
type Counters struct{ n map[counter]uint64 }

type counter struct{ group, name string }

// Add counts n events, and returns how many of that name there have been.
func (c *Counters) Add(group, name string, n uint64) uint64 {
	if c.n == nil {
		c.n = make(map[counter]uint64)
	}
	k := counter{group, name}
	c.n[k] += n
	return c.n[k]
}

// Event counts one event.
func (c *Counters) Event(group, name string) { c.Add(group, name, 1) }

// Drop counts n dropped packets.
func (c *Counters) Drop(why Reason, n uint64) { c.Add("drop", string(why), n) }

// AddTo adds each counter to totals, under its full name.
func (c *Counters) AddTo(totals map[string]uint64) {
	for k, n := range c.n {
		totals[k.group+"."+k.name] += n
	}
}
