package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/portmap"
	"customeredge/ces/internal/public/pool"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/dnsproxy"
	"customeredge/internal/siit"
	"customeredge/nat"
)

// This file answers for a [dnsproxy.Directory] and a [portmap.Mapper].

// Lookup returns the address of a name in our zone or a peer's.
func (e *Engine) Lookup(now time.Time, c dnsproxy.Client, name, zone string) (netip.Addr, <-chan struct{}, error) {
	return question{e, ipv4, c, name, zone}.answer(now)
}

// Lookup is [Engine.Lookup] for an IPv6 address.
func (x *Edge) Lookup(now time.Time, c dnsproxy.Client, name, zone string) (netip.Addr, <-chan struct{}, error) {
	return question{x.engine, ipv6, c, name, zone}.answer(now)
}

// Public returns the address of a host that admits the public over IPv6, if it has one.
func (x *Edge) Public(name string) netip.Addr {
	e := x.engine
	if h, _ := e.Site.Hosts.PubliclyNamed(name); h != nil && h.Allow.NamePublic6() && (e.Site.Config.Anchor == "" || h.PublicAddress.IsValid()) {
		return e.Site.Faces.Published(h)
	}
	return netip.Addr{}
}

type family uint8

const (
	ipv4 family = iota
	ipv6
)

// A question is a client's, for a name's address in one family.
type question struct {
	engine     *Engine
	family     family
	client     dnsproxy.Client
	name, zone string
}

func (q question) answer(now time.Time) (netip.Addr, <-chan struct{}, error) {
	e, c, name, zone := q.engine, q.client, q.name, q.zone
	q.name = site.Hyphenated(name)
	e.now = now
	addr, err := q.address()
	if errors.Is(err, reason.NoSuchHost) && e.hasPlacesBelow(name, zone) {
		return netip.Addr{}, nil, nil
	}
	if err != nil && !errors.Is(err, alg.ErrPending) {
		e.observer.RefusedLookup(nat.Link(c.Link), c.Addr, name+"."+zone, reason.Of(err))
	}
	retry, err := e.dnsOutcome(err)
	return addr, retry, err
}

func (q question) address() (netip.Addr, error) {
	e, c := q.engine, q.client
	l := e.Site.Link(nat.Link(c.Link))
	if l == nil || l.Kind != nat.Local {
		return netip.Addr{}, reason.UnknownLink
	}
	asker, err := e.Site.Hosts.Identify(e.now, e.Site.AskerOn(l, c.Addr), c.Addr.WithZone(""))
	if err != nil {
		return netip.Addr{}, err
	}
	if err := e.seek(q.name, q.zone); err != nil {
		return netip.Addr{}, err
	}
	if a, ok := q.directAddress(asker); ok {
		return a, nil
	}
	switch a, err := q.addressFor(asker); {
	case q.family == ipv4 || err != nil:
		return a, err
	case e.Site.HasIPv6(asker):
		return siit.Embed(e.Site.ProxyPrefix, a), nil
	}
	return netip.Addr{}, nil
}

// addressFor returns the IPv4 address at which a host reaches a name through the gateway.
func (q question) addressFor(asker *site.Host) (netip.Addr, error) {
	e, name, zone := q.engine, q.name, q.zone
	if a, ok := site.ParseIPLabel(name); ok {
		if !e.mayBeOf(zone, a) {
			return netip.Addr{}, reason.NoSuchHost
		}
		return a, nil
	}
	ep, peerName, err := e.resolve(asker, name, zone)
	payer := &asker.Outbound.Owner
	if e.isForwarder(asker) {
		payer = e.forwardersAccount()
		if isAboutAsker(err) {
			ep, peerName = e.standFor(name, zone)
			err = nil
		}
	}
	if err != nil {
		return netip.Addr{}, err
	}
	if a, ok := e.mappedAddress(ep, name, zone); ok && asker.TakesMapped() {
		return a, nil
	}
	b, err := e.Table.Bind(e.now, ep, e.nameToKeep(ep, name, peerName), payer)
	if err != nil {
		return netip.Addr{}, err
	}
	return b.Proxy, nil
}

// mayBeOf reports whether a public address can be that of the site with a zone.
func (e *Engine) mayBeOf(zone string, a netip.Addr) bool {
	if zone == e.Site.Config.Zone {
		return e.Site.LinkWith(a) != nil
	}
	return e.Site.IsOutside(a) || e.Site.IsUplinkAddr(a) && len(e.Site.Transits()) > 0
}

// resolve finds who has a name. One of our own is answered whatever the policy,
// since the asker may be a forwarder and an address grants nothing.
func (e *Engine) resolve(asker *site.Host, name, zone string) (ep nat.Endpoint, peerName string, err error) {
	if zone == e.Site.Config.Zone {
		if h := e.Site.Hosts.Named(name); h != nil {
			return h.Endpoint(), "", nil
		}
		return ep, "", reason.NoSuchHost
	}
	if !site.CanNameHost(name) { // as a search list makes them, which a dead peer must not hold up
		return ep, "", reason.NoSuchHost
	}
	remote := site.HostLabelled(name)
	if e.Site.Bars(asker, zone, remote.Name) && !e.isForwarder(asker) {
		return ep, "", reason.DenyRule // and the peer never hears of the asker
	}
	// An ALG may have written this name for a call. Its host may then admit only a later party to the call
	// and refuse the asker, so the peer is not asked.
	ep = nat.Endpoint{Kind: nat.Peer, Zone: zone, ID: remote.ID}
	if remote.ID != 0 && e.Table.IsPinned(ep) {
		return ep, "", nil
	}
	s, err := e.Peers.Open(e.now, asker, zone, remote)
	if err != nil {
		return ep, "", err
	}
	return peering.Remote(s), s.Remote.Name, nil
}

// dnsOutcome counts an error and puts it in the DNS server's terms.
func (e *Engine) dnsOutcome(err error) (<-chan struct{}, error) {
	switch {
	case err == nil:
		return nil, nil
	case errors.Is(err, alg.ErrPending):
		return e.News(), nil
	}
	why := reason.Of(err)
	e.Counters.Event("lookup", string(why))
	switch why {
	case reason.NoSuchHost:
		return nil, dnsproxy.ErrNoSuchHost
	case reason.PeerRefused, reason.IdentityMissing, reason.HostBlocked, reason.DenyRule, reason.SpoofedSource, reason.UnknownLink:
		return nil, fmt.Errorf("%w: %w", dnsproxy.ErrDenied, err)
	case reason.PeerDown:
		return nil, fmt.Errorf("%w: %w", dnsproxy.ErrUnreachable, err)
	case reason.BindingShare, reason.BindingLimit:
		return nil, fmt.Errorf("%w: %w", dnsproxy.ErrExhausted, err)
	case reason.NotStored:
		return nil, errors.New("the gateway cannot write its state")
	}
	return nil, err
}

// Reverse returns the name of the host that a proxy address stands for.
func (e *Engine) Reverse(proxy netip.Addr) (string, bool) {
	b := e.Table.Bindings.ByProxy(proxy)
	if b == nil || table.ZoneOf(b) == "" && e.Site.Hosts.Of(b.Endpoint) == nil {
		return "", false
	}
	if h := e.Site.Hosts.Of(b.Endpoint); h != nil && b.Name != "" {
		return e.reverseName(h), true
	}
	return e.Table.NameOf(b.Endpoint), true
}

// Services returns the SIP servers of our zone or a peer's.
func (e *Engine) Services(now time.Time, zone string) ([]dnsproxy.Service, <-chan struct{}, error) {
	e.now = now
	found, err := e.Peers.Services(now, zone)
	var services []dnsproxy.Service
	for _, s := range found {
		services = append(services, dnsproxy.Service{Name: s.Name, TCP: s.Proto == nat.TCP, Host: s.Host, Port: s.Port})
	}
	retry, err := e.dnsOutcome(err)
	return services, retry, err
}

// Reserve holds a pool address for a name.
func (e *Engine) Reserve(now time.Time, by dnsproxy.Requester, name string) (netip.Addr, <-chan struct{}, error) {
	e.now = now
	addr, err := e.Public.Reserve(now, pool.Requester(by), name)
	switch {
	case errors.Is(err, pool.ErrWait):
		return addr, e.News(), nil
	case errors.Is(err, pool.ErrChallenge):
		err = dnsproxy.ErrChallenge
	case err != nil:
		err = fmt.Errorf("%w: %w", dnsproxy.ErrExhausted, err)
	}
	return addr, nil, err
}

// Address returns the real address of a host in a realm.
func (e *Engine) Address(realm, name string) (netip.Addr, bool) {
	if h := e.Site.Hosts.ByName(site.Hyphenated(name)); h != nil && h.Realm == realm {
		return h.Address, h.Address.IsValid()
	}
	return netip.Addr{}, false
}

// Update applies a DNS update.
func (e *Engine) Update(now time.Time, u dnsproxy.Update) (<-chan struct{}, error) {
	e.now = now
	u.Changes = slices.Clone(u.Changes)
	for i, c := range u.Changes {
		u.Changes[i].Name = site.Hyphenated(c.Name)
	}
	err := e.Site.Hosts.Update(now, u)
	e.cutOffDeparted()
	if errors.Is(err, dnsproxy.ErrDenied) {
		return nil, err
	}
	return e.dnsOutcome(err)
}

// MapPort makes, renews or deletes a host's port map.
func (e *Engine) MapPort(now time.Time, r portmap.Request) (portmap.Grant, error) {
	e.now = now
	return e.Public.MapPort(now, r)
}
