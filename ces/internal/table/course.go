package table

import (
	"iter"
	"net/netip"

	"customeredge/ces/internal/site"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// The operator's firewall chains see a packet from a realm with its real source. If it is for another
// host of ours, they also see that host's real address, and not the proxy address in the flow's tuple.
// Such a packet is "readdressed". The table has no index by those addresses, so [Table.Behind] works
// back from them to the tuple.

// Course says how the packets from one end of a flow pass through the kernel.
func (t *Table) Course(f *Flow, from nat.Side) (c packet.Course) {
	sent, answer := f.Ends[from].Tuple(), f.Ends[from.Other()].Tuple()
	in, out := t.site.LinkOf(sent), t.site.LinkOf(answer)
	if in == nil || out == nil || in.ID() == site.SelfLink || out.ID() == site.SelfLink || t.site.IsTransit(answer.Src) {
		return packet.Course{Steered: true}
	}
	c.Late = in.Kind == nat.Local
	switch out.Kind {
	case nat.Local:
		if c.Late && answer.Src != sent.Dst {
			// Neighbours pass no firewall anyway, and we leave theirs to the kernel.
			areNeighbours := in == out && !in.Realm.Isolated
			c.Late = !areNeighbours && t.canBeFound(f.Ends[nat.Caller].Mapping) && t.canBeFound(f.Ends[nat.Callee].Mapping)
			c.Readdressed = c.Late
		}
		c.Steered = t.site.Steers(out)
	case nat.Public:
		c.Steered = !c.Late || out == t.site.Anchor()
	default:
		c.Steered = !c.Late
	}
	c.Steered = c.Steered || f.steered[from]
	return c
}

// Steer notes that the machine would route the packets from one end of a flow elsewhere.
func (t *Table) Steer(f *Flow, from nat.Side) {
	if !f.steered[from] {
		f.steered[from] = true
		t.OffloadAgain(f)
	}
}

// canBeFound reports whether aliases yields the public address of a mapping, so that Behind can find
// its flow. It is true of nil.
func (t *Table) canBeFound(m *nat.Mapping) bool {
	if m == nil {
		return true
	}
	a, to := m.Public().Addr(), m.Target()
	isSockets := t.Ports.BySocket(nat.Socket{Host: to.Endpoint.ID, Proto: m.Proto(), Port: to.Port, Public: a}) == m
	return isSockets && (!t.site.InPool(a) || t.site.IsUplinkAddr(a))
}

// Behind returns the tuple with which a readdressed packet arrived, given the one that the chains see.
// Where realms overlap, the one that it was routed to is tried first.
func (t *Table) Behind(shown nat.Tuple, routed nat.Link) (sent nat.Tuple, ok bool) {
	if l := t.site.Link(routed); l != nil && l.Kind == nat.Local {
		sent, ok = t.behindIn(l, shown)
	}
	for _, l := range t.site.Realms() {
		if !ok && l.ID() != routed {
			sent, ok = t.behindIn(l, shown)
		}
	}
	return sent, ok
}

func (t *Table) behindIn(l *site.Link, shown nat.Tuple) (nat.Tuple, bool) {
	h := t.site.Hosts.At(l.Realm.Name, shown.Dst.Addr())
	if h == nil {
		return shown, false
	}
	sent := shown
	for sent.Dst = range t.aliases(h, shown.Proto, shown.Dst.Port()) {
		if f, from := t.Peek(sent); f != nil && f.Ends[from.Other()].Host == h.ID {
			return sent, true
		}
	}
	return shown, false
}

// aliases yields the addresses at which our other hosts may be calling one port of a host.
func (t *Table) aliases(h *site.Host, proto nat.Proto, port uint16) iter.Seq[netip.AddrPort] {
	return func(yield func(netip.AddrPort) bool) {
		try := func(public netip.Addr) bool {
			m := t.Ports.BySocket(h.Socket(proto, port, public))
			return m == nil || yield(m.Public())
		}
		if b := t.Bindings.ByEndpoint(h.Endpoint()); b != nil && !yield(netip.AddrPortFrom(b.Proxy, port)) {
			return
		}
		for _, public := range [...]netip.Addr{h.PublicAddress, t.site.OwnTransit().Public} {
			if public.IsValid() && !try(public) {
				return
			}
		}
		for _, l := range t.site.Uplinks() {
			for _, p := range l.Addrs {
				if !try(p.Addr()) {
					return
				}
			}
		}
	}
}
