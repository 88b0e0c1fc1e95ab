package engine

import (
	"slices"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/state"
	"customeredge/nat"
)

// resaveAfter bounds how stale a binding's stored time of use can be. It only
// orders reuse after a restart, and routers have flash to spare no writes for.
const resaveAfter = time.Hour

func (e *Engine) loadBindings(stored []state.Binding) {
	byUse := func(a, b state.Binding) int { return a.Used.Compare(b.Used) }
	for _, s := range slices.SortedStableFunc(slices.Values(stored), byUse) {
		if b := e.bindings.Restore(e.now, s.Proxy, s.Endpoint); b != nil {
			b.Name, b.Saved = s.Name, s.Used
		} else {
			e.out.Store(state.ForgetBinding(s.Proxy))
		}
	}
}

// bind returns an endpoint's binding once that is on disk, so that no host
// ever learns a proxy address that a crash could give to someone else. name is
// that of a peer's host, if known.
func (e *Engine) bind(ep nat.Endpoint, name string, payer *nat.Owner) (*nat.Binding, error) {
	if e.storeErr != nil && e.bindings.ByEndpoint(ep) == nil {
		return nil, notStored
	}
	b, err := e.bindings.Bind(e.now, ep, payer)
	if err != nil {
		return nil, limitReason(err, bindingShare, bindingLimit)
	}
	fresh, renamed := b.Saved.IsZero(), name != "" && name != b.Name
	if renamed {
		b.Name = name
	}
	if fresh || renamed || e.now.Sub(b.Saved) > resaveAfter {
		b.Saved = e.now
		serial := e.out.Store(state.Binding{Proxy: b.Proxy, Endpoint: ep, Name: b.Name, Used: e.now})
		if fresh {
			b.Serial = serial
		}
	}
	return b, e.onDisk(b.Serial)
}

// onDisk returns nil if a write has finished, and otherwise why not.
func (e *Engine) onDisk(serial uint64) error {
	switch {
	case serial <= e.stored:
		return nil
	case e.storeErr != nil:
		return notStored
	}
	return alg.ErrPending
}

// Stored reports that the writes up to serial are on disk, or why they are not.
func (e *Engine) Stored(now time.Time, serial uint64, err error) {
	e.now, e.storeErr = now, err
	if err == nil {
		e.stored = serial
	}
	e.wake()
}
