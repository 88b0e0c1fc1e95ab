package engine

import (
	"net/netip"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/nat"
)

// A packet from a realm is translated as it leaves, so that the operator's chains see its
// real source. If only the engine can find its destination, it comes here as it arrives
// too, and is sent on halfway. This file does that, and knows such packets again by their
// addresses alone, since the operator may have replaced their mark.

// key returns the tuple of the flow's end that a packet is from. For an ICMP error, that
// is the end that the quoted packet was for.
func (a *arrival) key() nat.Tuple {
	if a.IsError() {
		if quoted, err := a.Quoted(); err == nil {
			return nat.Tuple{Link: a.Link, Proto: quoted.Proto, Src: quoted.Dst, Dst: quoted.Src}
		}
	}
	return a.Tuple()
}

// restate gives a packet another key.
func (a *arrival) restate(key nat.Tuple) {
	if !a.IsError() {
		a.Rewrite(key.Src, key.Dst)
	} else if quoted, err := a.Quoted(); err == nil {
		quoted.Rewrite(key.Dst, key.Src)
		a.FillChecksum()
		a.Rewrite(a.Src, netip.AddrPortFrom(key.Dst.Addr(), 0))
	}
}

func mirror(t nat.Tuple, link nat.Link) nat.Tuple {
	return nat.Tuple{Link: link, Proto: t.Proto, Src: t.Dst, Dst: t.Src}
}

func (rt *Router) has(t nat.Tuple) bool {
	f, _ := rt.Table.Peek(t)
	return f != nil
}

// sendHalfway reports whether it has sent a packet on for the operator's chains to see,
// or for the machine to route again.
func (e *Engine) sendHalfway(a *arrival, f *table.Flow, from nat.Side) (sent bool, err error) {
	to := f.Ends[from.Other()].Tuple()
	if a.FromGateway || a.In.Kind != nat.Local || a.Stage == wire.Leaving && a.Out == to.Link {
		return false, nil
	}
	if a.Stage == wire.Leaving {
		if err := e.Router.reroute(e.now, a, f, from); err != nil {
			return false, err
		}
	}
	c := e.Table.Course(f, from)
	if !c.Late {
		return false, nil
	}
	if c.Readdressed {
		shown := a.key()
		shown.Dst = to.Src
		a.restate(shown)
	}
	e.out.next.Forward(a.Ticket, wire.Way{From: a.Link, To: to.Link, MTU: e.Site.MTU(to.Link), Steered: c.Steered, Halfway: true}, a.Bytes)
	return true, nil
}

// reroute is for a packet that the machine has routed to another link than its flow's.
// That is heeded only if the host's traffic to the Internet now belongs in a VPN or the like.
func (rt *Router) reroute(now time.Time, a *arrival, f *table.Flow, from nat.Side) error {
	out, to := rt.Site.Link(a.Out), rt.Site.LinkOf(f.Ends[from.Other()].Tuple())
	if from == nat.Callee || to == nil || to.Kind != nat.Public || out != nil && out.Kind != nat.Local {
		rt.Table.Steer(f, from)
		return nil
	}
	rt.Table.End(now, f)
	if rt.Site.Config.Coexist {
		return reason.NoFlow // the host's next try is the kernel's
	}
	return reason.UnlistedInterface
}

// sentAs returns how a routed packet from a realm arrived, if it has a flow. Two hosts may
// have one by name and one by address, and then only the mark tells which it is.
func (rt *Router) sentAs(shown nat.Tuple, routed nat.Link, halfway bool) (nat.Tuple, bool) {
	asShown := rt.has(shown)
	if asShown && (!halfway || rt.Site.IsProxy(shown.Dst.Addr())) {
		return shown, true
	}
	sent, ok := rt.Table.Behind(shown, routed)
	return sent, ok || asShown
}

// takeBack makes a leaving packet what it was when it arrived.
func (rt *Router) takeBack(a *arrival) {
	if a.In.Kind != nat.Local {
		return
	}
	shown := a.key()
	if sent, _ := rt.sentAs(shown, a.Out, a.Halfway); sent != shown {
		a.restate(sent)
	}
}

// receiverOf returns the flow for which a packet has been translated already, if any, and
// who sent it. Where realms overlap, the link that it was routed to is tried first.
func (rt *Router) receiverOf(now time.Time, a *arrival) (*table.Flow, nat.Side) {
	key := a.key()
	try := func(link nat.Link) (*table.Flow, nat.Side) {
		if f, to := rt.Table.Lookup(now, mirror(key, link)); f != nil && f.Ends[to.Other()].Tuple().Link == a.Link {
			return f, to.Other()
		}
		return nil, nat.Caller
	}
	if f, from := try(a.Out); f != nil {
		return f, from
	}
	for l := range rt.Site.Links() {
		if f, from := try(l.ID()); f != nil {
			return f, from
		}
	}
	return nil, nat.Caller
}

// seeOff reports whether a leaving packet was translated as it arrived, and so needs only
// to go by the right link.
func (e *Engine) seeOff(a *arrival) bool {
	if src := a.Src.Addr(); a.In.Kind == nat.Local && !e.Site.Config.ProxyPool.Contains(src) && e.Site.IsHostAddr(a.In, src) {
		return false
	}
	f, from := e.Router.receiverOf(e.now, a)
	if f == nil {
		return false
	}
	to := f.Ends[from.Other()].Tuple().Link
	if to != a.Out {
		e.Table.Steer(f, from)
	}
	e.out.next.Forward(a.Ticket, e.out.wayTo(to, a.Bytes), a.Bytes)
	return true
}

// placeAnswer makes the kernel's answer to a packet look as if the far end had sent it.
func (rt *Router) placeAnswer(a *arrival) {
	key, routed := a.key(), a.Link
	if rt.has(key) {
		return
	}
	place := func(far nat.Tuple) {
		a.Link, a.In = far.Link, rt.Site.Link(far.Link)
		a.restate(far)
	}
	for _, l := range rt.Site.Realms() { // it answers a packet that was halfway
		if sent, ok := rt.sentAs(mirror(key, l.ID()), routed, true); ok {
			f, from := rt.Table.Peek(sent)
			place(f.Ends[from.Other()].Tuple())
			return
		}
	}
	for l := range rt.Site.Links() {
		key.Link = l.ID()
		if routed == 0 && rt.has(key) {
			place(key)
			return
		}
	}
}
