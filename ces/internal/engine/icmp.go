package engine

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/time/rate"

	"customeredge/internal/packet"
	"customeredge/nat"
)

// translateError carries an ICMP error back to the sender of the packet that it
// quotes. It neither refreshes nor ends that packet's flow (RFC 5508, REQ-6).
func (e *Engine) translateError(a *arrival) error {
	quoted, err := a.Quoted()
	if err != nil {
		return malformed
	}
	f, from := e.flows.Lookup(nat.Tuple{Link: a.Link, Proto: quoted.Proto, Src: quoted.Dst, Dst: quoted.Src})
	if f == nil || a.Dst.Addr() != quoted.Src.Addr() || quoted.Proto == nat.ICMP && !quoted.IsEchoRequest() && !quoted.IsEchoReply() {
		return noFlow
	}
	// Only on the Internet are there routers between us and the party.
	if a.link.kind != nat.Public && !a.FromGateway && a.Src.Addr() != quoted.Dst.Addr() {
		return spoofedSource
	}
	if a.TTL() <= 1 {
		return ttlExceeded
	}

	to := f.Ends[from.Other()].Tuple()
	src := to.Dst.Addr() // as if from the party itself
	switch {
	case a.link.kind == nat.Public && e.isOutside(a.Src.Addr()):
		src = a.Src.Addr()
	case a.link.kind == nat.Public || a.FromGateway:
		src = e.errorSource(e.links[to.Link], to.Src.Addr(), src)
	}
	quoted.Rewrite(to.Src, to.Dst)
	if s := e.splices[f]; s != nil {
		quoted.Unshift(s.shift[from.Other()])
	}
	if e.followers[f] != nil {
		quoted.Redact() // the ALG wrote it with the addresses of another realm
	}
	a.FillChecksum()
	to.Src, to.Dst = netip.AddrPortFrom(to.Src.Addr(), 0), netip.AddrPortFrom(src, 0)
	e.deliver(a, to)
	return nil
}

// errorSource returns the address from which the gateway reports a problem to
// someone on l who sent to dst. Outside our realms and transit it has none but that.
func (e *Engine) errorSource(l *link, sender, dst netip.Addr) netip.Addr {
	if p, ok := l.subnet(sender); ok && l.kind == nat.Local {
		return p.Addr()
	}
	if t := e.byTag[sender]; t != nil {
		return t.Public
	}
	return dst
}

// refuse tells the sender of a dropped packet why, so that it need not wait for
// a timeout. The public learns only about packets that were admitted.
func (e *Engine) refuse(a *arrival, err error) {
	if a.FromGateway || a.IsError() || a.Flags()&packet.RST != 0 {
		return
	}
	reason := reasonOf(err)
	problem, ok := problemFor(reason)
	if mtu, big := errors.AsType[errTooBig](err); big {
		problem, ok = packet.TooBig(int(mtu)), true
	}
	reset := a.Proto == nat.TCP && (problem == packet.Prohibited || reason == noFlow)
	if !ok && !reset || a.link.kind == nat.Public && reason != ttlExceeded && reason != tooBig && !e.wasEdited(a, reason) || !e.mayAnswer(a, reason) {
		return
	}
	var reply packet.View
	if reset {
		reply = packet.TCP(e.scratch, a.Dst, a.Src, a.Segment().Reset())
	} else {
		reply = packet.Error(e.scratch, e.errorSource(a.link, a.Src.Addr(), a.Dst.Addr()), problem, &a.View)
	}
	e.out.Inject(a.Link, reply.Bytes)
}

// wasEdited reports whether a stray segment may be of a connection that an ALG
// followed before a restart. That cannot go on, so even the public is told.
func (e *Engine) wasEdited(a *arrival, reason Reason) bool {
	holds := func(ports []uint16) bool {
		return slices.Contains(ports, a.Src.Port()) || slices.Contains(ports, a.Dst.Port())
	}
	return reason == noFlow && a.Flags()&packet.SYN == 0 && e.isFar(a.Src) && e.owns(e.called(a.tuple())) &&
		slices.ContainsFunc(e.algs, func(p *plugin) bool {
			return slices.Contains(p.Protos, nat.TCP) && (holds(p.Ports) || holds(p.NamePorts))
		})
}

func problemFor(r Reason) (packet.Problem, bool) {
	switch r {
	case ttlExceeded:
		return packet.TimeExceeded, true
	case unsupported:
		return packet.ProtoUnreachable, true
	case noUplink, noAnchor, privateDestination:
		return packet.NetUnreachable, true
	case unboundProxy, standIn, noSuchHost, linkDown, peerDown, notStored, waitedTooLong:
		return packet.HostUnreachable, true
	case noRule, denyRule, tunnelDestination, peerRefused, notAdmitted, identityMissing, hostBlocked:
		return packet.Prohibited, true
	case hostLimit, flowShare, flowLimit, bindingShare, bindingLimit, portsShare, portLimit, sessionLimit:
		return packet.Prohibited, true // RFC 5508, REQ-8
	}
	return packet.Problem{}, false
}

// mayAnswer reports whether a packet's sender can be real, and has not been
// sent too many errors.
func (e *Engine) mayAnswer(a *arrival, why Reason) (ok bool) {
	var h *host
	switch a.link.kind {
	case nat.Local:
		if !e.isHostAddr(a.link, a.Src.Addr()) {
			return false
		}
		h = e.hosts.byAddr[hostKey{a.link.realm.Name, a.Src.Addr()}]
	case nat.Peer:
		if _, err := e.sessionOf(a.tuple()); err != nil && e.transitFrom(a.tuple()) == nil {
			return false
		}
	}
	switch {
	case h != nil:
		if h.errors == nil {
			h.errors = rate.NewLimiter(errorsPerSecond, errorsPerSecond)
		}
		ok = h.errors.AllowN(e.now, 1)
	case why == tooBig:
		ok = a.link.tooBig.allow(e.now, a.Src.Addr())
	default:
		ok = a.link.errors.allow(e.now, a.Src.Addr())
	}
	if !ok {
		e.events[event{"icmp", "rate_limited"}]++
	}
	return ok
}
