package engine

import (
	"errors"

	"customeredge/alg"
	"customeredge/ces/internal/policy"
	"customeredge/cetp"
	"customeredge/nat"
)

// A basis is what decided on a route.
type basis uint8

const (
	byDenial basis = iota + 1
	byRealmDenial
	byDefault
	byPinhole
	byNeighbours
	byRule
	byEntrance
	byPeer
	byNothing
)

// admit applies the caller's deny rules, and then the policy of the host that is
// being called, as we have it or as its site has told us.
func (e *Engine) admit(r *route) error {
	proto := r.tuple.Proto
	if e.denies(r) {
		return denyRule
	}
	r.callee.pinhole = e.pinholeFor(r.callee.Target, proto, r.caller.Endpoint)
	r.caller.pinhole = e.pinholeFor(r.caller.Target, proto, r.callee.Endpoint)
	if r.callee.Endpoint.Kind == nat.Peer {
		return e.admitToPeer(r)
	}
	h, c := r.callee.host, r.caller.host
	allows := func(c policy.Caller) bool {
		r.rule = h.Allow.Find(c, proto, r.callee.Port)
		return r.rule >= 0
	}
	switch {
	case h == nil:
		r.basis = byDefault
	case r.callee.pinhole != nil, r.excused:
		r.basis = byPinhole
	case c != nil && e.neighbours(c, h):
		r.basis = byNeighbours
	case c != nil && allows(e.localCaller(c)),
		r.session != nil && allows(peerCaller(r.session.Peer, r.session.Identities)),
		// Rules do not open a mapping, or each outgoing port would be a way in.
		r.inbound && h.PublicAddress.IsValid() && !r.granted && allows(r.publicCaller()):
		r.basis = byRule
	case r.granted:
		r.basis = byEntrance
	default:
		r.basis = byNothing
		return noRule
	}
	return nil
}

// admitToPeer refuses here what the peer would refuse there.
func (e *Engine) admitToPeer(r *route) (err error) {
	if ep := r.callee.Endpoint; r.session == nil {
		if r.session, err = e.openSession(r.caller.host, ep.Zone, cetp.Host{ID: ep.ID}); err != nil {
			return err
		}
		if e.denies(r) { // again, now that the callee has a name
			return denyRule
		}
	}
	// A port that an ALG opened at the peer was named in a message that has passed
	// ours, perhaps for another host of this site. The peer knows whom it admits.
	if r.excused || r.callee.pinhole != nil || e.pinholes.LeadTo(r.callee.Target, r.tuple.Proto) {
		r.basis = byPinhole
		return nil
	}
	r.basis = byPeer
	switch err := e.sessions.Permit(r.session, r.tuple.Proto, r.callee.Port); {
	case errors.Is(err, cetp.ErrPending):
		return alg.ErrPending
	case err != nil:
		return notAdmitted
	}
	return nil
}

// denials returns the deny lists of a host and of its realm.
func (e *Engine) denials(h *host) (own, realm policy.Rules) {
	if l := e.realms[h.Realm]; l != nil {
		realm = l.realm.Deny
	}
	return h.Deny, realm
}

// denies reports whether a rule keeps the caller from opening this flow. No pinhole
// overrides that.
func (e *Engine) denies(r *route) bool {
	if r.caller.host == nil {
		return false
	}
	own, realm := e.denials(r.caller.host)
	if len(own)+len(realm) == 0 {
		return false
	}
	ep := r.callee.Endpoint
	to := policy.Caller{Kind: ep.Kind, Zone: ep.Zone, Addr: ep.Addr}
	if r.callee.host != nil {
		to = e.asCaller(r.callee.host)
	} else if r.session != nil {
		to.Name = r.session.Remote.Name
	}
	if r.rule = own.Find(to, r.tuple.Proto, r.callee.Port); r.rule >= 0 {
		r.basis = byDenial
	} else if r.rule = realm.Find(to, r.tuple.Proto, r.callee.Port); r.rule >= 0 {
		r.basis = byRealmDenial
	}
	return r.rule >= 0
}

func (e *Engine) localCaller(h *host) policy.Caller {
	c := e.asCaller(h)
	c.Identities = identitiesOf(h)
	return c
}

func peerCaller(zone string, shown cetp.Identities) policy.Caller {
	return policy.Caller{Kind: nat.Peer, Name: shown[cetp.Name], Zone: zone, Identities: shown}
}
