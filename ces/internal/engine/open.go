package engine

import (
	"cmp"
	"errors"
	"net/netip"

	"customeredge/cetp"
	"customeredge/nat"
)

// A party is one end of a flow that is being opened.
type party struct {
	nat.Target
	host    *host // if Local
	link    *link
	pinhole *nat.Pinhole
}

// A route is who is calling whom.
type route struct {
	tuple          nat.Tuple
	caller, callee party
	session        *cetp.Session // if either is a peer's host
	inbound        bool          // the caller used one of our public addresses
	entrance

	// Of a flow that exists already: that it was admitted with no rule, and the
	// public address that it comes from.
	excused bool
	source  netip.Addr

	basis basis
	rule  int // its index, if the basis is one
}

// disables reports whether either party has an ALG switched off.
func (r *route) disables(p *plugin) bool {
	return r.caller.host.disables(p) || r.callee.host.disables(p)
}

// open makes the flow for a first packet. named is the host that its sender has
// asked for at a pool address, if any.
func (e *Engine) open(t nat.Tuple, in *link, named *host) (*nat.Flow, error) {
	return e.openRoute(&route{tuple: t, caller: party{link: in}, entrance: entrance{named: named}})
}

func (e *Engine) openRoute(r *route) (*nat.Flow, error) {
	if err := e.route(r); err != nil {
		return nil, err
	}
	if err := e.admit(r); err != nil {
		return nil, err
	}
	return e.establish(r)
}

// payer returns the account that a flow counts against.
func (r *route) payer() *account {
	if r.caller.host != nil {
		return &r.caller.host.outbound
	}
	return &r.callee.host.inbound
}

// establish gives an admitted route its translation and enters the flow.
func (e *Engine) establish(r *route) (*nat.Flow, error) {
	payer := &r.payer().Owner
	if err := e.withRoom(payer, func() error { return e.flows.Room(payer) }); err != nil {
		return nil, limitReason(err, flowShare, flowLimit)
	}
	var ends [2]nat.End
	if err := e.translateRoute(r, &ends[nat.Caller], &ends[nat.Callee]); err != nil {
		return nil, err
	}
	f := &nat.Flow{Ends: ends, Granted: r.basis == byPinhole || r.basis == byEntrance && !r.lent}
	if err := e.enter(f, payer); err != nil {
		return nil, err
	}
	e.countCalled(f, +1)
	if r.session != nil {
		e.enterTunnel(r.session, f)
	}
	e.claimFor(f, r)
	e.follow(f, r)
	if e.followers[f] == nil {
		e.attach(r.caller.pinhole, f, nat.Caller)
		e.attach(r.callee.pinhole, f, nat.Callee)
		e.assign(f)
	}
	return f, nil
}

// enter puts a flow in the table.
func (e *Engine) enter(f *nat.Flow, payer *nat.Owner) error {
	// A caller may reuse its port for another of the callee's addresses.
	if old, _ := e.flows.Lookup(f.Ends[nat.Callee].Tuple()); old != nil && e.stateOf(old) == nat.Closed {
		e.endFlow(old)
	}
	if err := e.flows.Add(e.now, f, payer); err != nil {
		return limitReason(err, flowShare, flowLimit)
	}
	e.flows.Schedule(e.now, f, firstCheck)
	return nil
}

// translateRoute encodes the two parties for the callee's realm. If it fails,
// the ends hold nothing.
func (e *Engine) translateRoute(r *route, caller, callee *nat.End) (err error) {
	payer := &r.payer().Owner
	// back is how the callee's packets will arrive.
	back := nat.Tuple{Link: r.callee.link.id(), Proto: r.tuple.Proto, Src: r.tuple.Dst, Dst: r.tuple.Src}
	if h := r.caller.host; h != nil {
		caller.Host = h.id
	}
	if h := r.callee.host; h != nil {
		callee.Host, back.Src = h.id, netip.AddrPortFrom(h.Address, r.callee.Port)
	}

	if r.callee.Endpoint.Kind == nat.Peer {
		back.Src = netip.AddrPortFrom(r.session.In, r.callee.Port)
		back.Dst = netip.AddrPortFrom(r.session.Out, r.caller.Port)
	}

	switch {
	case r.inbound || r.callee.Endpoint.Kind == nat.Public:
		if err := e.mapRoute(r, caller, callee); err != nil {
			return err
		}
		if caller.Mapping != nil {
			back.Dst = caller.Mapping.Public()
		}
		if !r.inbound { // the address may be one that was agreed on another uplink
			l := cmp.Or(e.linkWith(back.Dst.Addr()), r.callee.link)
			back.Link, back.Dst = l.id(), e.onWire(l, back.Dst)
		}
	case r.caller.host == nil: // a peer's host
		if caller.Binding, err = e.bind(r.caller.Endpoint, r.session.Remote.Name, e.peerOwner(r.session.Peer)); err != nil {
			return err
		}
		back.Dst = netip.AddrPortFrom(caller.Binding.Proxy, r.caller.Port)
	case r.session != nil:
		callee.Binding, err = e.bind(r.callee.Endpoint, r.session.Remote.Name, payer)
	default:
		// The callee first, or the caller's new binding could take its address.
		if callee.Binding, err = e.bind(r.callee.Endpoint, "", payer); err != nil {
			return err
		}
		if caller.Binding, err = e.bind(r.caller.Endpoint, "", payer); err != nil {
			return err
		}
		back.Dst = netip.AddrPortFrom(caller.Binding.Proxy, r.caller.Port)
	}
	caller.SetTuple(r.tuple)
	callee.SetTuple(back)
	return err
}

// mapRoute takes the public port of each party that is a host of ours.
func (e *Engine) mapRoute(r *route, caller, callee *nat.End) error {
	if h := r.callee.host; h != nil {
		s := nat.Socket{Host: h.id, Proto: r.tuple.Proto, Port: r.callee.Port, Public: e.called(r.tuple).Addr()}
		if r.lent {
			callee.Mapping = e.ports.Lend(s, r.tuple.Dst.Port(), r.tuple.Src)
		} else if callee.Mapping = e.mapAt(h, s, r.tuple.Dst.Port()); callee.Mapping == nil {
			return noMapping
		}
	}
	h := r.caller.host
	if h == nil {
		return nil
	}
	addr, err := e.sourceFor(r)
	if err == nil {
		caller.Mapping, err = e.mapSocket(h, nat.Socket{Host: h.id, Proto: r.tuple.Proto, Port: r.caller.Port, Public: addr})
	}
	if err != nil && callee.Mapping != nil {
		callee.Mapping.Release()
	}
	return err
}

// sourceFor returns the public address that a host of ours calls from. If an ALG
// arranged the flow, the far side expects the address that it has been using.
func (e *Engine) sourceFor(r *route) (netip.Addr, error) {
	if r.source.IsValid() {
		return r.source, nil
	}
	if p := r.caller.pinhole; p != nil && p.Mapping() != nil && e.canSendFrom(p.Mapping().Public().Addr()) {
		return p.Mapping().Public().Addr(), nil
	}
	if g := e.grants[r.callee.pinhole]; g != nil && e.canSendFrom(g.calledFrom) {
		return g.calledFrom, nil
	}
	return e.exitAddr(r.caller.host)
}

// mapAt maps a socket to one given port, or returns nil.
func (e *Engine) mapAt(h *host, s nat.Socket, port uint16) *nat.Mapping {
	if fixed, ok := e.fixedPort(h, s); ok && fixed == port {
		return e.ports.MapFixed(s, port)
	}
	return e.ports.Claim(s, port, &h.outbound.Owner)
}

func (e *Engine) mapSocket(h *host, s nat.Socket) (m *nat.Mapping, err error) {
	if port, ok := e.fixedPort(h, s); ok {
		if m = e.ports.MapFixed(s, port); m != nil {
			return m, nil
		}
	}
	err = e.withRoom(&h.outbound.Owner, func() (err error) {
		if m, err = e.ports.Map(s, &h.outbound.Owner); errors.Is(err, nat.ErrFull) && e.sweepPorts() {
			m, err = e.ports.Map(s, &h.outbound.Owner)
		}
		return err
	})
	return m, limitReason(err, portsShare, portLimit)
}

const portsInSweep = 32

// sweepPorts gives up the oldest finished flows, and reports whether there were any.
// A lone free port would be slow to find and easy to guess.
func (e *Engine) sweepPorts() bool {
	for i := range portsInSweep {
		f := e.flows.Spare(nil, nat.ErrFull)
		if f == nil || !f.Finished() || f == e.editing {
			return i > 0
		}
		e.reclaim(f)
	}
	return true
}

func (e *Engine) reclaim(f *nat.Flow) {
	e.endFlow(f)
	e.events[event{"flow", "reclaimed"}]++
}

// withRoom calls try until it succeeds, giving up a spare flow each time that
// it meets a limit.
func (e *Engine) withRoom(o *nat.Owner, try func() error) error {
	const attempts = 64
	err := try()
	for i := 0; err != nil && i < attempts; i++ {
		f := e.flows.Spare(o, err)
		if f == nil {
			break
		}
		if e.stateOf(f) == nat.Established || f == e.editing {
			e.flows.Rank(f)
			continue
		}
		e.reclaim(f)
		err = try()
	}
	return err
}
