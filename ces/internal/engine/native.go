package engine

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/internal/siit"
	"customeredge/nat"
)

// IPv6 between real addresses is native: the kernel carries it untranslated, and tracks its
// connections. The engine judges the first packet of each, by the rules that it has for IPv4.

// A Passage is the first packet of a native connection.
type Passage struct {
	In, Out nat.Link // Out is zero if it is for the machine itself
	*packet.View6
	Announced bool // in an FTP or TFTP connection that was admitted
}

// A Judgement is what becomes of it.
type Judgement uint8

// The judgements.
const (
	Undecided Judgement = iota // ask again after News
	Admitted
	Refused // and the sender is to be told
	Ignored
)

// Native judges such connections.
type Native struct {
	engine *Engine
	echoes echoes
}

// Judge decides on the first packet of a connection. parsed is the error from parsing it, if any.
func (n *Native) Judge(now time.Time, p Passage, parsed error) Judgement {
	e := n.engine
	e.now = now
	r := Route{Tuple: p.tuple()}
	err := n.check(p, parsed)
	if err == nil {
		err = e.Router.AdmitNative(now, &r, p.Out, p.kind())
	}
	if err == nil && r.Basis == ByEcho {
		err = n.echoes.allow(now, &r)
	}
	e.cutOffDeparted()
	if _, waits := reason.WaitIn(err); waits {
		return Undecided
	}
	if err == nil {
		e.Counters.Event("ipv6", "admitted")
		e.observer.Saw(p.arrival())
		e.observer.Kept()
		return Admitted
	}
	n.refuse(p, err)
	problem, _ := problemFor(err)
	if problem == packet.Prohibited || errors.Is(err, reason.NoAnchor) || errors.Is(err, reason.UnlistedInterface) {
		if h := r.Caller.Host; h != nil && h.MayGetError(now, errorsPerSecond) {
			return Refused
		}
	}
	return Ignored
}

// echoes limits the pings from the public, for each of which the kernel keeps state.
type echoes struct {
	all     errorRate
	unknown *rate.Limiter // to an address that the kernel must ask its link for
}

func newEchoes() echoes {
	const perSecond = 32
	return echoes{unknown: rate.NewLimiter(perSecond, perSecond)}
}

func (e *echoes) allow(now time.Time, r *Route) error {
	if r.Callee.Host.ID == 0 && !e.unknown.AllowN(now, 1) || !e.all.allow(now, r.Tuple.Src.Addr()) {
		return reason.PingRate
	}
	return nil
}

// Drop counts a packet that is dropped outside the engine. If p.In is zero, the link is found from the
// source address.
func (n *Native) Drop(now time.Time, p Passage, why reason.Reason) {
	e := n.engine
	e.now = now
	if p.In == 0 {
		p.In = e.Site.RealmOf6(p.Src.Addr()).IDOrZero()
	}
	n.refuse(p, why)
}

func (n *Native) refuse(p Passage, err error) {
	e, a := n.engine, p.arrival()
	e.Counters.Drop(reason.Of(err), 1)
	e.observer.Saw(a)
	e.observer.Dropped(a, reason.Of(err))
}

func (p Passage) tuple() nat.Tuple {
	return nat.Tuple{Link: p.In, Proto: p.Proto, Src: p.Src, Dst: p.Dst}
}

// arrival is the packet as an observer sees it.
func (p Passage) arrival() *wire.Arrival {
	return &wire.Arrival{Packet: wire.Packet{Link: p.In}, View: packet.View{Proto: p.Proto, Src: p.Src, Dst: p.Dst}, Native: p.View6}
}

// A NativeKind is what sets a first packet apart.
type NativeKind uint8

// The kinds.
const (
	Ordinary NativeKind = iota
	Announced
	Old // of a connection that is open, so that no link is asked who its parties are
)

func (p Passage) kind() NativeKind {
	if p.Announced {
		return Announced
	}
	return Ordinary
}

// check refuses what can open no connection. Conntrack has passed the errors and the
// answers that belong to one.
func (n *Native) check(p Passage, parsed error) error {
	const firstOfMobility, lastOfMobility = 144, 147 // RFC 4890, section 4.3.2
	typ, isICMP := p.ICMPType()
	switch in := n.engine.Site.NativeLink(p.In); {
	case errors.Is(parsed, packet.ErrSourceRoute):
		return reason.SourceRouted
	case parsed != nil:
		return reason.Malformed
	case p.IsFragment(): // the kernel has joined those that are sound
		return reason.BadFragment
	case !isICMP, typ == packet.EchoRequest6:
	case typ <= packet.EchoReply6:
		return reason.NoFlow
	case typ < firstOfMobility || typ > lastOfMobility || in == nil || in.Kind != nat.Local:
		return reason.Unsupported
	}
	return nil
}

// AdmitNative finds the parties to a route that has only its tuple, and applies their rules.
func (rt *Router) AdmitNative(now time.Time, r *Route, out nat.Link, kind NativeKind) (err error) {
	r.native, r.ByAddress = true, true
	r.Caller.Port, r.Callee.Port = r.Tuple.Src.Port(), r.Tuple.Dst.Port()
	if r.Caller.Host == nil {
		if err := rt.nativeCaller(now, r, kind); err != nil {
			return err
		}
	}
	if err := rt.nativeCallee(now, r, out, kind); err != nil {
		return err
	}
	switch caller, callee := r.Caller.Host, r.Callee.Host; {
	case rt.denies(r):
		return reason.DenyRule
	case callee == nil:
		r.Basis = ByDefault
	case kind == Announced && !slices.ContainsFunc([]string{"ftp", "tftp"}, func(alg string) bool { return caller.Disables(alg) || callee.Disables(alg) }):
		r.Basis = ByPinhole
	case caller != nil && out != 0 && rt.Site.Neighbours(caller, callee):
		r.Basis = ByNeighbours
	case rt.allows(r, callee.Allow):
		r.Basis = ByRule
	case out != 0 && rt.allows(r, rt.Site.RealmAllow(callee.Realm)):
		r.Basis = ByRealmRule
	case caller == nil && r.Tuple.Proto == nat.ICMP:
		r.Basis = ByEcho
	default:
		r.Basis = ByNothing
		return reason.NoRule
	}
	return nil
}

func (rt *Router) nativeCaller(now time.Time, r *Route, kind NativeKind) (err error) {
	src, in := r.Tuple.Src.Addr(), rt.Site.NativeLink(r.Tuple.Link)
	r.Caller.Link = in
	switch {
	case in == nil:
		return reason.UnknownLink
	case in.Kind == nat.Local:
		err = rt.nativeHost(now, &r.Caller, src, site.Itself, kind)
	case !rt.Site.IsOutside6(src):
		return reason.SpoofedSource
	default:
		r.Caller.Endpoint = nat.Endpoint{Kind: nat.Public, Addr: src}
	}
	return err
}

func (rt *Router) nativeHost(now time.Time, p *table.Party, a netip.Addr, by site.Asker, kind NativeKind) (err error) {
	f := rt.Site.Faces.At(p.Link, a)
	if kind != Old {
		if f, err = rt.Site.Faces.Identify(now, p.Link, a, by); err != nil {
			return err
		}
	}
	p.Host = site.Unlisted("", p.Link.Realm.Name, netip.Addr{})
	if f != nil && f.Host != nil {
		p.Host = f.Host
	}
	p.Endpoint = p.Host.Endpoint()
	return nil
}

func (rt *Router) nativeCallee(now time.Time, r *Route, out nat.Link, kind NativeKind) error {
	dst, l, caller := r.Tuple.Dst.Addr(), rt.Site.NativeLink(out), r.Caller.Host
	r.Callee.Link = l
	switch {
	case out == 0:
		r.Callee.Host = rt.Site.Self()
		if r.Callee.Host == nil {
			r.Callee.Host = site.Unlisted("", "", dst)
		}
		return nil
	case l.IsEdge(): // the kernel lets in all that is from the realm's own prefixes
		return reason.SpoofedSource
	case l != nil && l.Kind == nat.Local:
		return rt.nativeInRealm(now, r, kind)
	case l == nil && !rt.Site.Config.Coexist:
		return reason.UnlistedInterface
	case l != nil && rt.Site.Config.Anchor != "" && caller != nil && !caller.PublicAddress.IsValid():
		return reason.NoAnchor // it would show where the site is
	}
	// A provider's NAT64 must be no way round a rule.
	for _, p := range [...]netip.Prefix{siit.WellKnown, rt.Site.ProviderPrefix} {
		if v4, ok := siit.Extract(p, dst); ok {
			dst = v4
		}
	}
	r.Callee.Endpoint, r.unlisted = nat.Endpoint{Kind: nat.Public, Addr: dst}, l == nil && dst.IsPrivate()
	return nil
}

// nativeInRealm finds the callee in a realm. For a caller from outside, it asks the link who has the
// address only if some host there admits that caller. So a scan causes no neighbour discovery.
func (rt *Router) nativeInRealm(now time.Time, r *Route, kind NativeKind) error {
	t, by := r.Tuple, site.Insider
	if r.Caller.Host == nil {
		by = site.Outsider
		if !rt.Site.Faces.MayBePublic(r.Callee.Link.Realm.Name, t.Src.Addr(), t.Proto, t.Dst.Port()) {
			kind = Old
		}
	}
	if !r.Callee.Link.HasMAC(t.Dst.Addr()) {
		kind = Old // only the config can say who is there
	}
	err := rt.nativeHost(now, &r.Callee, t.Dst.Addr(), by, kind)
	if errors.Is(err, reason.SpoofedSource) {
		return reason.NoSuchHost
	}
	return err
}

// Forbids reports whether the rules would refuse a connection that is open.
func (n *Native) Forbids(now time.Time, t nat.Tuple, out nat.Link) bool {
	const dnsPort, dhcpPort = 53, 547
	r := Route{Tuple: t}
	isServed := out == 0 && (t.Proto == nat.ICMP || t.Dst.Port() == dnsPort || t.Dst.Port() == dhcpPort) // to any realm
	if isServed || !n.engine.Router.JudgesNative(t.Link, out) {
		return false
	}
	err := n.engine.Router.AdmitNative(now, &r, out, Old)
	return errors.Is(err, reason.DenyRule) || errors.Is(err, reason.NoRule) || errors.Is(err, reason.NoAnchor)
}

// JudgesNative reports whether the engine is asked about connections between two interfaces.
func (rt *Router) JudgesNative(from, to nat.Link) bool {
	in, out := rt.Site.NativeLink(from), rt.Site.NativeLink(to)
	switch {
	case in == nil || in.IsEdge() || out.IsEdge():
		return false
	case in.Kind == nat.Local:
		return to != 0 || in.Realm.Isolated
	}
	return out != nil && out.Kind == nat.Local
}
