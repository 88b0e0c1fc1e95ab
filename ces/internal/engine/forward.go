package engine

import (
	"errors"
	"time"

	"customeredge/alg"
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// A packet passes through these stages:
//
//  1. parse, and reassemble fragments (fragment.go)
//  2. find its flow, or open one: route it, admit it, translate it (open.go)
//  3. check TTL and MTU, while an error can still quote what the sender sent
//  4. let an ALG edit it, if one follows the flow (follow.go)
//  5. rewrite it and forward it
//
// A stage that returns nil has given the verdict or passed the packet on. One
// that returns alg.ErrPending has left the packet as it was, to be parked and
// tried again (park.go). Any other error is the Reason for a drop.
//
// The engine rewrites the caller's bytes in place, and copies what it keeps.

// A Packet is an IPv4 packet that awaits a verdict.
type Packet struct {
	Ticket Ticket
	Link   nat.Link
	Data   []byte

	Aggregate   bool // several TCP segments as one, which the kernel will cut up again
	NoChecksum  bool // the transport checksum was left for hardware to fill in
	FromGateway bool // the kernel's answer to a packet that we forwarded to Link
}

// arrival is a packet on its way through the stages.
type arrival struct {
	Packet
	packet.View
	link        *link
	reassembled bool
	joined      *packet.Joined[Ticket] // while its last fragment awaits a verdict
	deadline    time.Time              // if it has been parked
}

func (a *arrival) tuple() nat.Tuple {
	return nat.Tuple{Link: a.Link, Proto: a.Proto, Src: a.Src, Dst: a.Dst}
}

// Handle decides what becomes of a packet.
func (e *Engine) Handle(now time.Time, p Packet) {
	e.now = now
	a := &e.current
	*a = arrival{Packet: p, link: e.links[p.Link]}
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
	if a.link == nil {
		return false, unknownLink
	}
	if err == nil && a.IsFragment() {
		if ferr := e.join(a); !a.reassembled {
			return false, ferr
		}
		err = a.Parse(a.joined.Bytes)
	}
	switch {
	case errors.Is(err, packet.ErrSourceRoute):
		return false, sourceRouted
	case err != nil:
		return false, malformed
	case a.NoChecksum:
		a.FillChecksum()
	}
	a.link = e.linkOf(a.tuple())
	return true, e.turnIn(a)
}

func (e *Engine) decide(a *arrival) {
	e.tracer.see(a)
	err := e.translate(a)
	if errors.Is(err, alg.ErrPending) {
		first := a.deadline.IsZero()
		if err = e.park(a); err == nil && first {
			e.tracer.tell(admin.Wait, nat.Tuple{})
		}
	}
	switch {
	case err == nil:
	case e.isGatewaysOwn(a, err):
		e.keep(a)
	default:
		e.drop(a, err)
		e.refuse(a, err)
	}
}

// isGatewaysOwn reports whether a packet that NAT has no use for may be meant
// for the gateway. The kernel keeps whatever belongs to a socket, but it cannot
// tell that of ICMP or of a fragment.
func (e *Engine) isGatewaysOwn(a *arrival, err error) bool {
	if a.Proto != nat.ICMP && a.joined == nil || a.FromGateway || !e.isUplinkAddr(a.Dst.Addr()) ||
		!errors.Is(err, noFlow) && !errors.Is(err, noMapping) && !errors.Is(err, unsupported) {
		return false
	}
	switch src := a.Src.Addr(); a.link.kind {
	case nat.Local:
		return e.isHostAddr(a.link, src)
	case nat.Public:
		return e.isOutside(src) || a.IsError() && !e.isOurs(src) // a provider's routers may use our subnets
	}
	return false
}

func (e *Engine) drop(a *arrival, err error) {
	why := reasonOf(err)
	e.counts[why]++
	e.noteDrop(a, why)
	e.out.Drop(a.Ticket)
}

func (e *Engine) translate(a *arrival) error {
	if a.IsError() {
		return e.translateError(a)
	}
	if a.Proto != nat.TCP && a.Proto != nat.UDP && !a.IsEchoRequest() && !a.IsEchoReply() {
		return unsupported
	}
	f, from := e.flows.Lookup(a.tuple())
	if f != nil && a.IsSYN() && e.stateOf(f) == nat.Closed {
		// A host that has just reset a server's TIME-WAIT tries again, and must come
		// from the port that it cleared.
		if m := f.Ends[nat.Caller].Mapping; m != nil && from == nat.Caller {
			m.Retain()
			defer m.Release()
		}
		e.endFlow(f) // the same ports, but a new connection to admit
		f, from = nil, nat.Caller
	}
	if f == nil {
		if e.isForWeb(a) {
			return e.greet(a)
		}
		var err error
		if f, err = e.start(a); err != nil {
			return err
		}
		e.offload(f)
	}
	return e.forward(a, f, from)
}

// start opens the flow of a packet that has none.
func (e *Engine) start(a *arrival) (*nat.Flow, error) {
	if a.FromGateway {
		return nil, noFlow
	}
	if f, err := e.openTransit(a); f != nil || err != nil {
		return f, err
	}
	if a.IsEchoReply() || a.Proto == nat.TCP && !a.IsSYN() {
		return nil, noFlow
	}
	return e.open(a.tuple(), a.link, nil)
}

func (e *Engine) forward(a *arrival, f *nat.Flow, from nat.Side) error {
	to := f.Ends[from.Other()].Tuple()
	out := e.links[to.Link]
	if e.tunnel != nil && e.transitAt(to.Src) != nil {
		out = e.tunnel // see turnOut
	}
	follower := e.followers[f]
	switch {
	case a.TTL() <= 1:
		return ttlExceeded
	case len(a.Bytes) > out.MTU && a.DontFragment() && !a.Aggregate && follower == nil:
		return errTooBig(out.MTU)
	}
	if err := e.police(f, from, len(a.Bytes)); err != nil {
		return err
	}
	a.ClampMSS(min(a.link.MTU, out.MTU))
	if c := e.claims[f]; c != nil {
		e.watchHandshake(a, f, from, c)
	}
	if follower != nil {
		return follower.handle(a, from)
	}
	e.flows.Note(e.now, f, from, nat.Flags(a.Flags()))
	if s := e.splices[f]; s != nil && !s.join(a, from) {
		return nil
	}
	if a.reassembled {
		// Two hosts behind one address may have picked the same identifier.
		a.AllowFragments(e.fragmentID())
	}
	e.summarize(a, f, from)
	e.deliver(a, to)
	return nil
}

// deliver forwards a packet to the end whose own packets arrive as to.
func (e *Engine) deliver(a *arrival, to nat.Tuple) {
	a.Rewrite(to.Dst, to.Src)
	e.forwarded++
	e.out.Forward(a.Ticket, to.Link, a.Bytes)
}
