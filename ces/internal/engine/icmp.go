package engine

import (
	"errors"
	"net/netip"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// translateError carries an ICMP error back to the sender of the packet that it
// quotes. It neither refreshes nor ends that packet's flow (RFC 5508, REQ-6).
func (e *Engine) translateError(a *arrival) error {
	quoted, err := a.Quoted()
	if err != nil {
		return reason.Malformed
	}
	f, from := e.Table.Lookup(e.now, nat.Tuple{Link: a.Link, Proto: quoted.Proto, Src: quoted.Dst, Dst: quoted.Src})
	isPublic := a.In.Kind == nat.Public
	switch {
	case f == nil, a.Dst.Addr() != quoted.Src.Addr(), quoted.Proto == nat.ICMP && !quoted.IsEchoRequest() && !quoted.IsEchoReply():
		return reason.NoFlow
	case !isPublic && !a.FromGateway && a.Src.Addr() != quoted.Dst.Addr() && !e.Router.mayRouteTo(a, quoted.Dst.Addr()):
		return reason.SpoofedSource
	case a.isSpent():
		return reason.TTLExceeded
	}
	if sent, err := e.sendHalfway(a, f, from); sent || err != nil {
		return err
	}

	if a.IsUnreachable() {
		e.ALGs.Unreachable(e.now, f, from, a.Src.Addr())
	}
	to := f.Ends[from.Other()].Tuple()
	src := to.Dst.Addr() // as if from the party itself
	switch {
	case isPublic && e.Site.IsOutside(a.Src.Addr()), !isPublic && !a.FromGateway && src == quoted.Dst.Addr():
		src = a.Src.Addr()
	case isPublic || a.FromGateway:
		src = e.errorSource(e.Site.Link(to.Link), to)
	}
	quoted.Rewrite(to.Src, to.Dst)
	if q, ok := table.Attached[table.Quoter](f); ok {
		q.Quote(new(quoted), from)
	}
	a.FillChecksum()
	to.Src, to.Dst = netip.AddrPortFrom(to.Src.Addr(), 0), netip.AddrPortFrom(src, 0)
	e.sender.Deliver(&a.Arrival, to)
	return nil
}

// mayRouteTo reports whether the sender of a packet from a realm can be a router on the
// way to a host there.
func (rt *Router) mayRouteTo(a *arrival, host netip.Addr) bool {
	return a.In.ID() == site.SelfLink || a.In.IsRouted(host) && rt.Site.IsHostAddr(a.In, a.Src.Addr())
}

// errorSource returns the address from which the gateway reports a problem with what
// arrived on l. Outside our realms and transit it has none but the one that was called.
func (e *Engine) errorSource(l *site.Link, sent nat.Tuple) netip.Addr {
	if p, ok := l.Subnet(sent.Src.Addr()); ok && l.Kind == nat.Local {
		return p.Addr()
	}
	if l.IsRouted(sent.Src.Addr()) && len(l.Addrs) > 0 {
		return l.Addrs[0].Addr()
	}
	if t := e.Peers.TransitFrom(sent); t != nil {
		return t.Public
	}
	return sent.Dst.Addr()
}

// refuse tells the sender of a dropped packet why, so that it need not wait for a timeout.
func (e *Engine) refuse(a *arrival, err error) {
	if a.FromGateway || a.IsError() || a.Flags()&packet.RST != 0 {
		return
	}
	if to := a.Dst.Addr(); a.Stage == wire.Delivering && !a.In.Has(to) && !e.Site.IsOurs(to) {
		return // it may be a broadcast
	}
	why := reason.Of(err)
	problem, ok := problemFor(err)
	reset := a.Proto == nat.TCP && (problem == packet.Prohibited || why == reason.NoFlow)
	if !ok && !reset || !e.mayLearn(a, why) || !e.mayAnswer(a, why) {
		return
	}
	var reply packet.View
	if reset {
		reply = e.sender.TCP(a.Dst, a.Src, a.Segment().Reset())
	} else {
		reply = packet.Error(e.sender.Scratch(), e.errorSource(a.In, a.Tuple()), problem, &a.View)
	}
	e.out.Inject(a.Link, reply.Bytes)
}

// mayLearn reports whether a sender may be told of a drop. The public is told only about packets that
// were admitted. A host that knocks is not told either, or it would give up.
func (e *Engine) mayLearn(a *arrival, why reason.Reason) bool {
	if why == reason.NoRule && e.Public.IsKnock(a.Tuple()) {
		return false
	}
	wasAdmitted := why == reason.TTLExceeded || why == reason.TooBig || why == reason.ALGFailed
	return a.In.Kind != nat.Public || wasAdmitted || why == reason.NoFlow && e.mayHaveBeenEdited(a)
}

// mayHaveBeenEdited reports whether a stray segment may be of a connection that an ALG
// followed before a restart. That cannot go on, so even the public is told.
func (e *Engine) mayHaveBeenEdited(a *arrival) bool {
	isALGs := e.ALGs.HasPort(nat.TCP, a.Src.Port()) || e.ALGs.HasPort(nat.TCP, a.Dst.Port())
	return isALGs && a.Flags()&packet.SYN == 0 && e.Site.IsFar(a.Src) && e.Site.Owns(e.Site.Called(a.Tuple()))
}

func problemFor(err error) (packet.Problem, bool) {
	if mtu, ok := errors.AsType[reason.OverMTU](err); ok {
		return packet.TooBig(int(mtu)), true
	}
	switch reason.Of(err) {
	case reason.TTLExceeded:
		return packet.TimeExceeded, true
	case reason.Unsupported:
		return packet.ProtoUnreachable, true
	case reason.NoUplink, reason.NoAnchor, reason.NoSubnet, reason.PrivateDestination, reason.UnlistedInterface:
		return packet.NetUnreachable, true
	case reason.UnboundProxy, reason.StandIn, reason.NoSuchHost, reason.LinkDown, reason.PeerDown,
		reason.NotStored, reason.WaitedTooLong, reason.NoNeighbour:
		return packet.HostUnreachable, true
	case reason.NoRule, reason.DenyRule, reason.TunnelDestination, reason.PeerRefused, reason.NotAdmitted,
		reason.IdentityMissing, reason.HostBlocked, reason.ALGFailed:
		return packet.Prohibited, true
	case reason.HostLimit, reason.FlowShare, reason.FlowLimit, reason.BindingShare, reason.BindingLimit,
		reason.PortShare, reason.PortLimit, reason.SessionLimit:
		return packet.Prohibited, true // RFC 5508, REQ-8
	}
	return packet.Problem{}, false
}
