package engine

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"customeredge/alg"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/internal/inet"
	"customeredge/nat"
)

// explainPort is the source port of the packet that Explain imagines.
const explainPort = 49152

// Explain routes and admits an imaginary first packet. It opens no flow and binds
// no address, but for a peer's host it asks that peer for a session; a channel
// means to call again when that is closed. The error is for a question that makes
// no sense.
func (e *Engine) Explain(now time.Time, q admin.Question) (admin.Explanation, <-chan struct{}, error) {
	e.now = now
	r := route{tuple: nat.Tuple{Proto: q.Proto}}
	r.caller.Port, r.callee.Port = explainPort, q.Port
	if err := e.imagineCaller(&r, inet.Canonical(q.From)); err != nil {
		return admin.Explanation{}, nil, err
	}
	err := e.imagineCallee(&r, inet.Canonical(q.To))
	if err == nil && r.callee.Endpoint.Kind == nat.Peer && r.caller.host.id == 0 {
		err = fmt.Errorf("only a host that this gateway has seen can call %s", q.To)
	}
	if _, verdict := errors.AsType[Reason](err); err != nil && !verdict && !errors.Is(err, alg.ErrPending) {
		return admin.Explanation{}, nil, err
	}
	if err == nil {
		err = e.admit(&r)
	}
	if errors.Is(err, alg.ErrPending) {
		return admin.Explanation{}, e.news(), nil
	}

	x := admin.Explanation{From: e.describeParty(&r, &r.caller), To: e.describeParty(&r, &r.callee), Admitted: err == nil, Rule: e.describeBasis(&r)}
	if err != nil {
		x.Reason = string(reasonOf(err))
		if x.Rule == "" {
			x.Rule = strings.TrimPrefix(strings.TrimPrefix(err.Error(), x.Reason), ": ")
		}
		return x, nil, nil
	}
	x.Sent, x.Delivered = e.describeTranslation(&r)
	if m, _ := e.modeFor(&r); m.plugin != nil && !r.disables(m.plugin) {
		x.ALG = m.plugin.Name
	}
	return x, nil, nil
}

// splitName returns the label and zone of a name, which is ours if it has no other.
func (e *Engine) splitName(name string) (label, zone string) {
	if label, zone, _ = strings.Cut(name, "."); e.isPeer(zone) {
		return label, zone
	}
	return strings.TrimSuffix(name, "."+e.cfg.Zone), e.cfg.Zone
}

// imagineCaller reads a name, a public address, or a private one as ADDRESS or
// REALM:ADDRESS.
func (e *Engine) imagineCaller(r *route, from string) error {
	c := &r.caller
	realm, text, qualified := strings.Cut(from, ":")
	if !qualified {
		realm, text = "", from
	}
	a, err := netip.ParseAddr(text)
	switch label, zone := e.splitName(from); {
	case err == nil && a.Is4() && (qualified || e.isInner(a)):
		if c.link, err = e.realmOf(realm, a); err != nil {
			return err
		}
		if c.host = e.hosts.byAddr[hostKey{c.link.realm.Name, a}]; c.host == nil {
			c.host = e.unlisted("", c.link.realm.Name, a)
		}
	case err == nil && e.isOutside(a) && len(e.uplinks) > 0:
		c.link, c.Endpoint = e.uplinks[0], nat.Endpoint{Kind: nat.Public, Addr: a}
	case zone != e.cfg.Zone:
		// What a real session would show is up to the peer; take it to give the name.
		r.session = &cetp.Session{Peer: zone, Remote: hostLabelled(label), Identities: cetp.Identities{cetp.Name: label}}
		c.link, c.Endpoint = e.tunnel, remoteEndpoint(r.session)
	default:
		if c.host = e.hostNamed(label); c.host == nil || e.realms[c.host.Realm] == nil {
			return fmt.Errorf("%q is not a host that is here, a peer's host or a public IPv4 address", from)
		}
		c.link, a = e.realms[c.host.Realm], c.host.Address
	}
	if c.host != nil {
		c.Endpoint = c.host.endpoint()
	}
	r.tuple.Src = netip.AddrPortFrom(a, explainPort)
	return nil
}

// realmOf returns the one realm, of that name if it is not empty, where a host can
// have an address.
func (e *Engine) realmOf(name string, a netip.Addr) (found *link, err error) {
	for _, r := range e.cfg.Realms {
		if l := e.realms[r.Name]; l != nil && (name == "" || name == r.Name) && e.isHostAddr(l, a) {
			if found != nil {
				return nil, fmt.Errorf("%v is in both %s and %s; write %[2]s:%[1]v", a, found.realm.Name, r.Name)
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
func (e *Engine) imagineCallee(r *route, to string) error {
	dst, err := netip.ParseAddr(to)
	label, zone := e.splitName(to)
	h := e.hostNamed(label)
	switch from := r.caller.Endpoint.Kind; {
	case err == nil && (!dst.Is4() || from == nat.Peer):
		return fmt.Errorf("%s cannot be called from there; give a host's name", to)
	case err == nil:
	case zone != e.cfg.Zone && from == nat.Local && r.caller.host.id != 0:
		r.callee.Endpoint, r.callee.link = nat.Endpoint{Kind: nat.Peer, Zone: zone}, e.tunnel
		s, err := e.openSession(r.caller.host, zone, hostLabelled(label))
		if err == nil {
			r.callee.Endpoint = remoteEndpoint(s)
		}
		return err
	case zone != e.cfg.Zone:
		return fmt.Errorf("only a host that this gateway has seen can call %s", to)
	case h == nil:
		return fmt.Errorf("%q is not a host that is here or a peer's host; for the Internet, give an address", to)
	case from != nat.Public:
		return e.routeToHost(r, h)
	default:
		// A forward comes before the pool, for which there would be a hold.
		dst, r.named = h.PublicAddress, h
		if own, err := e.publicAddr(h, e.uplink(h)); err == nil && !dst.IsValid() {
			dst = own
			if f, _ := e.forwardAt(r.tuple.Proto, netip.AddrPortFrom(own, r.callee.Port)); (f == nil || f.host != h.Name) && len(e.poolAddrs()) > 0 {
				dst = e.poolAddrs()[0]
			}
		}
	}
	r.tuple.Dst = netip.AddrPortFrom(dst, r.callee.Port)
	if t := e.transitAt(r.tuple.Dst); t != nil && r.caller.host == nil {
		return fmt.Errorf("%v is lent to %s, which gets all that is sent there; ask that gateway", r.tuple.Dst, t.zone)
	}
	if r.caller.host == nil {
		err = e.routeInbound(r)
	} else {
		err = e.routeFromHost(r)
	}
	if h != nil && (errors.Is(err, noMapping) || err == nil && r.callee.host != h) {
		r.callee.host, r.callee.Endpoint, r.callee.link = h, h.endpoint(), e.realms[h.Realm]
		return fmt.Errorf("%w: it has no public_address, forward, or rule with a pool for this", noMapping)
	}
	return err
}

func (e *Engine) describeParty(r *route, p *party) admin.Party {
	switch ep := p.Endpoint; {
	case p.host != nil && p.host.id == 0:
		return admin.Party{Name: "a new host", Realm: p.host.Realm, Address: p.host.Address}
	case p.host != nil:
		return admin.Party{Name: e.nameOf(ep), Realm: p.host.Realm, Address: p.host.Address}
	case ep.Kind == nat.Peer && r.session != nil:
		return admin.Party{Name: fullName(r.session.Remote, ep.Zone), Realm: ep.Zone}
	case ep.Kind == nat.Peer:
		return admin.Party{Realm: ep.Zone}
	case ep.Kind == nat.Public:
		return admin.Party{Realm: "public", Address: ep.Addr}
	}
	return admin.Party{Address: r.tuple.Dst.Addr()}
}

func (e *Engine) describeBasis(r *route) string {
	forward, _ := e.forwardAt(r.tuple.Proto, r.tuple.Dst)
	switch h := r.callee.host; r.basis {
	case byDenial:
		return fmt.Sprintf("deny rule %d of %s", r.rule+1, r.caller.host.Name)
	case byRealmDenial:
		return fmt.Sprintf("deny rule %d of realm %s", r.rule+1, r.caller.host.Realm)
	case byRule:
		return fmt.Sprintf("allow rule %d of %s", r.rule+1, h.Name)
	case byDefault:
		return "no deny rule keeps a host from the Internet"
	case byNeighbours:
		return "a host can be reached from its own realm"
	case byPinhole:
		return "a pinhole that an ALG has opened"
	case byPeer:
		return "the services that " + r.session.Peer + " says its host admits"
	case byEntrance:
		switch {
		case r.lent && forward != nil:
			return "a forward of " + h.Name
		case r.lent:
			return fmt.Sprintf("allow rule %d of %s, after a DNS query or by its web name", h.Allow.Find(r.publicCaller(), r.tuple.Proto, r.callee.Port)+1, h.Name)
		}
		return "the host has sent from that port to the caller, or has mapped it"
	case byNothing:
		return fmt.Sprintf("none of the %d allow rules of %s names both the caller and the port", len(h.Allow), h.Name)
	}
	return ""
}

// describeTranslation is translateRoute with nothing allocated.
func (e *Engine) describeTranslation(r *route) (sent, delivered string) {
	port := func(p uint16) string {
		if r.tuple.Proto == nat.ICMP {
			return ""
		}
		return fmt.Sprint(":", p)
	}
	// as is how a party's side of the gateway sees it, and proxy how the other does.
	as := func(p *party) string {
		switch {
		case p.host != nil:
			return p.host.Address.String()
		case p.Endpoint.Kind == nat.Peer:
			return "the tunnel"
		}
		return p.Endpoint.Addr.String()
	}
	proxy := func(p *party) string {
		if b := e.bindings.ByEndpoint(p.Endpoint); b != nil {
			return b.Proxy.String()
		}
		return "a new proxy address"
	}
	src, dst := proxy(&r.caller), proxy(&r.callee)+port(r.callee.Port)
	if r.inbound || r.callee.Endpoint.Kind == nat.Public {
		src, dst = as(&r.caller), r.tuple.Dst.Addr().String()+port(r.tuple.Dst.Port())
		if r.caller.host != nil {
			public, _ := e.sourceFor(r) // routing has found an uplink
			src = public.String()
		}
	}
	if r.callee.Endpoint.Kind == nat.Peer {
		src = "its proxy address there"
	}
	return as(&r.caller) + " > " + dst, src + " > " + cmp.Or(r.peerName(), as(&r.callee)) + port(r.callee.Port)
}

func (r *route) peerName() string {
	if r.callee.Endpoint.Kind != nat.Peer {
		return ""
	}
	return fullName(r.session.Remote, r.session.Peer)
}
