package engine

import "customeredge/nat"

// route decodes a packet's addresses in the realm that it came from.
func (e *Engine) route(r *route) error {
	src := r.tuple.Src
	r.caller.Port, r.callee.Port = src.Port(), r.tuple.Dst.Port()

	switch r.caller.link.kind {
	case nat.Peer:
		s, err := e.sessionOf(r.tuple)
		if err != nil {
			return err
		}
		r.session, r.caller.Endpoint = s, remoteEndpoint(s)
		return e.routeToHost(r, e.hosts.byID[s.Local.ID])

	case nat.Public:
		if !e.isFar(src) {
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
	return e.routeFromHost(r)
}

func (e *Engine) routeFromHost(r *route) (err error) {
	h, dst := r.caller.host, r.tuple.Dst
	switch {
	case e.cfg.ProxyPool.Contains(dst.Addr()):
		return e.routeToProxy(r)
	case e.owns(dst):
		return e.routeInbound(r) // a hairpin
	case !e.isFar(dst):
		return privateDestination
	}
	r.callee.Endpoint = nat.Endpoint{Kind: nat.Public, Addr: dst.Addr()}
	r.callee.link, err = e.exit(h)
	return err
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
	case !e.isPeer(b.Endpoint.Zone) || e.tunnel == nil:
		return noSuchHost
	}
	r.callee.Endpoint, r.callee.link = b.Endpoint, e.tunnel
	return nil
}

func (e *Engine) routeToHost(r *route, h *host) error {
	if h == nil || !h.Address.IsValid() {
		return noSuchHost
	}
	r.callee.host, r.callee.Endpoint = h, h.endpoint()
	if r.callee.link = e.realms[h.Realm]; r.callee.link == nil || !r.callee.link.Up {
		return linkDown
	}
	// It may have got its address while the interface was away, or had other ones.
	if !e.isHostAddr(r.callee.link, h.Address) {
		return noSuchHost
	}
	return nil
}
