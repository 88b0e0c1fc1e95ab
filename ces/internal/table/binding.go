package table

import (
	"slices"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/state"
	"customeredge/nat"
)

const (
	// bindingHold is how long after its last use a binding cannot be reused.
	// It outlasts the TTL of its DNS answer.
	bindingHold = time.Minute

	// resaveAfter bounds how stale a binding's stored time of use can be. That time only orders reuse
	// after a restart, which is not worth wearing out a router's flash.
	resaveAfter = time.Hour
)

func (t *Table) loadBindings(now time.Time, stored []state.Binding) {
	byUse := func(a, b state.Binding) int { return a.Used.Compare(b.Used) }
	for _, s := range slices.SortedStableFunc(slices.Values(stored), byUse) {
		if b := t.Bindings.Restore(now, s.Proxy, s.Endpoint); b != nil {
			b.Name, b.Saved = s.Name, s.Used
			t.names.note(b)
		} else {
			t.ledger.Store(state.ForgetBinding(s.Proxy))
		}
	}
}

// Bind returns an endpoint's binding once that is on disk, so that no host ever
// learns a proxy address that a crash could give to someone else. name is that of
// a peer's host, if known.
func (t *Table) Bind(now time.Time, ep nat.Endpoint, name string, payer *nat.Owner) (*nat.Binding, error) {
	if t.Bindings.ByEndpoint(ep) == nil {
		if err := t.prepareToBind(ep, name); err != nil {
			return nil, err
		}
	}
	bound := t.Bindings.Len()
	b, err := t.Bindings.Bind(now, ep, payer)
	if err != nil {
		return nil, reason.ForLimit(err, reason.BindingShare, reason.BindingLimit)
	}
	if t.Bindings.Len() > bound {
		t.ledger.Store(state.PoolCursor(b.Proxy))
	}
	fresh, renamed := b.Saved.IsZero(), renames(name, b.Name)
	if renamed {
		b.Name = name
	}
	if fresh || renamed {
		t.names.note(b)
	}
	if fresh || renamed || now.Sub(b.Saved) > resaveAfter {
		b.Saved = now
		serial := t.ledger.Store(state.Binding{Proxy: b.Proxy, Endpoint: ep, Name: b.Name, Used: now})
		if fresh {
			b.Serial = serial
		}
	}
	return b, t.ledger.Await(b.Serial)
}

// prepareToBind is for an endpoint that has no binding. It may take over that of its name.
func (t *Table) prepareToBind(ep nat.Endpoint, name string) error {
	if t.ledger.Failing() {
		return reason.NotStored
	}
	if name != "" {
		t.identify(ep, name)
	}
	if t.site.Half != nat.Whole && t.Bindings.ByEndpoint(ep) == nil {
		t.retireBindings()
	}
	return nil
}

// retireBindings frees two idle addresses for each new binding, until enough are unused.
// See [nat.Bindings.Retire].
func (t *Table) retireBindings() {
	for range 2 {
		if proxy, ok := t.Bindings.Retire(); ok {
			t.ledger.Store(state.ForgetBinding(proxy))
		}
	}
}

// IsPinned implements site.Bindings.
func (t *Table) IsPinned(ep nat.Endpoint) bool {
	b := t.Bindings.ByEndpoint(ep)
	return b != nil && b.Pinned()
}

// NameOf returns what an operator calls an endpoint.
func (t *Table) NameOf(ep nat.Endpoint) string {
	if ep.Addr.IsValid() {
		return ep.Addr.String()
	}
	if h := t.site.Hosts.Of(ep); h != nil {
		return h.Name + "." + t.site.Config.Zone
	}
	if h := t.Far.Of(ep); h != nil {
		return h.Name()
	}
	if b := t.Bindings.ByEndpoint(ep); b != nil && b.Name != "" {
		return b.Name + "." + ZoneOf(b)
	}
	return t.site.ReservedName(ep)
}
