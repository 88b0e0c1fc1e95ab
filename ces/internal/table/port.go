package table

import (
	"net/netip"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/nat"
)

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

// Map returns a socket's mapping, made if need be, at a port that no other may share.
func (t *Table) Map(now time.Time, h *site.Host, s nat.Socket) (m *nat.Mapping, err error) {
	if port, ok := t.site.FixedPort(h, s); ok {
		m = t.Ports.MapFixed(s, port)
		if m != nil {
			return m, nil
		}
	}
	payer := &h.Outbound.Owner
	err = t.withRoom(now, payer, forPort(s.Proto), func() (err error) {
		m, err = t.Ports.Map(s, payer)
		return err
	})
	return m, reason.ForLimit(err, reason.PortShare, reason.PortLimit)
}

// MapFor is Map for a flow that may share its public port. answers is the tuple with which its answers
// will arrive, less the port that is yet to be chosen. had is as in [nat.Wish].
func (t *Table) MapFor(now time.Time, h *site.Host, s nat.Socket, answers nat.Tuple, had uint16) (m *nat.Mapping, err error) {
	if _, fixed := t.site.FixedPort(h, s); fixed {
		return t.Map(now, h, s)
	}
	payer := &h.Outbound.Owner
	wish := nat.Wish{To: answers.Src, Had: had, Suits: func(port uint16) bool {
		answers.Dst = netip.AddrPortFrom(answers.Dst.Addr(), port)
		f, _ := t.Peek(answers)
		return f == nil
	}}
	err = t.withRoom(now, payer, forPort(s.Proto), func() (err error) {
		m, err = t.Ports.MapFor(s, wish, payer)
		return err
	})
	return m, reason.ForLimit(err, reason.PortShare, reason.PortLimit)
}

// MapCalled returns the mapping at which a socket has been called, or nil.
func (t *Table) MapCalled(h *site.Host, s nat.Socket, port uint16) *nat.Mapping {
	m := t.Ports.ByPublic(s.Proto, netip.AddrPortFrom(s.Public, port))
	if m == nil || m.Target() != (nat.Target{Endpoint: h.Endpoint(), Port: s.Port}) {
		return t.MapAt(h, s, port)
	}
	m.Retain()
	return m
}

// MapElsewhere is Map for a socket whose own port the kernel's NAT is using.
func (t *Table) MapElsewhere(now time.Time, h *site.Host, s nat.Socket) (*nat.Mapping, error) {
	const tries = 32
	_, fixed := t.site.FixedPort(h, s)
	for i := 0; i < tries && !fixed && t.Ports.BySocket(s) == nil; i++ {
		port := uint16(nat.FirstUnprivileged+t.rand.IntN(1<<16-nat.FirstUnprivileged))&^1 | s.Port&1
		if port != s.Port && t.site.Half.Has(uint32(port/2)) {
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
	err = t.withRoom(now, &h.Outbound.Owner, forPort(s.Proto), func() (err error) {
		first, second, err = t.Ports.MapPair(s, &h.Outbound.Owner)
		return err
	})
	return first, second, reason.ForLimit(err, reason.PortShare, reason.PortLimit)
}
