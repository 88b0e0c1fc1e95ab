package nat

import (
	"iter"
	"maps"
	"net/netip"
	"time"
)

// A Binding gives an endpoint its proxy address, for the whole site.
//
// It is active while pinned, and for a hold time after its last use. It then
// lies idle, keeping its meaning, until the pool has no other address to give.
//
// A Binding may also stand alone, in no table. It then only tells a flow whom an address means.
type Binding struct {
	Proxy    netip.Addr
	Endpoint Endpoint

	// The table does not read these.
	Name   string    // of a peer's host
	Saved  time.Time // when it was last given to the store
	Serial uint64    // of the write that must finish before it is revealed

	table *Bindings
	owner *Owner // who made it active, if anyone did
	pins  int
	until time.Time
	node  node[Binding]
}

// Bindings is the pool of proxy addresses.
type Bindings struct {
	pool       netip.Prefix
	hold       time.Duration
	now        time.Time
	cursor     netip.Addr // the last address that was tried
	untried    int        // how many more there are, in a circle
	owned      int
	byProxy    map[netip.Addr]*Binding
	byEndpoint map[Endpoint]*Binding
	held, idle list[Binding] // the unpinned, least recently used first

	// See half.go.
	half    Half
	inHalf  int                 // how many bindings are in our half
	retired []netip.Addr        // oldest first
	resting map[netip.Addr]bool // the same
}

// NewBindings returns an empty pool. hold must cover the TTL of a DNS answer.
func NewBindings(pool netip.Prefix, hold time.Duration) *Bindings {
	return &Bindings{
		pool:       pool,
		hold:       hold,
		cursor:     pool.Addr(),
		untried:    1 << (32 - pool.Bits()),
		byProxy:    make(map[netip.Addr]*Binding),
		byEndpoint: make(map[Endpoint]*Binding),
		resting:    make(map[netip.Addr]bool),
	}
}

// StartAfter has unused addresses handed out from the one after a, round the pool, and
// not from its first. Call it before Bind. It ignores an address outside the pool.
func (t *Bindings) StartAfter(a netip.Addr) {
	if t.pool.Contains(a) {
		t.cursor = a
	}
}

// Len returns the number of bindings.
func (t *Bindings) Len() int { return len(t.byProxy) }

// Cap returns how many there can be: the pool's addresses, less its first and
// those that end in 0 or 255. A table that keeps to a half can make half as many.
func (t *Bindings) Cap() int {
	if t.half != Whole {
		return t.poolSize() / 2
	}
	return t.poolSize()
}

func (t *Bindings) poolSize() int {
	n := 1 << (32 - t.pool.Bits())
	if n < 256 && int(t.pool.Addr().As4()[3])+n < 256 {
		return n - 1
	}
	return n - max(2, n/128)
}

// All yields every binding, in no order.
func (t *Bindings) All() iter.Seq[*Binding] { return maps.Values(t.byProxy) }

// ByProxy returns the binding of a proxy address, or nil.
func (t *Bindings) ByProxy(a netip.Addr) *Binding { return t.byProxy[a] }

// ByEndpoint returns the binding of an endpoint, or nil.
func (t *Bindings) ByEndpoint(e Endpoint) *Binding { return t.byEndpoint[e] }

// Bind returns e's binding, made if need be, and counts it as used now.
func (t *Bindings) Bind(now time.Time, e Endpoint, o *Owner) (*Binding, error) {
	t.Tick(now)
	b := t.byEndpoint[e]
	if b == nil || b.owner == nil && b.pins == 0 {
		if err := o.room(bindingTable, o.Limit.Bindings, t.Cap(), t.owned); err != nil {
			return nil, err
		}
		if b == nil {
			proxy, ok := t.allocate()
			if !ok {
				return nil, ErrFull
			}
			b = t.insert(proxy, e)
		}
		b.owner = o
		o.count(bindingTable, +1)
		t.owned++
	}
	b.touch()
	return b, nil
}

// Restore brings back a stored binding, as used now, since a host may still
// have it cached. Call it oldest first: a later binding replaces one that it
// contradicts. It returns nil for an address outside the pool.
func (t *Bindings) Restore(now time.Time, proxy netip.Addr, e Endpoint) *Binding {
	if !t.pool.Contains(proxy) {
		return nil
	}
	t.now = now
	t.forget(t.byProxy[proxy])
	t.forget(t.byEndpoint[e])
	b := t.insert(proxy, e)
	b.touch()
	return b
}

// Tick lets bindings whose hold has ended go idle.
func (t *Bindings) Tick(now time.Time) {
	t.now = now
	for b := t.held.front(); b != nil && !now.Before(b.until); b = t.held.front() {
		if b.owner != nil {
			b.owner.count(bindingTable, -1)
			t.owned--
			b.owner = nil
		}
		if t.half.hasAddr(b.Proxy) {
			t.idle.push(&b.node, b)
		} else {
			b.node.leave() // only the other gateway may give it a new meaning
		}
	}
}

func (t *Bindings) allocate() (netip.Addr, bool) {
	for t.untried > 0 {
		t.untried--
		t.cursor = t.cursor.Next()
		if !t.pool.Contains(t.cursor) {
			t.cursor = t.pool.Addr()
			continue
		}
		// Some hosts take any address that ends in 0 or 255 for a broadcast.
		if last := t.cursor.As4()[3]; last != 0 && last != 255 && t.byProxy[t.cursor] == nil && t.half.hasAddr(t.cursor) && !t.resting[t.cursor] {
			return t.cursor, true
		}
	}
	if t.half != Whole {
		return t.allocateRetired()
	}
	oldest := t.idle.front()
	if oldest == nil {
		return netip.Addr{}, false
	}
	t.forget(oldest)
	return oldest.Proxy, true
}

func (t *Bindings) insert(proxy netip.Addr, e Endpoint) *Binding {
	b := &Binding{Proxy: proxy, Endpoint: e, table: t}
	t.byProxy[proxy], t.byEndpoint[e] = b, b
	if t.half.hasAddr(proxy) {
		t.inHalf++
	}
	return b
}

func (t *Bindings) forget(b *Binding) {
	if b != nil {
		b.node.leave()
		if t.half.hasAddr(b.Proxy) {
			t.inHalf--
		}
		delete(t.byProxy, b.Proxy)
		delete(t.byEndpoint, b.Endpoint)
	}
}

func (b *Binding) touch() {
	if b.pins == 0 && b.table != nil {
		b.until = b.table.now.Add(b.table.hold)
		b.table.held.push(&b.node, b)
	}
}

// Rebind gives the address to another endpoint, and reports whether it did. It does
// not if that one has an address already.
func (b *Binding) Rebind(e Endpoint) bool {
	t := b.table
	if t.byEndpoint[e] != nil {
		return false
	}
	delete(t.byEndpoint, b.Endpoint)
	b.Endpoint, t.byEndpoint[e] = e, b
	return true
}

// Pin keeps the binding active until the matching Unpin.
func (b *Binding) Pin() {
	b.pins++
	b.node.leave()
}

// Unpin undoes one Pin.
func (b *Binding) Unpin() {
	b.pins--
	b.touch()
}

// Pinned reports whether a flow or a lease is using the binding.
func (b *Binding) Pinned() bool { return b.pins > 0 }
