package table

import (
	"errors"
	"net/netip"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/nat"
)

// ReclaimedTogether is how many finished flows give up their ports when an address
// has none free. A lone free port would be slow to find and easy to guess.
const ReclaimedTogether = 32

// MapAt maps a socket to one given port, or returns nil.
func (t *Table) MapAt(h *site.Host, s nat.Socket, port uint16) *nat.Mapping {
	if fixed, ok := t.site.FixedPort(h, s); ok && fixed == port {
		return t.Ports.MapFixed(s, port)
	}
	return t.Ports.Claim(s, port, &h.Outbound.Owner)
}

// Remap gives a host's port the public one that it had before a restart, or
// returns nil if it can no longer have that.
func (t *Table) Remap(h *site.Host, proto nat.Proto, port uint16, public netip.AddrPort) *nat.Mapping {
	if !t.site.Regain(h, public) {
		return nil
	}
	return t.MapAt(h, h.Socket(proto, port, public.Addr()), public.Port())
}

// Map returns a socket's mapping, made if need be.
func (t *Table) Map(now time.Time, h *site.Host, s nat.Socket) (m *nat.Mapping, err error) {
	if port, ok := t.site.FixedPort(h, s); ok {
		if m = t.Ports.MapFixed(s, port); m != nil {
			return m, nil
		}
	}
	payer := &h.Outbound.Owner
	err = t.withRoom(now, payer, func() (err error) {
		m, err = t.Ports.Map(s, payer)
		if errors.Is(err, nat.ErrFull) && t.reclaimFinished(now) {
			m, err = t.Ports.Map(s, payer)
		}
		return err
	})
	return m, reason.ForLimit(err, reason.PortShare, reason.PortLimit)
}

// MapElsewhere is Map for a socket whose own port the kernel's NAT is using.
func (t *Table) MapElsewhere(now time.Time, h *site.Host, s nat.Socket) (*nat.Mapping, error) {
	const tries = 32
	_, fixed := t.site.FixedPort(h, s)
	for i := 0; i < tries && !fixed && t.Ports.BySocket(s) == nil; i++ {
		port := uint16(nat.FirstUnprivileged+t.rand.IntN(1<<16-nat.FirstUnprivileged))&^1 | s.Port&1
		if port != s.Port {
			if m := t.Ports.Claim(s, port, &h.Outbound.Owner); m != nil {
				return m, nil
			}
		}
	}
	return t.Map(now, h, s)
}

// MapPair maps a socket and the port after it. The second is nil if the config
// fixes the first.
func (t *Table) MapPair(now time.Time, h *site.Host, s nat.Socket) (first, second *nat.Mapping, err error) {
	if _, fixed := t.site.FixedPort(h, s); fixed {
		first, err = t.Map(now, h, s)
		return first, nil, err
	}
	err = t.withRoom(now, &h.Outbound.Owner, func() (err error) {
		first, second, err = t.Ports.MapPair(s, &h.Outbound.Owner)
		return err
	})
	return first, second, reason.ForLimit(err, reason.PortShare, reason.PortLimit)
}

// Protect keeps one flow, or with nil none, from being given up to make room. It
// is for the flow whose own message needs the room.
func (t *Table) Protect(f *Flow) { t.protected = f }

// reclaimFinished gives up the oldest finished flows, and reports whether there were any.
func (t *Table) reclaimFinished(now time.Time) bool {
	for i := range ReclaimedTogether {
		f := Of(t.flows.Spare(nil, nat.ErrFull))
		if f == nil || !f.Finished() || f == t.protected {
			return i > 0
		}
		t.reclaim(now, f)
	}
	return true
}

func (t *Table) reclaim(now time.Time, f *Flow) {
	t.End(now, f)
	t.counters.Event("flow", "reclaimed")
}

// withRoom calls try until it succeeds, giving up a spare flow each time that it
// meets a limit.
func (t *Table) withRoom(now time.Time, o *nat.Owner, try func() error) error {
	const attempts = 64
	err := try()
	for i := 0; err != nil && i < attempts; i++ {
		f := Of(t.flows.Spare(o, err))
		switch {
		case f == nil:
			return err
		case f == t.protected, !f.Finished() && t.Refresh(f) == nat.Established:
			t.flows.Rank(&f.Flow)
		default:
			t.reclaim(now, f)
			err = try()
		}
	}
	return err
}
