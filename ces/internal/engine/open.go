package engine

import (
	"errors"
	"net/netip"

	"customeredge/ces/internal/policy"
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
}

// open makes the flow for a first packet.
func (e *Engine) open(t nat.Tuple, in *link) (*nat.Flow, error) {
	r := route{tuple: t, caller: party{link: in}}
	if err := e.route(&r); err != nil {
		return nil, err
	}
	if err := e.admit(&r); err != nil {
		return nil, err
	}
	return e.establish(&r)
}

// route decodes a packet's addresses in the realm that it came from.
func (e *Engine) route(r *route) error {
	src, dst := r.tuple.Src, r.tuple.Dst
	r.caller.Port, r.callee.Port = src.Port(), dst.Port()

	switch r.caller.link.kind {
	case nat.Peer:
		s, err := e.sessionOf(r.tuple)
		if err != nil {
			return err
		}
		r.session, r.caller.Endpoint = s, remoteEndpoint(s)
		return e.routeToHost(r, e.hosts.byID[s.Local.ID])

	case nat.Public:
		if !e.isOutside(src.Addr()) {
			return spoofedSource
		}
		r.caller.Endpoint = nat.Endpoint{Kind: nat.Public, Addr: src.Addr()}
		return e.routeInbound(r)
	}

	h, err := e.identify(r.caller.link, src.Addr())
	if err != nil {
		return err
	}
	r.caller.host, r.caller.Endpoint = h, h.endpoint()
	switch {
	case e.cfg.ProxyPool.Contains(dst.Addr()):
		return e.routeToProxy(r)
	case e.isOurs(dst.Addr()):
		return e.routeInbound(r) // a hairpin
	case !e.isOutside(dst.Addr()):
		return privateDestination
	}
	r.callee.Endpoint = nat.Endpoint{Kind: nat.Public, Addr: dst.Addr()}
	if r.callee.link = e.uplink(h); r.callee.link == nil {
		return noUplink
	}
	return nil
}

func (e *Engine) routeToProxy(r *route) error {
	b := e.bindings.ByProxy(r.tuple.Dst.Addr())
	switch {
	case b == nil:
		return unboundProxy
	case b.Endpoint.Kind == nat.Local:
		return e.routeToHost(r, e.hostOf(b.Endpoint))
	case b.Endpoint.Kind != nat.Peer:
		return standIn
	case e.peers[b.Endpoint.Zone] == nil || e.tunnel == nil:
		return noSuchHost
	}
	r.callee.Endpoint, r.callee.link = b.Endpoint, e.tunnel
	return nil
}

func (e *Engine) routeInbound(r *route) error {
	if !e.isOurs(r.tuple.Dst.Addr()) {
		return notOurAddress
	}
	t, ok := e.behind(r.tuple.Proto, r.tuple.Dst)
	if !ok {
		return noMapping
	}
	r.inbound, r.callee.Port = true, t.Port
	return e.routeToHost(r, e.hostOf(t.Endpoint))
}

// behind returns the host and port that one of our public ports leads to.
func (e *Engine) behind(proto nat.Proto, public netip.AddrPort) (nat.Target, bool) {
	if h := e.hosts.byPublic[public.Addr()]; h != nil {
		return nat.Target{Endpoint: h.endpoint(), Port: public.Port()}, true
	}
	if m := e.ports.ByPublic(proto, public); m != nil {
		return m.Target(), true
	}
	return nat.Target{}, false
}

func (e *Engine) routeToHost(r *route, h *host) error {
	if h == nil {
		return noSuchHost
	}
	r.callee.host, r.callee.Endpoint = h, h.endpoint()
	if r.callee.link = e.realms[h.Realm]; r.callee.link == nil || !r.callee.link.Up {
		return linkDown
	}
	return nil
}

// admit applies the policy of the host that is being called, if it is ours.
func (e *Engine) admit(r *route) error {
	proto := r.tuple.Proto
	r.callee.pinhole = e.pinholeFor(r.callee.Target, proto, r.caller.Endpoint)
	r.caller.pinhole = e.pinholeFor(r.caller.Target, proto, r.callee.Endpoint)
	h := r.callee.host
	if h == nil || r.callee.pinhole != nil {
		return nil
	}
	allows := func(c policy.Caller) bool { return h.Allow.Admit(c, proto, r.callee.Port) }
	if c := r.caller.host; c != nil && (e.neighbours(c, h) || allows(e.asCaller(c))) {
		return nil
	}
	if r.session != nil && allows(peerCaller(r.session.Peer, r.session.Remote)) {
		return nil
	}
	if !r.inbound {
		return noRule
	}

	from := r.tuple.Src.Addr()
	if c := r.caller.host; c != nil {
		var err error
		if from, err = e.publicAddr(c, e.uplink(c)); err != nil {
			return err
		}
	}
	if m := e.ports.ByPublic(proto, r.tuple.Dst); m != nil && m.Contacted(from) {
		return nil
	}
	// Rules open only a host's own address. On a shared one, they would turn
	// each of its outgoing ports into a way in.
	if h.PublicAddress.IsValid() && allows(policy.Caller{Kind: nat.Public, Addr: from}) {
		return nil
	}
	return noRule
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
	f := &nat.Flow{Ends: ends}
	err := e.flows.Add(e.now, f, payer)
	if err != nil {
		return nil, limitReason(err, flowShare, flowLimit)
	}
	e.flows.Schedule(e.now, f, firstCheck)
	if r.session != nil {
		e.enterTunnel(r.session, f)
	}
	e.follow(f, r)
	if e.followers[f] == nil {
		e.attach(r.caller.pinhole, f, nat.Caller)
		e.attach(r.callee.pinhole, f, nat.Callee)
	}
	return f, nil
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
		if r.session, err = e.openSession(r.caller.host, r.callee.Endpoint.Zone, cetp.Host{ID: r.callee.Endpoint.ID}); err != nil {
			return err
		}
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
	case r.caller.host == nil: // a peer's host
		if caller.Binding, err = e.bind(r.caller.Endpoint, r.session.Remote.Name, e.peers[r.session.Peer]); err != nil {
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
		s := nat.Socket{Host: h.id, Proto: r.tuple.Proto, Port: r.callee.Port, Public: r.tuple.Dst.Addr()}
		if callee.Mapping = e.claim(h, s, r.tuple.Dst.Port()); callee.Mapping == nil {
			return noMapping
		}
	}
	h := r.caller.host
	if h == nil {
		return nil
	}
	addr, err := e.publicAddr(h, e.uplink(h))
	if err == nil {
		caller.Mapping, err = e.mapSocket(h, nat.Socket{Host: h.id, Proto: r.tuple.Proto, Port: r.caller.Port, Public: addr})
	}
	if err != nil && callee.Mapping != nil {
		callee.Mapping.Release()
	}
	return err
}

func (e *Engine) claim(h *host, s nat.Socket, port uint16) *nat.Mapping {
	if s.Public == h.PublicAddress {
		return e.ports.MapWhole(s)
	}
	return e.ports.Claim(s, port, &h.outbound.Owner)
}

func (e *Engine) mapSocket(h *host, s nat.Socket) (m *nat.Mapping, err error) {
	if s.Public == h.PublicAddress {
		return e.ports.MapWhole(s), nil
	}
	err = e.withRoom(&h.outbound.Owner, func() (err error) {
		m, err = e.ports.Map(s, &h.outbound.Owner)
		return err
	})
	return m, limitReason(err, portsShare, portLimit)
}

// withRoom calls try until it succeeds, giving up a spare flow each time that
// it meets a limit: one of o's own if the limit was o's share.
func (e *Engine) withRoom(o *nat.Owner, try func() error) error {
	const attempts = 64
	err := try()
	for i := 0; err != nil && i < attempts; i++ {
		f := e.flows.Spare(nil)
		if errors.Is(err, nat.ErrShare) {
			f = e.flows.Spare(o)
		}
		if f == nil {
			break
		}
		if e.refresh(f) == nat.Established {
			e.flows.Rank(f)
			continue
		}
		e.endFlow(f)
		e.events[event{"flow", "reclaimed"}]++
		err = try()
	}
	return err
}
