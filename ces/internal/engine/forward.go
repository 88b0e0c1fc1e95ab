package engine

import (
	"errors"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A packet passes through these stages:
//
//  1. parse, reassemble fragments (fragment.go), and undo what it has had so far (halfway.go)
//  2. find its flow, or open one: route it, admit it, translate it (open.go)
//  3. check TTL and MTU, while an error can still quote what the sender sent
//  4. if it has yet to pass the operator's chains, send it halfway, to start again
//  5. show it to the flow's attachments, such as an ALG that edits it
//  6. rewrite it and forward it
//
// What the kernel carries is only judged (kernel.go).
//
// A stage that returns nil has given the verdict or passed the packet on. One that
// returns a [reason.Wait] has left the packet as it was, to be parked and tried
// again (park.go). Any other error is the reason for a drop.
//
// The engine rewrites the caller's bytes in place, and copies what it keeps.

// arrival is a packet on its way through the stages.
type arrival struct {
	wire.Arrival
	reassembled bool
	joined      *packet.Joined[wire.Ticket] // while its last fragment awaits a verdict
	flow        *table.Flow                 // once that is known
	parked      *parked                     // if this is not its first try
}

// Handle decides what becomes of a packet.
func (e *Engine) Handle(now time.Time, p wire.Packet) {
	e.now = now
	a := &e.current
	*a = arrival{Arrival: wire.Arrival{Packet: p, In: e.Site.Link(p.Link)}}
	whole, err := e.parse(a)
	switch {
	case err != nil && p.Unmarked: // it has no flow
		e.out.next.Keep(p.Ticket, p.Data)
	case err != nil:
		e.drop(a, err)
	case whole:
		e.decide(a)
	}
	e.releaseLast(a)
}

func (e *Engine) parse(a *arrival) (whole bool, err error) {
	err = a.Parse(a.Data)
	if err == nil && a.FromGateway && !a.IsFragment() {
		e.Router.placeAnswer(a)
	}
	if a.In == nil {
		return false, reason.UnknownLink
	}
	if err == nil && a.IsFragment() {
		if err := e.join(a); !a.reassembled {
			return false, err
		}
		err = a.Parse(a.joined.Bytes)
	}
	switch {
	case errors.Is(err, packet.ErrSourceRoute):
		return false, reason.SourceRouted
	case err != nil:
		return false, reason.Malformed
	case a.NoChecksum:
		a.FillChecksum()
	}
	a.In = e.Site.LinkOf(a.Tuple())
	if a.Stage == wire.Passing && !e.Site.Config.Coexist {
		a.Stage = wire.Leaving // without coexist, the kernel carries nothing by itself
	}
	switch a.Stage {
	case wire.Arriving:
		err = e.Peers.TurnIn(&a.Arrival)
	case wire.Leaving:
		// The interface may be the flow's own uplink, made anew. Drop the packet before that ends the flow.
		if a.OutIsNew && e.Site.Link(a.Out) == nil {
			return false, reason.UnknownLink
		}
		e.Router.takeBack(a)
	}
	return true, err
}

// decide reports whether it has parked the packet.
func (e *Engine) decide(a *arrival) (waits bool) {
	e.observer.Saw(&a.Arrival)
	e.out.aggregate = a.Aggregate
	err := e.translate(a)
	e.out.aggregate = false
	if err == nil {
		return false
	}
	if wait, pending := reason.WaitIn(err); pending {
		err = e.park(a, wait)
	}
	switch {
	case err == nil:
		return true
	case e.Router.mayBeKernels(a, err):
		e.keep(a)
	default:
		e.drop(a, err)
		e.refuse(a, err)
	}
	return false
}

func (e *Engine) drop(a *arrival, err error) {
	why := reason.Of(err)
	e.Counters.Drop(why, 1)
	e.observer.Dropped(&a.Arrival, why)
	e.out.Drop(a.Ticket)
}

func (e *Engine) translate(a *arrival) error {
	switch {
	case a.Stage == wire.Passing:
		return e.judgePassing(a)
	case a.Stage == wire.Delivering:
		return e.judgeDelivery(a)
	case a.Stage == wire.Leaving && e.seeOff(a):
		return nil
	case a.Stage == wire.Leaving && a.In.Kind != nat.Local:
		return reason.NoFlow
	case a.IsError():
		return e.translateError(a)
	case !a.isTranslatable():
		return reason.Unsupported
	}
	f, from := e.Table.Lookup(e.now, a.Tuple())
	if f != nil && (!a.IsSYN() || !e.Table.IsClosed(f)) {
		return e.forward(a, f, from)
	}
	var r Route
	if f != nil { // the same ports, but a new connection to admit
		if m := f.Ends[nat.Caller].Mapping; m != nil {
			m.Retain()
			defer m.Release()
			e.Router.recall(&r, f, from)
		}
		e.Table.End(e.now, f)
	}
	if e.Web.Wants(&a.Arrival) {
		return e.Web.Greet(e.now, &a.Arrival)
	}
	if f, from := e.Router.takeUp(e.now, a); f != nil {
		return e.forward(a, f, from)
	}
	f, err := e.start(a, &r)
	if err != nil {
		return err
	}
	e.Table.Offload(f)
	return e.forward(a, f, nat.Caller)
}

// start opens the flow of a packet that has none.
func (e *Engine) start(a *arrival, r *Route) (*table.Flow, error) {
	if a.FromGateway || a.Halfway {
		return nil, reason.NoFlow
	}
	routed := e.Site.Link(a.Out)
	if a.Stage == wire.Leaving && routed == nil {
		return nil, reason.UnlistedInterface
	}
	if f, err := e.Peers.OpenTransit(e.now, &a.Arrival); f != nil || err != nil {
		return f, err
	}
	if !a.mayOpen() {
		return nil, reason.NoFlow
	}
	r.Tuple, r.Caller.Link, r.routed, r.clashes = a.Tuple(), a.In, routed, a.Clashes
	return e.Router.open(e.now, r)
}

func (a *arrival) isTranslatable() bool {
	return a.Proto == nat.TCP || a.Proto == nat.UDP || a.IsEchoRequest() || a.IsEchoReply()
}

func (a *arrival) mayOpen() bool { return a.Proto == nat.UDP || a.IsSYN() || a.IsEchoRequest() }

func (e *Engine) forward(a *arrival, f *table.Flow, from nat.Side) error {
	to := f.Ends[from.Other()].Tuple()
	mtu := e.mtuToward(to)
	tooBig := len(a.Bytes) > mtu && a.DontFragment() && !a.Aggregate
	switch {
	case a.isSpent():
		return reason.TTLExceeded
	case tooBig:
		if err := e.squeeze(a, f, to, mtu); err != nil {
			return err
		}
	}
	if sent, err := e.sendHalfway(a, f, from); sent || err != nil {
		return err
	}
	a.flow = f
	if ahead := e.parking.ahead(a); ahead != nil {
		return ahead.wait // do not overtake
	}
	a.ClampMSS(min(e.Site.MTUToward(f.Ends[from].Tuple()), a.In.MTU, mtu))
	if taken, err := f.Show(e.now, &a.Arrival, from); taken || err != nil {
		return err
	}
	e.Table.Note(e.now, f, from, nat.Flags(a.Flags()))
	e.Table.Count(f, from, uint64(len(a.Bytes)))
	e.carrier.notice(f)
	// It came in fragments, which we or the kernel have joined.
	if a.reassembled || a.In.Kind == nat.Local && len(a.Bytes) > a.In.MTU && !a.Aggregate {
		// Two hosts behind one address may have picked the same identifier.
		e.sender.AllowFragments(&a.View)
	}
	e.sender.Deliver(&a.Arrival, to)
	return nil
}

// isSpent reports whether a packet's TTL does not allow another hop. The kernel has already taken our
// hop from a packet that it has routed.
func (a *arrival) isSpent() bool {
	return a.TTL() <= 1 && a.Stage == wire.Arriving && a.Link != site.SelfLink
}

// mtuToward returns the MTU on the way to the end whose own packets arrive as to.
func (e *Engine) mtuToward(to nat.Tuple) int {
	if t := e.Site.TransitAt(to.Src); t != nil && e.Site.Tunnel() != nil {
		return e.Site.PeerMTU(t.Zone) // the packet will be turned into the tunnel
	}
	return e.Site.MTUToward(to)
}
