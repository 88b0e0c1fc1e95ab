package engine

import (
	"errors"
	"net/netip"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/public"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/cetp"
	"customeredge/nat"
)

// A Router decides on first packets, in three steps: it finds whom the packet is from
// and for (this file), admits it (admit.go), and opens its flow (open.go). It has no
// state of its own. It also knows a packet again that has been here before (halfway.go).
type Router struct{ Parts }

// A Route is who is calling whom.
type Route struct {
	Tuple          nat.Tuple
	Caller, Callee table.Party
	Session        *cetp.Session // if either is a peer's host
	Subnet         *site.Subnet  // if the caller used a mapped address

	ByAddress bool // the caller used the callee's real address
	Inbound   bool // the caller used one of our public addresses
	Call      public.Call
	Entrance  public.Entrance

	Basis Basis
	Rule  int // its index, if the basis is one

	// These are for a flow that exists already. excused says that it needs no allow rule, and had is the
	// public address and port that it comes from.
	isOld   bool
	excused bool
	had     netip.AddrPort
	seenAs  netip.Addr // the address by which its callee knows the caller

	calleeAt netip.Addr // of a host of ours: its address, or a shadow. An old flow brings its own
	native   bool       // it is IPv6, and the kernel carries it

	routed   *site.Link // where the machine would send it, if that is known
	clashes  bool       // as in [wire.Packet]
	unlisted bool       // the callee is a private address behind an interface that is not ours

	named *nat.Binding // the address that was called, if its name decides who that is

	midway bool // its connection is under way, so no ALG can start on it
}

// Ends returns the caller and the callee.
func (r *Route) Ends() [2]*table.Party { return [2]*table.Party{&r.Caller, &r.Callee} }

// route decodes a packet's addresses in the realm that it came from.
func (rt *Router) route(now time.Time, r *Route) error {
	src := r.Tuple.Src
	r.Caller.Port, r.Callee.Port = src.Port(), r.Tuple.Dst.Port()

	switch r.Caller.Link.Kind {
	case nat.Peer:
		s, err := rt.Peers.SessionOf(r.Tuple)
		if err != nil {
			return err
		}
		r.Session, r.Caller.Endpoint = s, peering.Remote(s)
		return rt.ToHost(r, rt.Site.Hosts.ByID(s.Local.ID))

	case nat.Public:
		if !rt.Site.IsFar(src) {
			return reason.SpoofedSource
		}
		r.Caller.Endpoint = nat.Endpoint{Kind: nat.Public, Addr: src.Addr()}
		return rt.Inbound(now, r)
	}

	h, err := rt.Site.Hosts.Identify(now, r.Caller.Link, src.Addr())
	if err != nil {
		return err
	}
	r.Caller.Host, r.Caller.Endpoint = h, h.Endpoint()
	return rt.FromHost(now, r)
}

// FromHost finds the callee for a host of ours.
func (rt *Router) FromHost(now time.Time, r *Route) (err error) {
	dst := r.Tuple.Dst
	switch subnet := rt.Site.Subnets.At(dst.Addr()); {
	case rt.Site.Config.ProxyPool.Contains(dst.Addr()):
		return rt.toProxy(r)
	case rt.Site.Owns(dst):
		return rt.Inbound(now, r) // a hairpin
	case subnet != nil:
		return rt.toSubnet(r, subnet)
	case rt.ALGs.IsStandIn(dst):
		return reason.StandIn
	case !rt.Site.IsFar(dst), r.routed != nil && r.routed.Kind == nat.Local:
		return rt.toAddress(r)
	}
	r.Callee.Endpoint = nat.Endpoint{Kind: nat.Public, Addr: r.Tuple.Dst.Addr()}
	r.Callee.Link, err = rt.Site.ExitFor(r.Caller.Host, r.routed)
	if r.isOld && errors.Is(err, reason.NoUplink) {
		r.Callee.Link = rt.Site.LinkWith(r.had.Addr())
		if r.Callee.Link != nil {
			return nil // the flow waits for its uplink to return
		}
	}
	return err
}

// toAddress finds the callee in another realm. If that is no host yet, it gets an identity
// only when it has been admitted.
func (rt *Router) toAddress(r *Route) error {
	a := r.Tuple.Dst.Addr()
	l := rt.Site.RealmAt(a)
	if !rt.Site.Config.Coexist || l == nil || l == r.Caller.Link {
		return reason.PrivateDestination
	}
	r.ByAddress = true
	return rt.ToHost(r, rt.hostAt(l, a))
}

func (rt *Router) hostAt(l *site.Link, a netip.Addr) *site.Host {
	if h := rt.Site.Hosts.At(l.Realm.Name, a); h != nil {
		return h
	}
	return site.Unlisted("", l.Realm.Name, a)
}

// Inbound finds the callee at one of our public addresses.
func (rt *Router) Inbound(now time.Time, r *Route) (err error) {
	c := &r.Call
	c.Caller, c.From, c.To, c.Proto = r.Caller.Endpoint, r.Tuple.Src.Addr(), rt.Site.Called(r.Tuple), r.Tuple.Proto
	if !rt.Site.Owns(c.To) {
		return reason.NotOurAddress
	}
	r.Inbound = true
	if r.Caller.Host != nil && r.isOld && r.had.IsValid() {
		c.From = r.had.Addr()
	} else if r.Caller.Host != nil {
		if c.From, err = rt.Site.ExitAddr(r.Caller.Host); err != nil {
			return err
		}
	}
	if r.Entrance, err = rt.Public.Enter(now, *c); err != nil {
		return err
	}
	r.Callee.Port = r.Entrance.Port
	return rt.ToHost(r, r.Entrance.Host)
}

func (rt *Router) toProxy(r *Route) error {
	b := rt.Table.Bindings.ByProxy(r.Tuple.Dst.Addr())
	switch {
	case b == nil:
		return reason.UnboundProxy
	case b.Endpoint.Kind == nat.Local:
		return rt.ToHost(r, rt.Site.Hosts.Of(b.Endpoint))
	case b.Endpoint.Kind != nat.Peer && b.Endpoint.Kind != nat.Named:
		return reason.StandIn
	case !rt.Site.IsPeer(table.ZoneOf(b)) || rt.Site.Tunnel() == nil:
		return reason.NoSuchHost
	}
	r.Callee.Endpoint, r.Callee.Link = b.Endpoint, rt.Site.Tunnel()
	return rt.toName(r, b)
}

// ToHost makes a host, which may be nil, the callee.
func (rt *Router) ToHost(r *Route, h *site.Host) error {
	if h == nil || !h.IsHere() {
		return reason.NoSuchHost
	}
	l, at, err := rt.locate(r, h)
	r.Callee.Host, r.Callee.Endpoint, r.Callee.Link, r.calleeAt = h, h.Endpoint(), l, at
	switch {
	case err != nil:
		return err
	case l == nil || !l.Up && !r.isOld:
		return reason.LinkDown
	// The host may have got that address while the interface was away, or had another subnet.
	case !rt.Site.IsHostAddr(l, at):
		return reason.NoSuchHost
	}
	return nil
}

// locate chooses among a callee's addresses.
func (rt *Router) locate(r *Route, h *site.Host) (*site.Link, netip.Addr, error) {
	switch {
	case r.ByAddress, r.calleeAt.IsValid() && r.calleeAt == h.Address:
		return rt.Site.Realm(h.Realm), h.Address, nil
	case r.calleeAt.IsValid() && rt.Site.Hosts.At(config.EdgeRealm, r.calleeAt) == h:
		return rt.Site.Edge(), r.calleeAt, nil
	}
	return rt.Site.Locate(h, r.Tuple.Proto, r.Callee.Port, r.Inbound)
}

// CalleeAt returns the address or the shadow at which a host of ours is called.
func (r *Route) CalleeAt() netip.Addr { return r.calleeAt }
