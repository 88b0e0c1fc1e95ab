package engine

import (
	"errors"
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A packet passes through these stages:
//
//  1. parse, and reassemble fragments (fragment.go)
//  2. find its flow, or open one: route it, admit it, translate it (open.go)
//  3. check TTL and MTU, while an error can still quote what the sender sent
//  4. show it to the flow's attachments, such as an ALG that edits it
//  5. rewrite it and forward it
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
	case err != nil:
		e.drop(a, err)
	case whole:
		e.decide(a)
	}
	e.releaseLast(a)
}

func (e *Engine) parse(a *arrival) (whole bool, err error) {
	err = a.Parse(a.Data)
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
	return true, e.Peers.TurnIn(&a.Arrival)
}

// decide reports whether it has parked the packet.
func (e *Engine) decide(a *arrival) (waits bool) {
	e.observer.Saw(&a.Arrival)
	err := e.translate(a)
	if err == nil {
		return false
	}
	if wait, pending := reason.WaitIn(err); pending {
		err = e.park(a, wait)
	}
	switch {
	case err == nil:
		return true
	case e.isGatewaysOwn(a, err):
		e.keep(a)
	default:
		e.drop(a, err)
		e.refuse(a, err)
	}
	return false
}

// isGatewaysOwn reports whether a packet that NAT has no use for may be meant
// for the gateway. The kernel keeps whatever belongs to a socket, but it cannot
// tell that of ICMP or of a fragment.
func (e *Engine) isGatewaysOwn(a *arrival, err error) bool {
	kernelCannotTell := a.Proto == nat.ICMP || a.joined != nil
	natHasNoUse := errors.Is(err, reason.NoFlow) || errors.Is(err, reason.NoMapping) || errors.Is(err, reason.Unsupported)
	if !kernelCannotTell || !natHasNoUse || a.FromGateway || !e.Site.IsUplinkAddr(a.Dst.Addr()) {
		return false
	}
	switch src := a.Src.Addr(); a.In.Kind {
	case nat.Local:
		return e.Site.IsHostAddr(a.In, src)
	case nat.Public:
		return e.Site.IsOutside(src) || a.IsError() && !e.Site.IsOurs(src) // a provider's routers may use our subnets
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
	if a.IsError() {
		return e.translateError(a)
	}
	if a.Proto != nat.TCP && a.Proto != nat.UDP && !a.IsEchoRequest() && !a.IsEchoReply() {
		return reason.Unsupported
	}
	f, from := e.Table.Lookup(e.now, a.Tuple())
	if f != nil && !(a.IsSYN() && e.Table.IsClosed(f)) {
		return e.forward(a, f, from)
	}
	if f != nil { // the same ports, but a new connection to admit
		// A host that has just reset a server's TIME-WAIT tries again, and must come
		// from the port that it cleared.
		if m := f.Ends[nat.Caller].Mapping; m != nil && from == nat.Caller {
			m.Retain()
			defer m.Release()
		}
		e.Table.End(e.now, f)
	}
	if e.Web.Wants(&a.Arrival) {
		return e.Web.Greet(e.now, &a.Arrival)
	}
	f, err := e.start(a)
	if err != nil {
		return err
	}
	e.Table.Offload(f)
	return e.forward(a, f, nat.Caller)
}

// start opens the flow of a packet that has none.
func (e *Engine) start(a *arrival) (*table.Flow, error) {
	if a.FromGateway {
		return nil, reason.NoFlow
	}
	if f, err := e.Peers.OpenTransit(e.now, &a.Arrival); f != nil || err != nil {
		return f, err
	}
	if a.IsEchoReply() || a.Proto == nat.TCP && !a.IsSYN() {
		return nil, reason.NoFlow
	}
	return e.Router.open(e.now, &Route{Tuple: a.Tuple(), Caller: table.Party{Link: a.In}})
}

func (e *Engine) forward(a *arrival, f *table.Flow, from nat.Side) error {
	to := f.Ends[from.Other()].Tuple()
	mtu := e.mtuToward(to)
	switch {
	case a.TTL() <= 1:
		return reason.TTLExceeded
	case len(a.Bytes) > mtu && a.DontFragment() && !a.Aggregate && algs.Following(f) == "":
		return reason.OverMTU(mtu)
	}
	a.flow = f
	if ahead := e.parking.ahead(a); ahead != nil {
		return ahead.wait // do not overtake
	}
	a.ClampMSS(min(a.In.MTU, mtu))
	if taken, err := f.Show(e.now, &a.Arrival, from); taken || err != nil {
		return err
	}
	e.Table.Note(e.now, f, from, nat.Flags(a.Flags()))
	if a.reassembled {
		// Two hosts behind one address may have picked the same identifier.
		e.sender.AllowFragments(&a.View)
	}
	e.sender.Deliver(&a.Arrival, to)
	return nil
}

// mtuToward returns the MTU on the way to the end whose own packets arrive as to.
func (e *Engine) mtuToward(to nat.Tuple) int {
	if tunnel := e.Site.Tunnel(); tunnel != nil && e.Site.IsTransit(to.Src) {
		return tunnel.MTU // the packet will be turned into the tunnel
	}
	return e.Site.MTU(to.Link)
}
