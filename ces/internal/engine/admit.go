package engine

import (
	"time"

	"customeredge/ces/internal/algs"
	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
	"customeredge/cetp"
	"customeredge/nat"
)

// A Basis is what decided on a route.
type Basis uint8

// The bases.
const (
	ByDenial Basis = iota + 1
	ByRealmDenial
	ByDefault
	ByPinhole
	ByNeighbours
	ByRule
	ByRealmRule
	ByEntrance
	ByPeer
	ByKnock
	ByEcho
	ByNothing
)

// Admit applies the caller's deny rules, and then the policy of the host that is
// being called, as we have it or as its site has told us.
func (rt *Router) Admit(now time.Time, r *Route) error {
	if rt.denies(r) {
		return reason.DenyRule
	}
	if r.named != nil && r.Session == nil {
		if err := rt.askByName(now, r); err != nil {
			return err
		}
	}
	if r.Subnet != nil && r.Session == nil {
		if err := rt.askByAddress(now, r); err != nil {
			return err
		}
	}
	r.Callee.Pinhole = rt.ALGs.PinholeFor(r.Callee.Target, r.Tuple.Proto, r.Caller.Endpoint)
	r.Caller.Pinhole = rt.ALGs.PinholeFor(r.Caller.Target, r.Tuple.Proto, r.Callee.Endpoint)
	if r.Callee.Endpoint.Kind == nat.Peer {
		return rt.admitToPeer(now, r)
	}
	switch caller, callee := r.Caller.Host, r.Callee.Host; {
	case callee == nil:
		r.Basis = ByDefault
	case r.Callee.Pinhole != nil, r.excused:
		r.Basis = ByPinhole
	case caller != nil && rt.Site.Neighbours(caller, callee):
		r.Basis = ByNeighbours
	case rt.allows(r, callee.Allow):
		r.Basis = ByRule
	case rt.allows(r, rt.Site.RealmAllow(callee.Realm)):
		r.Basis = ByRealmRule
	case r.Entrance.Granted:
		r.Basis = ByEntrance
	case r.isHairpinToMapping() && rt.answersKnock(r):
		r.Basis = ByKnock
	case rt.allowsSignalling(r):
		r.Basis = ByRule
	default:
		r.Basis = ByNothing
		return reason.NoRule
	}
	// A flow that a rule admits also joins any pinhole that listens on its port. A hairpin does not, as it
	// would then leave from the public address that was agreed with that pinhole's party.
	if isHairpin := r.Inbound && r.Caller.Host != nil; !isHairpin && (r.Basis == ByRule || r.Basis == ByRealmRule) {
		r.Callee.Pinhole = rt.ALGs.Listening(r.Callee.Target, r.Tuple.Proto)
	}
	return nil
}

func (r *Route) isHairpinToMapping() bool {
	return r.Inbound && r.Caller.Host != nil && !r.Entrance.Shared
}

// answersKnock reports whether the callee has itself sent to the caller's mapping.
func (rt *Router) answersKnock(r *Route) bool {
	own := rt.Table.Ports.BySocket(r.Caller.Host.Socket(r.Tuple.Proto, r.Caller.Port, r.Call.From))
	return !rt.Site.IsIsolated(r.Caller.Host) && rt.Public.HasKnocked(r.Callee.Host, r.Callee.Port, own)
}

// allowsSignalling reports whether a rule admits the caller to a signalling port that an ALG has
// opened. This is the one case in which a rule opens a mapping.
func (rt *Router) allowsSignalling(r *Route) bool {
	r.Rule = rt.ALGs.RuleFor(r.Callee.Target, r.Tuple.Proto, r.Caller.Endpoint)
	return r.Rule >= 0
}

// allows reports whether one of the rules names the caller, in any of its roles.
func (rt *Router) allows(r *Route, rules policy.Rules) bool {
	h := r.Callee.Host
	names := func(c policy.Caller) bool {
		r.Rule = rules.Find(c, r.Tuple.Proto, r.Callee.Port)
		return r.Rule >= 0
	}
	if caller := r.Caller.Host; caller != nil {
		c := rt.Site.AsCaller(caller)
		c.Identities = caller.AllIdentities()
		if names(c) {
			return true
		}
	}
	if r.Session != nil && names(peering.Caller(r.Session.Peer, r.Session.Identities)) {
		return true
	}
	if r.native {
		return r.Caller.Host == nil && names(policy.Caller{Kind: nat.Public, Addr: r.Caller.Endpoint.Addr})
	}
	// Rules do not open a mapping, or each outgoing port would be a way in.
	return r.Inbound && h.PublicAddress.IsValid() && !r.Entrance.Granted && names(policy.Caller{Kind: nat.Public, Addr: r.Call.From})
}

// admitToPeer refuses here what the peer would refuse there.
func (rt *Router) admitToPeer(now time.Time, r *Route) (err error) {
	if ep := r.Callee.Endpoint; r.Session == nil {
		if r.Session, err = rt.Peers.Open(now, r.Caller.Host, ep.Zone, cetp.Host{ID: ep.ID}); err != nil {
			return err
		}
		if rt.denies(r) { // again, now that the callee has a name
			return reason.DenyRule
		}
	}
	// A port that an ALG opened at the peer was named in a message that has passed
	// ours, perhaps for another host of this site. The peer knows whom it admits.
	if r.excused || r.Callee.Pinhole != nil || rt.ALGs.LeadTo(r.Callee.Target, r.Tuple.Proto) {
		r.Basis = ByPinhole
		return nil
	}
	r.Basis = ByPeer
	return rt.Peers.Permit(r.Session, r.Tuple.Proto, r.Callee.Port)
}

// denies reports whether a rule keeps the caller from opening this flow. No pinhole
// overrides that.
func (rt *Router) denies(r *Route) bool {
	if r.Caller.Host == nil {
		return false
	}
	own, realm := rt.Site.Denials(r.Caller.Host)
	if len(own)+len(realm) == 0 {
		return false
	}
	ep := r.Callee.Endpoint
	to := policy.Caller{Kind: ep.Kind, Zone: ep.Zone, Addr: ep.Addr, Unlisted: r.unlisted}
	switch {
	case r.Callee.Host != nil:
		to = rt.Site.AsCaller(r.Callee.Host)
	case r.Session != nil:
		to.Name = r.Session.Remote.Name
	case r.named != nil:
		to.Name = r.named.Name
	}
	if i := own.Find(to, r.Tuple.Proto, r.Callee.Port); i >= 0 {
		r.Basis, r.Rule = ByDenial, i
		return true
	}
	if i := realm.Find(to, r.Tuple.Proto, r.Callee.Port); i >= 0 {
		r.Basis, r.Rule = ByRealmDenial, i
		return true
	}
	return false
}

// stillAdmits reports whether a flow may go on: its first packet would be admitted now and would lead
// to the same place, and its ALG is still allowed. A flow that is excused needs no allow rule.
func (rt *Router) stillAdmits(now time.Time, f *table.Flow, excused bool) bool {
	if rt.Peers.IsInTransit(f) {
		return true // or the review of the transits would have ended it
	}
	caller, callee := &f.Ends[nat.Caller], &f.Ends[nat.Callee]
	r := Route{Tuple: caller.Tuple(), Session: peering.SessionCarrying(f), isOld: true, excused: excused, calleeAt: callee.Tuple().Src.Addr()}
	if caller.Mapping != nil {
		r.had = caller.Mapping.Public()
	}
	r.Caller.Link, r.Call.Named = rt.Site.LinkOf(r.Tuple), rt.Site.Hosts.ByID(callee.Host)
	if r.Caller.Link == nil {
		return false
	}
	if rt.route(now, &r) != nil {
		return false
	}
	if anchor := rt.Site.Anchor(); anchor != nil && r.Callee.Link == anchor && rt.Site.LinkOf(callee.Tuple()) != anchor {
		return false // it would go on showing an uplink's address
	}
	if r.isHairpinToMapping() && callee.Pinhole == nil && (rt.Site.IsIsolated(r.Caller.Host) || rt.Site.IsIsolated(r.Callee.Host)) {
		r.excused = false // a knock may have let it in, before the realm was isolated
	}
	isSame := r.Caller.Target == caller.Target() && r.Callee.Target == callee.Target()
	return isSame && algs.MayGoOn(f, r.Ends()) && rt.Admit(now, &r) == nil
}
