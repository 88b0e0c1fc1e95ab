package inspect

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/words"
	"customeredge/internal/admin"
	"customeredge/internal/siit"
	"customeredge/nat"
)

// Operators never see a shadow. What passes the edge is shown as the IPv6 host has it.

// shown returns the addresses of a packet as they are on the host's link.
func (i *Inspector) shown(src, dst netip.AddrPort) admin.Tuple {
	for _, a := range [...]netip.Addr{src.Addr(), dst.Addr()} {
		if m, ok := i.Site.Faces.Mapping(a); ok && src.Addr().Is4() && dst.Addr().Is4() {
			return admin.Tuple{Src: netip.AddrPortFrom(m.To6(src.Addr()), src.Port()), Dst: netip.AddrPortFrom(m.To6(dst.Addr()), dst.Port())}
		}
	}
	return admin.Tuple{Src: src, Dst: dst}
}

// linkName returns the interface by which a packet from an address came to the gateway.
func (i *Inspector) linkName(l *site.Link, src netip.Addr) string {
	if m, ok := i.Site.Faces.Mapping(src); ok && l.IsEdge() {
		if own := i.Site.RealmOf6(m.V6); own != nil {
			return own.Name
		}
	}
	return l.Name
}

func (i *Inspector) proxy6(proxy netip.Addr) netip.Addr {
	if !i.Site.Config.IPv6 {
		return netip.Addr{}
	}
	return siit.Embed(i.Site.ProxyPrefix, proxy)
}

func (i *Inspector) statusOfIPv6() *admin.IPv6 {
	if !i.Site.Config.IPv6 {
		return nil
	}
	s := &admin.IPv6{ProxyPrefix: i.Site.ProxyPrefix, Addresses: i.Site.Faces.Len()}
	if slices.ContainsFunc(i.Site.Uplinks(), func(l *site.Link) bool { return l.Native != 0 }) {
		s.ProviderPrefix = i.Site.ProviderPrefix
	}
	return s
}

// nameAt6 names who has an address, or else gives that.
func (i *Inspector) nameAt6(a netip.Addr) string {
	if f := i.Site.Faces.At(i.Site.RealmOf6(a), a); f != nil && f.Host != nil {
		return i.Table.NameOf(f.Host.Endpoint())
	}
	if v4, ok := i.Site.Embedded(a); ok {
		if b := i.Table.Bindings.ByProxy(v4); b != nil {
			return i.Table.NameOf(b.Endpoint)
		}
	}
	return a.String()
}

// AppendNative describes a connection that the kernel carries, if it passes the gateway and is admitted.
func (i *Inspector) AppendNative(list []admin.Flow, now time.Time, t nat.Tuple, out nat.Link, state nat.State) []admin.Flow {
	_, isFromEdge := i.Site.Embedded(t.Src.Addr())
	in := i.Site.NativeLink(t.Link)
	if isFromEdge || siit.WellKnown.Contains(t.Dst.Addr()) && in != nil && in.Kind == nat.Local && in.Realm.NAT64 || i.Site.ProxyPrefix.Contains(t.Dst.Addr()) {
		return list // conntrack follows half of a translated flow
	}
	if out == 0 || !i.engine.Router.JudgesNative(t.Link, out) || i.engine.Native.Forbids(now, t, out) {
		return list
	}
	addrs := admin.Tuple{Src: t.Src, Dst: t.Dst}
	f := admin.Flow{
		Proto: t.Proto.String(), Path: "local", From: i.nameAt6(t.Src.Addr()), To: i.nameAt6(t.Dst.Addr()),
		Sent: addrs, Delivered: addrs, State: state.String(), Native: true,
	}
	if to := i.Site.NativeLink(out); to == nil || to.Kind != nat.Local {
		f.Path = "public-out"
	} else if i.Site.NativeLink(t.Link).Kind != nat.Local {
		f.Path = "public-in"
	}
	return append(list, f)
}

// AddMatches adds to what a search has found the flows that match among some others. They get
// up to half of the rows.
func AddMatches(found *admin.Found[admin.Flow], flows iter.Seq[admin.Flow], s Search) {
	query := words.Parse(s.Text)
	var more []admin.Flow
	for f := range flows {
		row := appendAddrs(appendWords(nil, f.Path, f.State, "native ipv6"), f.Sent.Src, f.Sent.Dst)
		row = appendPort(row, f.Proto, '/', f.Sent.Dst.Port())
		row = appendParty(appendParty(row, f.From, f.Sent.Src.Port()), f.To, f.Sent.Dst.Port())
		if query.Matches(row) {
			if found.Matches++; len(more) < max(s.Limit/2, s.Limit-len(found.Rows)) {
				more = append(more, f)
			}
		}
	}
	found.Rows = append(found.Rows[:min(len(found.Rows), s.Limit-len(more))], more...)
}

// isNative reports whether a question is about IPv6 between real addresses.
func (i *Inspector) isNative(from, to string) bool {
	if dst, err := netip.ParseAddr(to); err == nil {
		_, isEmbedded := i.Site.Embedded(dst)
		return dst.Is6() && !isEmbedded
	}
	src, err := netip.ParseAddr(from)
	return err == nil && src.Is6() && i.Site.IsOutside6(src)
}

// explainNative is Explain for IPv6 between real addresses.
func (i *Inspector) explainNative(now time.Time, q admin.Question, from, to string) (admin.Explanation, <-chan struct{}, error) {
	if !i.Site.Config.IPv6 {
		return admin.Explanation{}, nil, errors.New(`IPv6 is left to the kernel, where no rule holds; add "ipv6: true" to the config`)
	}
	src, in, err := i.imagineNative(from)
	if err != nil {
		return admin.Explanation{}, nil, err
	}
	dst, out, err := i.imagineNative(to)
	if err != nil {
		return admin.Explanation{}, nil, err
	}
	if in.Kind != nat.Local && out.Kind != nat.Local {
		return admin.Explanation{}, nil, fmt.Errorf("neither %s nor %s is in a realm", from, to)
	}
	r := engine.Route{Tuple: nat.Tuple{Link: in.ID(), Proto: q.Proto, Src: netip.AddrPortFrom(src, explainPort), Dst: netip.AddrPortFrom(dst, q.Port)}}
	by := out.ID()
	if out.Kind != nat.Local && dst.IsPrivate() && i.Site.Config.Coexist {
		by = math.MaxInt32 // an interface that is not in the config
	}
	err = i.engine.Router.AdmitNative(now, &r, by, engine.Old)
	x := admin.Explanation{From: i.describeParty(&r, &r.Caller), To: i.describeParty(&r, &r.Callee), Admitted: err == nil, Rule: i.describeBasis(&r)}
	x.From.Address, x.To.Address = src, dst
	if err != nil {
		x.Reason = string(reason.Of(err))
		x.Advice = i.adviseOn(q, x)
		return x, nil, nil
	}
	if x.Sent = fmt.Sprint(src, " > ", r.Tuple.Dst); q.Proto == nat.ICMP {
		x.Sent = fmt.Sprint(src, " > ", dst)
	}
	x.Delivered = x.Sent
	return x, nil, nil
}

func (i *Inspector) imagineNative(party string) (netip.Addr, *site.Link, error) {
	a, err := netip.ParseAddr(party)
	if label, zone := i.splitName(party); err != nil && zone == i.Site.Config.Zone && i.hostNamed(label) != nil {
		if f := i.Site.Faces.Liveliest(i.hostNamed(label)); f != nil {
			a = f.Addr
		}
	}
	switch l := i.Site.RealmOf6(a); {
	case l != nil:
		return a, l, nil
	case a.Is6() && i.Site.IsOutside6(a) && len(i.Site.Uplinks()) > 0:
		return a, i.Site.Uplinks()[0], nil
	}
	return a, nil, fmt.Errorf("%q is not an IPv6 address in a realm or on the Internet, nor a host here that is known to have one", party)
}

// imagineFace makes the caller an IPv6 address in a realm.
func (i *Inspector) imagineFace(r *engine.Route, a netip.Addr) error {
	l := i.Site.RealmOf6(a)
	if l == nil {
		return fmt.Errorf("no host of any realm can have the address %v", a)
	}
	r.Caller.Link, r.Caller.Host = i.Site.Edge(), site.Unlisted("", l.Realm.Name, netip.Addr{})
	if f := i.Site.Faces.At(l, a); f != nil && f.Host != nil {
		r.Caller.Host = f.Host
	}
	r.Caller.Endpoint, r.Tuple.Src = r.Caller.Host.Endpoint(), netip.AddrPortFrom(a, explainPort)
	return nil
}

// address6 returns the one that a party has on a route, if it speaks IPv6 there.
func (i *Inspector) address6(r *engine.Route, p *table.Party) (siit.Mapping, bool) {
	if p == &r.Callee {
		return i.Site.Faces.Mapping(r.CalleeAt())
	}
	m := siit.Mapping{V6: r.Tuple.Src.Addr(), Prefix: i.Site.ProxyPrefix}
	if p.Host != nil && r.Callee.Endpoint.Kind == nat.Public && i.Site.HasNAT64(p.Host.Realm) {
		m.Prefix = siit.WellKnown
	}
	return m, p.Host != nil && m.V6.Is6()
}

// inIPv6 rewrites the IPv4 addresses in one side of a translation, such as "198.18.0.1:80".
func inIPv6(m siit.Mapping, text string) string {
	if at, err := netip.ParseAddrPort(text); err == nil && at.Addr().Is4() {
		return netip.AddrPortFrom(siit.Embed(m.Prefix, at.Addr()), at.Port()).String()
	}
	if a, err := netip.ParseAddr(text); err == nil && a.Is4() {
		return siit.Embed(m.Prefix, a).String()
	}
	return text
}
