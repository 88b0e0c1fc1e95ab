package engine

import (
	"cmp"
	"net/netip"
	"time"

	"customeredge/ces/internal/public"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// open makes the flow for a route that has only its tuple and the caller's link.
func (rt *Router) open(now time.Time, r *Route) (*table.Flow, error) {
	if err := rt.route(now, r); err != nil {
		return nil, err
	}
	if err := rt.Admit(now, r); err != nil {
		if r.Basis == ByNothing && r.isHairpinToMapping() && rt.Public.Knock(now, r.Tuple, r.Caller.Host, r.Callee.Host) != nil {
			rt.Counters.Event("hairpin", "knock_limit")
		}
		return nil, err
	}
	return rt.establish(now, r)
}

// openByName is a [webfront.Opener].
func (rt *Router) openByName(now time.Time, a *wire.Arrival, named *site.Host) (*table.Flow, error) {
	return rt.open(now, &Route{Tuple: a.Tuple(), Caller: table.Party{Link: a.In}, Call: public.Call{Named: named}, midway: true})
}

// takeUp opens a flow for a connection between real addresses that is already under way, such as one
// from before the gateway started. The rules must admit it. Such a connection is not translated, so no
// state can have been lost.
func (rt *Router) takeUp(now time.Time, a *arrival) (f *table.Flow, from nat.Side) {
	isUnderWay := a.Answers || a.Proto == nat.TCP && a.Flags()&(packet.SYN|packet.RST) == 0
	if a.Stage != wire.Leaving || a.Halfway || !isUnderWay || rt.Site.Link(a.Out) == nil {
		return nil, from
	}
	r := &Route{Tuple: a.Tuple(), Caller: table.Party{Link: a.In}, routed: rt.Site.Link(a.Out), midway: true}
	if a.Answers {
		// The packet is the callee's, so the route leads the other way.
		r.Tuple, from = mirror(r.Tuple, a.Out), nat.Callee
		r.Caller.Link, r.routed = r.routed, a.In
	}
	if r.routed.Kind != nat.Local || r.Caller.Link.Kind != nat.Local || rt.route(now, r) != nil ||
		!r.ByAddress || r.Callee.Link != r.routed || rt.Admit(now, r) != nil {
		return nil, from
	}
	f, _ = rt.establish(now, r) // the packet is then refused as any other without a flow
	if f != nil {
		rt.Table.Note(now, f, nat.Caller, 0)
		rt.Table.Offload(f)
	}
	return f, from
}

// recall passes on to a new connection what a closed one on the same ports had. A host of ours had
// opened the closed one, from a mapping.
func (rt *Router) recall(r *Route, closed *table.Flow, from nat.Side) {
	m := closed.Ends[nat.Caller].Mapping
	switch {
	case from == nat.Callee && closed.Ends[nat.Callee].Host == 0:
		// The far end refused the host, and now calls it back (RFC 5382, REQ-3).
		r.excused = rt.Table.Ports.ByPublic(nat.TCP, m.Public()) == m
	case from == nat.Caller && m.SharedFor().IsValid():
		// A host that has just reset a server's TIME-WAIT must come from the port that it cleared.
		r.had = m.Public()
	}
}

// payer returns the account that a flow counts against.
func (r *Route) payer() *site.Account {
	if r.Caller.Host != nil {
		return &r.Caller.Host.Outbound
	}
	return &r.Callee.Host.Inbound
}

// IsPublic reports whether the route leads from or to a public address.
func (r *Route) IsPublic() bool { return r.Inbound || r.Callee.Endpoint.Kind == nat.Public }

// establish gives an admitted route its translation, enters the flow, and lets each
// part attach what it needs.
func (rt *Router) establish(now time.Time, r *Route) (*table.Flow, error) {
	payer := &r.payer().Owner
	if err := rt.Table.Room(now, payer); err != nil {
		return nil, err
	}
	if h := r.Callee.Host; r.ByAddress && h.ID == 0 {
		known, err := rt.Site.Hosts.Called(now, h.Realm, h.Address)
		if err != nil {
			return nil, err
		}
		r.Callee.Host, r.Callee.Endpoint = known, known.Endpoint()
	}
	ends, err := rt.translate(now, r)
	if err != nil {
		return nil, err
	}
	f := &table.Flow{Flow: nat.Flow{Ends: ends}}
	f.Granted = r.Basis == ByPinhole || r.Basis == ByKnock || r.Basis == ByEntrance && !r.Entrance.Shared
	if r.Callee.Endpoint.Kind == nat.Peer {
		rt.supersede(now, f)
	}
	rt.giveWay(now, r, f)
	if err := rt.Table.Add(now, f, payer); err != nil {
		return nil, err
	}
	if r.Session != nil {
		rt.Peers.Enter(r.Session, f)
	}
	if r.named != nil && r.named != ends[nat.Callee].Binding {
		table.Keep(f, r.named)
	}
	if r.Inbound && r.Caller.Host == nil && len(rt.Site.Config.Uplinks) > 1 {
		rt.Table.Steer(f, nat.Callee) // answers go back the way that the call came
	}
	rt.noteUse(r, f)
	rt.Peers.NoteTurns(f)
	rt.Public.Settle(now, f, r.Call, r.Entrance)
	if !r.midway {
		rt.ALGs.Join(now, f, r.Ends(), r.payer())
	}
	return f, nil
}

// translate encodes the two parties for the callee's realm. If it fails, the ends
// hold nothing.
func (rt *Router) translate(now time.Time, r *Route) (ends [2]nat.End, err error) {
	caller, callee := &ends[nat.Caller], &ends[nat.Callee]
	// back is how the callee's packets will arrive.
	back := nat.Tuple{Link: r.Callee.Link.ID(), Proto: r.Tuple.Proto, Src: r.Tuple.Dst, Dst: r.Tuple.Src}
	if h := r.Caller.Host; h != nil {
		caller.Host = h.ID
	}
	if h := r.Callee.Host; h != nil {
		callee.Host, back.Src = h.ID, netip.AddrPortFrom(r.calleeAt, r.Callee.Port)
	}
	if r.IsPublic() {
		err = rt.mapPorts(now, r, caller, callee)
	} else if !r.ByAddress || r.Caller.Link.IsEdge() { // no host may see a shadow
		err = rt.bind(now, r, caller, callee)
	}
	switch {
	case err != nil:
		return ends, err
	case r.Callee.Endpoint.Kind == nat.Peer:
		back.Src, back.Dst = netip.AddrPortFrom(r.Session.In, r.Callee.Port), netip.AddrPortFrom(r.Session.Out, r.Caller.Port)
	case r.Callee.Endpoint.Kind == nat.Public:
		back = rt.answersTo(r, caller.Mapping.Public())
	case caller.Mapping != nil: // a hairpin
		back.Dst = caller.Mapping.Public()
	case caller.Binding != nil:
		back.Dst = netip.AddrPortFrom(caller.Binding.Proxy, r.Caller.Port)
	}
	caller.SetTuple(r.Tuple)
	callee.SetTuple(back)
	return ends, nil
}

// answersTo returns how a public callee's packets will arrive. The address may be one that was
// agreed on another uplink than the route's.
func (rt *Router) answersTo(r *Route, public netip.AddrPort) nat.Tuple {
	l := cmp.Or(rt.Site.LinkWith(public.Addr()), r.Callee.Link)
	return nat.Tuple{Link: l.ID(), Proto: r.Tuple.Proto, Src: r.Tuple.Dst, Dst: rt.Site.OnWire(l, public)}
}

// bind takes the proxy address of each party that a host of ours has to see.
func (rt *Router) bind(now time.Time, r *Route, caller, callee *nat.End) (err error) {
	payer := &r.payer().Owner
	switch {
	case r.Caller.Host == nil: // a peer's host
		caller.Binding = rt.mappedCaller(r)
		if caller.Binding == nil {
			caller.Binding, err = rt.Table.Bind(now, r.Caller.Endpoint, r.Session.Remote.Name, rt.Peers.Payer(r.Session.Peer))
		}
	case r.Subnet != nil:
		callee.Binding = rt.Table.Far.Binding(r.Session)
	case r.Session != nil:
		callee.Binding, err = rt.Table.Bind(now, r.Callee.Endpoint, r.Session.Remote.Name, payer)
	default:
		// The callee first, or the caller's new binding could take its address.
		if callee.Binding, err = rt.Table.Bind(now, r.Callee.Endpoint, "", payer); err == nil {
			caller.Binding, err = rt.Table.Bind(now, r.Caller.Endpoint, "", payer)
		}
	}
	return err
}

// mapPorts takes the public port of each party that is a host of ours.
func (rt *Router) mapPorts(now time.Time, r *Route, caller, callee *nat.End) (err error) {
	if h := r.Callee.Host; h != nil {
		s := h.Socket(r.Tuple.Proto, r.Callee.Port, r.Call.To.Addr())
		if r.Entrance.Shared {
			callee.Mapping = rt.Table.Ports.Lend(s, r.Call.To.Port(), r.Tuple.Src)
		} else {
			callee.Mapping = rt.Table.MapCalled(h, s, r.Call.To.Port())
		}
		if callee.Mapping == nil {
			return reason.NoMapping
		}
	}
	if r.Caller.Host == nil {
		return nil
	}
	if caller.Mapping, err = rt.mapCaller(now, r); err != nil && callee.Mapping != nil {
		callee.Mapping.Release()
	}
	return err
}

// mapCaller lets the flow share a port, unless an ALG may publish that, or it is a hairpin.
func (rt *Router) mapCaller(now time.Time, r *Route) (*nat.Mapping, error) {
	addr, err := rt.Source(r)
	if err != nil {
		return nil, err
	}
	h, proto := r.Caller.Host, r.Tuple.Proto
	s := h.Socket(proto, r.Caller.Port, addr)
	switch {
	case r.clashes, !r.had.IsValid() && rt.ALGs.WouldSplit(h, s):
		return rt.Table.MapElsewhere(now, h, s)
	case !r.Inbound && !rt.ALGs.HasPort(proto, r.Caller.Port) && !rt.ALGs.HasPort(proto, r.Callee.Port):
		return rt.Table.MapFor(now, h, s, rt.answersTo(r, netip.AddrPortFrom(addr, 0)), r.had.Port())
	case r.had.IsValid():
		if m := rt.Table.MapAt(h, s, r.had.Port()); m != nil {
			return m, nil
		}
	}
	return rt.Table.Map(now, h, s)
}

// Source returns the public address that a host of ours calls from. If an ALG
// arranged the flow, the far side expects the address that it has been using.
func (rt *Router) Source(r *Route) (netip.Addr, error) {
	if r.had.IsValid() {
		return r.had.Addr(), nil
	}
	if agreed, ok := rt.ALGs.AgreedSource(r.Caller.Pinhole, r.Callee.Pinhole); ok {
		return agreed, nil
	}
	if r.Callee.Endpoint.Kind == nat.Public {
		return rt.Site.PublicAddr(r.Caller.Host, r.Callee.Link)
	}
	return rt.Site.ExitAddr(r.Caller.Host)
}
