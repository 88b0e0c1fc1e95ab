package engine

import (
	"customeredge/ces/internal/policy"
	"customeredge/cetp"
	"customeredge/nat"
)

// admit applies the policy of the host that is being called, or asks its site.
func (e *Engine) admit(r *route) error {
	proto := r.tuple.Proto
	r.callee.pinhole = e.pinholeFor(r.callee.Target, proto, r.caller.Endpoint)
	r.caller.pinhole = e.pinholeFor(r.caller.Target, proto, r.callee.Endpoint)
	if ep := r.callee.Endpoint; ep.Kind == nat.Peer {
		var err error
		r.session, err = e.openSession(r.caller.host, ep.Zone, cetp.Host{ID: ep.ID})
		return err
	}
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
	return e.admitPublic(r)
}
