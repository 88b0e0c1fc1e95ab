package engine

import (
	"cmp"
	"errors"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/inet"
	"customeredge/nat"
)

// This file judges packets that the kernel may forward by itself, or deliver to the machine's own
// programs. None of them gets a flow.

// mayBeKernels reports whether a packet that the engine has no use for may be meant for the machine
// itself, or for the kernel's own NAT.
//
// Packets for the machine's sockets do not come here, except for ICMP and fragments, which the kernel
// cannot match to a socket. With coexist, any packet to our addresses may be the kernel's. If the
// kernel has no use for it either, it comes back as [wire.Delivering].
func (rt *Router) mayBeKernels(a *arrival, err error) bool {
	natHasNoUse := errors.Is(err, reason.NoFlow) || errors.Is(err, reason.NoMapping) || errors.Is(err, reason.Unsupported)
	switch dst := a.Dst.Addr(); {
	case a.Stage != wire.Arriving || a.FromGateway:
		return false
	case rt.Site.Config.Coexist && rt.Site.IsOurs(dst) && (natHasNoUse || errors.Is(err, reason.NoRule)):
	case !natHasNoUse || !rt.Site.IsUplinkAddr(dst) || a.Proto != nat.ICMP && a.joined == nil:
		return false
	}
	switch src := a.Src.Addr(); a.In.Kind {
	case nat.Local:
		return rt.Site.IsHostAddr(a.In, src)
	case nat.Public:
		return rt.Site.IsOutside(src) || a.IsError() && !rt.Site.IsOurs(src) // a provider's routers may use our subnets
	}
	return false
}

// judgePassing applies the rules to what a host opens, and the kernel may go on to carry.
func (e *Engine) judgePassing(a *arrival) error {
	if a.In.Kind != nat.Local {
		return reason.UnknownLink // it was a realm when the packet was queued
	}
	_, hasFlow := e.Router.sentAs(a.key(), a.Out, false)
	if translated, _ := e.Router.receiverOf(e.now, a); !hasFlow && translated == nil && !a.IsError() {
		if err := e.Router.mayPass(e.now, a); err != nil {
			return err
		}
	}
	e.keep(a)
	return nil
}

func (rt *Router) mayPass(now time.Time, a *arrival) (err error) {
	dst := a.Dst.Addr()
	r := &Route{Tuple: a.Tuple(), Caller: table.Party{Link: a.In}, routed: rt.Site.Link(a.Out)}
	// The kernel asks about such a packet for an uplink only if IPsec is to encrypt it.
	isEncrypted := r.routed != nil && r.routed.Kind == nat.Public && a.isTranslatable()
	if r.routed != nil && !isEncrypted && (r.routed != a.In || a.In.Realm.Isolated) {
		if err := rt.route(now, r); err != nil {
			return err
		}
		if r.Callee.Link.Kind == nat.Peer || r.Callee.Link == rt.Site.Anchor() {
			return reason.Unsupported // the tunnel carries only what we translate
		}
		return rt.Admit(now, r)
	}

	// No allow rule is needed there, but a deny rule holds wherever the host's packets go.
	if r.Caller.Host, err = rt.Site.Hosts.Identify(now, a.In, a.Src.Addr()); err != nil {
		return err
	}
	r.Callee.Endpoint, r.Callee.Port = nat.Endpoint{Kind: nat.Public, Addr: dst}, a.Dst.Port()
	r.unlisted = inet.IsPrivate(dst)
	if r.routed == a.In && rt.Site.IsHostAddr(a.In, dst) {
		r.Callee.Host = rt.hostAt(a.In, dst)
	}
	if rt.denies(r) {
		return reason.DenyRule
	}
	return nil
}

// judgeDelivery decides on a packet for the machine's own programs. It lets an isolated host through
// if the rules of the gateway's own host admit it. It drops any other packet, and routes that only to
// find the right reason.
func (e *Engine) judgeDelivery(a *arrival) (err error) {
	rt, dst := &e.Router, a.Dst.Addr()
	r := &Route{Tuple: a.Tuple(), Caller: table.Party{Link: a.In}}
	isLent := e.Site.IsOurs(dst) && !e.Site.IsUplinkAddr(dst)
	if self := e.Site.Self(); self != nil && a.In.Kind == nat.Local && a.In.Realm.Isolated && !isLent {
		if r.Caller.Host, err = e.Site.Hosts.Identify(e.now, a.In, a.Src.Addr()); err != nil {
			return err
		}
		r.Callee.Host, r.Callee.Port = self, a.Dst.Port()
		if !rt.denies(r) && rt.allows(r, self.Allow) {
			e.keep(a)
			return nil
		}
		r.Callee = table.Party{}
	}
	switch {
	case !e.Site.IsOurs(dst):
		return reason.NoRule
	case !a.isTranslatable() && !a.IsError():
		return reason.Unsupported
	case !a.mayOpen():
		return reason.NoFlow
	}
	if err := rt.route(e.now, r); err != nil {
		return err
	}
	return cmp.Or(rt.Admit(e.now, r), error(reason.NoFlow))
}
