package inspect

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/internal/admin"
	"customeredge/internal/inet"
	"customeredge/nat"
)

// explainPort is the source port of the packet that Explain imagines.
const explainPort = 49152

// newHost is the name of one that the gateway has yet to see.
const newHost = "a new host"

// Explain routes and admits an imaginary first packet. It opens no flow and binds
// no address, but for a peer's host it asks that peer for a session; a channel
// means to call again when that is closed. The error is for a question that makes
// no sense.
func (i *Inspector) Explain(now time.Time, q admin.Question) (admin.Explanation, <-chan struct{}, error) {
	if from, to := inet.Canonical(q.From), inet.Canonical(q.To); i.isNative(from, to) {
		return i.explainNative(now, q, from, to)
	}
	r := engine.Route{Tuple: nat.Tuple{Proto: q.Proto}}
	r.Caller.Port, r.Callee.Port = explainPort, q.Port
	if err := i.imagineCaller(&r, inet.Canonical(q.From)); err != nil {
		return admin.Explanation{}, nil, err
	}
	err := i.imagineCallee(now, &r, inet.Canonical(q.To))
	if err == nil && r.Callee.Endpoint.Kind == nat.Peer && r.Caller.Host.ID == 0 {
		err = fmt.Errorf("only a host that this gateway has seen can call %s", q.To)
	}
	if _, verdict := errors.AsType[reason.Reason](err); err != nil && !verdict && !errors.Is(err, alg.ErrPending) {
		return admin.Explanation{}, nil, err
	}
	if x, ok := i.onTheSwitch(&r, inet.Canonical(q.To)); ok && err == nil {
		return x, nil, nil
	}
	if err == nil {
		err = i.engine.Router.Admit(now, &r)
	}
	if errors.Is(err, alg.ErrPending) {
		return admin.Explanation{}, i.engine.News(), nil
	}

	x := admin.Explanation{From: i.describeParty(&r, &r.Caller), To: i.describeParty(&r, &r.Callee), Admitted: err == nil, Rule: i.describeBasis(&r)}
	if err != nil {
		x.Reason = string(reason.Of(err))
		x.Advice = i.adviseOn(q, x)
		if x.Rule == "" {
			x.Rule = strings.TrimPrefix(strings.TrimPrefix(err.Error(), x.Reason), ": ")
		}
		return x, nil, nil
	}
	x.Sent, x.Delivered = i.describeTranslation(&r)
	x.ALG = i.ALGs.WouldFollow(q.Proto, r.Ends())
	return x, nil, nil
}

// onTheSwitch explains a call to a name that gives a real address.
func (i *Inspector) onTheSwitch(r *engine.Route, to string) (admin.Explanation, bool) {
	label, zone := i.splitName(to)
	from := r.Caller.Host
	if from == nil || i.engine.DirectNeighbour(from, label, zone) == nil {
		return admin.Explanation{}, false
	}
	return admin.Explanation{
		From: i.describeParty(r, &r.Caller), To: i.describeParty(r, &r.Callee), Admitted: true,
		Rule: fmt.Sprintf("realm %s is direct, so the name gives the real address and the gateway sees no packet", from.Realm),
	}, true
}

// splitName returns the label and zone of a name, which is ours if it has no other.
func (i *Inspector) splitName(name string) (label, zone string) {
	if at, zone, ok := i.Site.SplitPlace(name); ok {
		return at.String(), zone
	}
	if label, zone, _ = strings.Cut(name, "."); i.Site.IsPeer(zone) {
		return label, zone
	}
	return strings.TrimSuffix(name, "."+i.Site.Config.Zone), i.Site.Config.Zone
}

// imagineCaller reads a name, a public address, or a private one as ADDRESS or
// REALM:ADDRESS.
func (i *Inspector) imagineCaller(r *engine.Route, from string) error {
	c := &r.Caller
	if a, err := netip.ParseAddr(from); err == nil && a.Is6() {
		return i.imagineFace(r, a)
	}
	realm, text, qualified := strings.Cut(from, ":")
	if !qualified {
		realm, text = "", from
	}
	a, err := netip.ParseAddr(text)
	switch label, zone := i.splitName(from); {
	case err == nil && !qualified && i.Site.Subnets.At(a) != nil && i.Site.IsProxy(a):
		at, zone, ok := i.Site.Subnets.Place(a)
		if !ok {
			return fmt.Errorf("%v stands for no host; \"ces peers\" says what its subnet leads to", a)
		}
		i.imaginePeersHost(r, at.String(), zone)
	case err == nil && a.Is4() && (qualified || i.Site.IsInner(a)):
		if c.Link, err = i.realmOf(realm, a); err != nil {
			return err
		}
		if c.Host = i.Site.Hosts.At(c.Link.Realm.Name, a); c.Host == nil {
			c.Host = site.Unlisted("", c.Link.Realm.Name, a)
		}
	case err == nil && i.Site.IsOutside(a) && len(i.Site.Uplinks()) > 0:
		c.Link, c.Endpoint = i.Site.Uplinks()[0], nat.Endpoint{Kind: nat.Public, Addr: a}
	case zone != i.Site.Config.Zone:
		i.imaginePeersHost(r, label, zone)
	default:
		if c.Host = i.hostNamed(label); c.Host == nil || i.Site.Realm(c.Host.Realm) == nil {
			return fmt.Errorf("%q is not a host that is here, a peer's host or a public IPv4 address", from)
		}
		c.Link, a = i.Site.Realm(c.Host.Realm), c.Host.Address
		if f := i.Site.Faces.Liveliest(c.Host); f != nil && !a.IsValid() {
			return i.imagineFace(r, f.Addr)
		}
	}
	if c.Host != nil {
		c.Endpoint = c.Host.Endpoint()
	}
	r.Tuple.Src = netip.AddrPortFrom(a, explainPort)
	return nil
}

// realmOf returns the one realm, of that name if it is not empty, where a host can
// have an address.
func (i *Inspector) realmOf(name string, a netip.Addr) (found *site.Link, err error) {
	for _, r := range i.Site.Config.Realms {
		if l := i.Site.Realm(r.Name); l != nil && (name == "" || name == r.Name) && i.Site.IsHostAddr(l, a) {
			if found != nil {
				return nil, fmt.Errorf("%v is in both %s and %s; write %[2]s:%[1]v", a, found.Realm.Name, r.Name)
			}
			found = l
		}
	}
	if found == nil {
		return nil, fmt.Errorf("no host of %s can have the address %v", cmp.Or(name, "any realm"), a)
	}
	return found, nil
}

// imagineCallee does what DNS and then the packet's destination would.
func (i *Inspector) imagineCallee(now time.Time, r *engine.Route, to string) error {
	dst, err := netip.ParseAddr(to)
	if v4, ok := i.Site.Embedded(dst); ok {
		dst = v4
	}
	label, zone := i.splitName(to)
	h := i.hostNamed(label)
	switch from := r.Caller.Endpoint.Kind; {
	case err == nil && (!dst.Is4() || from == nat.Peer):
		return fmt.Errorf("%s cannot be called from there; give a host's name", to)
	case err == nil:
	case zone != i.Site.Config.Zone && from == nat.Local && r.Caller.Host.ID != 0:
		r.Callee.Endpoint, r.Callee.Link = nat.Endpoint{Kind: nat.Peer, Zone: zone}, i.Site.Tunnel()
		s, err := i.Peers.Open(now, r.Caller.Host, zone, site.HostLabelled(label))
		if err == nil {
			r.Callee.Endpoint = peering.Remote(s)
		}
		return err
	case zone != i.Site.Config.Zone:
		return fmt.Errorf("only a host that this gateway has seen can call %s", to)
	case h == nil:
		return fmt.Errorf("%q is not a host that is here or a peer's host; for the Internet, give an address", to)
	case from != nat.Public:
		return i.engine.Router.ToHost(r, h)
	default:
		r.Call.Named = h
		if dst, err = i.publicAddress(h, r.Tuple.Proto, r.Callee.Port); err != nil {
			r.Callee.Host, r.Callee.Endpoint = h, h.Endpoint()
			return err
		}
	}
	r.Tuple.Dst = netip.AddrPortFrom(dst, r.Callee.Port)
	if t := i.Site.TransitAt(r.Tuple.Dst); t != nil && r.Caller.Host == nil {
		return fmt.Errorf("%v is lent to %s, which gets all that is sent there; ask that gateway", r.Tuple.Dst, t.Zone)
	}
	if r.Caller.Host == nil {
		err = i.engine.Router.Inbound(now, r)
	} else {
		err = i.engine.Router.FromHost(now, r)
	}
	if h != nil && (errors.Is(err, reason.NoMapping) || err == nil && r.Callee.Host != h) {
		r.Callee.Host, r.Callee.Endpoint, r.Callee.Link = h, h.Endpoint(), i.Site.Realm(h.Realm)
		return fmt.Errorf("%w: it has no public_address, forward, or rule with a pool for this", reason.NoMapping)
	}
	return err
}

// publicAddress returns where the public would call a port of a host. A forward comes
// before the pool, for which there would be a hold.
func (i *Inspector) publicAddress(h *site.Host, proto nat.Proto, port uint16) (netip.Addr, error) {
	if h.PublicAddress.IsValid() {
		return h.PublicAddress, nil
	}
	own, err := i.Site.PublicAddr(h, i.Site.Uplink(h))
	if err != nil {
		return own, fmt.Errorf("%w: %s", err, reason.Of(err).Text())
	}
	forward, pool := i.Public.ForwardAt(proto, netip.AddrPortFrom(own, port)), i.Site.Pool()
	if (forward == nil || forward.Host != h.Name) && len(pool) > 0 {
		return pool[0], nil
	}
	return own, nil
}

func (i *Inspector) describeParty(r *engine.Route, p *table.Party) admin.Party {
	m, is6 := i.address6(r, p)
	switch ep := p.Endpoint; {
	case is6 && p.Host.ID == 0:
		return admin.Party{Name: newHost, Realm: p.Host.Realm, Address: m.V6}
	case is6:
		return admin.Party{Name: i.Table.NameOf(ep), Realm: p.Host.Realm, Address: m.V6}
	case p.Host != nil && p.Host.ID == 0:
		return admin.Party{Name: newHost, Realm: p.Host.Realm, Address: p.Host.Address}
	case p.Host != nil:
		return admin.Party{Name: i.Table.NameOf(ep), Realm: p.Host.Realm, Address: p.Host.Address}
	case ep.Kind == nat.Peer && r.Session != nil:
		a, _ := i.mappedAddress(r)
		return admin.Party{Name: i.farName(r.Session), Realm: ep.Zone, Address: a}
	case r.Subnet != nil:
		name, _ := i.Table.Far.NameAt(r.Tuple.Dst.Addr())
		return admin.Party{Name: name, Realm: ep.Zone, Address: r.Tuple.Dst.Addr()}
	case ep.Kind == nat.Peer:
		return admin.Party{Realm: ep.Zone}
	case ep.Kind == nat.Public:
		return admin.Party{Realm: "public", Address: ep.Addr}
	}
	return admin.Party{Address: r.Tuple.Dst.Addr()}
}

func (i *Inspector) describeBasis(r *engine.Route) string {
	forward := i.Public.ForwardAt(r.Tuple.Proto, r.Tuple.Dst)
	switch h := r.Callee.Host; r.Basis {
	case engine.ByDenial:
		return fmt.Sprintf("deny rule %d of %s", r.Rule+1, r.Caller.Host.Name)
	case engine.ByRealmDenial:
		return fmt.Sprintf("deny rule %d of realm %s", r.Rule+1, r.Caller.Host.Realm)
	case engine.ByRule:
		return describeRule(h.Allow, r.Rule, h.Name)
	case engine.ByRealmRule:
		return describeRule(i.Site.RealmAllow(h.Realm), r.Rule, "realm "+h.Realm)
	case engine.ByDefault:
		return "no deny rule keeps a host from the Internet"
	case engine.ByNeighbours:
		return "a host can be reached from its own realm"
	case engine.ByPinhole:
		return "a pinhole that an ALG has opened"
	case engine.ByEcho:
		return "ping passes over IPv6, as RFC 4890 asks"
	case engine.ByKnock:
		return "the callee has sent to the caller's public port"
	case engine.ByPeer:
		return "the services that " + r.Session.Peer + " says its host admits"
	case engine.ByEntrance:
		switch {
		case r.Entrance.Shared && forward != nil:
			return "a forward of " + h.Name
		case r.Entrance.Shared:
			return fmt.Sprintf("allow rule %d of %s, after a DNS query or by its web name", h.Allow.Find(policy.Caller{Kind: nat.Public, Addr: r.Call.From}, r.Tuple.Proto, r.Callee.Port)+1, h.Name)
		}
		return "the host has sent from that port to the caller, or has mapped it"
	case engine.ByNothing:
		if forward != nil && r.Caller.Endpoint.Kind == nat.Public {
			return fmt.Sprintf(`the "from" of a forward of %s leaves out the caller`, h.Name)
		}
		if n := len(i.Site.RealmAllow(h.Realm)); n > 0 {
			return fmt.Sprintf("none of the %d allow rules of %s and realm %s names both the caller and the port", len(h.Allow)+n, h.Name, h.Realm)
		}
		return fmt.Sprintf("none of the %d allow rules of %s names both the caller and the port", len(h.Allow), h.Name)
	}
	return ""
}

// describeRule says where to find one of a host's or a realm's allow rules.
func describeRule(rules policy.Rules, i int, owner string) string {
	if place := rules[i].Place; place != "" {
		return `"reach" at ` + place
	}
	return fmt.Sprintf("allow rule %d of %s", i+1, owner)
}

// describeTranslation is what opening the flow would do, with nothing allocated.
func (i *Inspector) describeTranslation(r *engine.Route) (sent, delivered string) {
	port := func(p uint16) string {
		if r.Tuple.Proto == nat.ICMP {
			return ""
		}
		return fmt.Sprint(":", p)
	}
	// as is how a party's side of the gateway sees it, and proxy how the other does.
	as := func(p *table.Party) string {
		switch {
		case p.Host != nil:
			return p.Host.Address.String()
		case p.Endpoint.Kind == nat.Peer:
			return "the tunnel"
		}
		return p.Endpoint.Addr.String()
	}
	proxy := func(p *table.Party) string {
		if a, ok := i.mappedAddress(r); ok && p.Host == nil {
			return a.String()
		}
		if b := i.Table.Bindings.ByEndpoint(p.Endpoint); b != nil {
			return b.Proxy.String()
		}
		return "a new proxy address"
	}
	src, dst := proxy(&r.Caller), proxy(&r.Callee)+port(r.Callee.Port)
	if r.ByAddress {
		src, dst = as(&r.Caller), as(&r.Callee)+port(r.Callee.Port)
	}
	if r.IsPublic() {
		src, dst = as(&r.Caller), r.Tuple.Dst.Addr().String()+port(r.Tuple.Dst.Port())
		if r.Caller.Host != nil {
			public, _ := i.engine.Router.Source(r) // routing has found an uplink
			src = public.String()
		}
	}
	sent = as(&r.Caller) + " > " + dst
	if m, is6 := i.address6(r, &r.Caller); is6 {
		sent = m.V6.String() + " > " + inIPv6(m, dst)
	}
	if r.Callee.Endpoint.Kind == nat.Peer {
		return sent, i.seenThere(r) + " > " + i.farName(r.Session) + port(r.Callee.Port)
	}
	if m, is6 := i.address6(r, &r.Callee); is6 && r.Tuple.Proto == nat.ICMP {
		return sent, inIPv6(m, src) + " > " + m.V6.String()
	} else if is6 {
		return sent, inIPv6(m, src) + " > " + netip.AddrPortFrom(m.V6, r.Callee.Port).String()
	}
	return sent, src + " > " + as(&r.Callee) + port(r.Callee.Port)
}
