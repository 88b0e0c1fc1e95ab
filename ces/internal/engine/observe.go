package engine

import (
	"net/netip"

	"customeredge/alg"
	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// An Observer hears what the engine decides. No decision depends on it. It must not
// block, change anything or keep the bytes.
type Observer interface {
	algs.Observer

	// Saw says which packet is being decided, before any rewriting. One of the next five methods then
	// gives its fate, and any later Absorbed means nothing. A packet that is sent halfway has no fate
	// until it is seen again.
	Saw(*wire.Arrival)
	Forwarded(to nat.Link, packet []byte)
	Kept()
	Absorbed()
	Parked()
	// Dropped may also be for a packet that could not be parsed, and so was not seen.
	Dropped(*wire.Arrival, reason.Reason)

	// Abandoned reports datagrams whose fragments were given up.
	Abandoned(nat.Link, reason.Reason)
	// RefusedLookup says why a host was given no address for a name.
	RefusedLookup(link nat.Link, asker netip.Addr, name string, why reason.Reason)
}

// Observe replaces the engine's observer.
func (e *Engine) Observe(o Observer) { e.observer, e.out.observer, e.ALGs.Observer = o, o, o }

type unobserved struct{}

func (unobserved) Edited(string, *table.Flow, nat.Side, []byte, []alg.Edit)  {}
func (unobserved) Refused(string, *table.Flow, nat.Side, reason.Reason)      {}
func (unobserved) Crashed(string, *table.Flow, *algs.Crash)                  {}
func (unobserved) Saw(*wire.Arrival)                                         {}
func (unobserved) Forwarded(nat.Link, []byte)                                {}
func (unobserved) Kept()                                                     {}
func (unobserved) Absorbed()                                                 {}
func (unobserved) Parked()                                                   {}
func (unobserved) Dropped(*wire.Arrival, reason.Reason)                      {}
func (unobserved) Abandoned(nat.Link, reason.Reason)                         {}
func (unobserved) RefusedLookup(nat.Link, netip.Addr, string, reason.Reason) {}

// An outlet is what every packet leaves the engine by, whichever part decided on it.
type outlet struct {
	next      wire.Kernel
	site      *site.Site
	peers     *peering.Peers
	observer  Observer
	forwarded uint64
	aggregate bool // the packet being decided is several TCP segments, which the kernel will cut up
}

// Forwarded returns how many packets the engine has forwarded.
func (e *Engine) Forwarded() uint64 { return e.out.forwarded }

func (o *outlet) Forward(t wire.Ticket, to nat.Link, b []byte) {
	o.forwarded++
	o.observer.Forwarded(to, b)
	o.next.Forward(t, o.wayTo(o.peers.TurnOut(to, b), b), b)
}

func (o *outlet) wayTo(to nat.Link, b []byte) wire.Way {
	l := o.site.Link(to)
	if l == nil {
		return wire.Way{To: to, MTU: packet.MaxLen, Steered: true}
	}
	w := wire.Way{To: to, MTU: l.MTU, Steered: l.Kind != nat.Local || o.site.Steers(l)}
	if l.Kind == nat.Peer {
		w.MTU = o.site.MTUTo(to, packet.Destination(b))
		w.Cut = w.MTU < l.MTU && len(b) > w.MTU && !o.aggregate && packet.MayFragment(b)
	}
	return w
}

func (o *outlet) Keep(t wire.Ticket, b []byte) {
	o.observer.Kept()
	o.next.Keep(t, b)
}

func (o *outlet) Drop(t wire.Ticket) {
	o.observer.Absorbed()
	o.next.Drop(t)
}

// release drops a fragment whose data has been taken. The observer has seen it already.
func (o *outlet) release(t wire.Ticket) { o.next.Drop(t) }

func (o *outlet) Inject(to nat.Link, b []byte) { o.next.Inject(o.peers.TurnOut(to, b), b) }
