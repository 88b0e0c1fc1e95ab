package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/policy"
	"customeredge/cetp"
	"customeredge/dnsproxy"
	"customeredge/nat"
)

// This file answers for a [dnsproxy.Directory].

// Lookup returns the proxy address of a name in our zone or a peer's.
func (e *Engine) Lookup(now time.Time, c dnsproxy.Client, name, zone string) (netip.Addr, <-chan struct{}, error) {
	e.now = now
	addr, err := e.lookup(c, name, zone)
	if err != nil && !errors.Is(err, alg.ErrPending) {
		e.noteLookup(nat.Link(c.Link), c.Addr, name+"."+zone, reasonOf(err))
	}
	retry, err := e.dnsOutcome(err)
	return addr, retry, err
}

func (e *Engine) lookup(c dnsproxy.Client, name, zone string) (netip.Addr, error) {
	l := e.links[nat.Link(c.Link)]
	if l == nil || l.kind != nat.Local {
		return netip.Addr{}, unknownLink
	}
	asker, err := e.identify(l, c.Addr)
	if err != nil {
		return netip.Addr{}, err
	}
	if a, ok := parseIPLabel(name); ok {
		if zone == e.cfg.Zone && e.linkWith(a) != nil || zone != e.cfg.Zone && (e.isOutside(a) || e.isUplinkAddr(a) && len(e.transits) > 0) {
			return a, nil
		}
		return netip.Addr{}, noSuchHost
	}
	ep, peerName, err := e.resolve(asker, name, zone)
	if err != nil {
		return netip.Addr{}, err
	}
	b, err := e.bind(ep, peerName, &asker.outbound.Owner)
	if err != nil {
		return netip.Addr{}, err
	}
	return b.Proxy, nil
}

// resolve finds who has a name. One of our own is answered whatever the policy,
// since the asker may be a forwarder and an address grants nothing.
func (e *Engine) resolve(asker *host, name, zone string) (ep nat.Endpoint, peerName string, err error) {
	if zone == e.cfg.Zone {
		if h := e.hostNamed(name); h != nil {
			return h.endpoint(), "", nil
		}
		return ep, "", noSuchHost
	}
	remote := hostLabelled(name)
	to := policy.Caller{Kind: nat.Peer, Name: remote.Name, Zone: zone}
	if own, realm := e.denials(asker); own.Bar(to) || realm.Bar(to) {
		return ep, "", denyRule // and the peer never hears of the asker
	}
	if remote.ID != 0 {
		// An ALG wrote this name, and the host may answer only to a later party.
		ep = nat.Endpoint{Kind: nat.Peer, Zone: zone, ID: remote.ID}
		if b := e.bindings.ByEndpoint(ep); b != nil && b.Pinned() {
			return ep, "", nil
		}
	}
	s, err := e.openSession(asker, zone, remote)
	if err != nil {
		return ep, "", err
	}
	return remoteEndpoint(s), s.Remote.Name, nil
}

// dnsOutcome counts an error and puts it in the DNS server's terms.
func (e *Engine) dnsOutcome(err error) (<-chan struct{}, error) {
	switch {
	case err == nil:
		return nil, nil
	case errors.Is(err, alg.ErrPending):
		return e.news(), nil
	}
	reason := reasonOf(err)
	e.events[event{"lookup", string(reason)}]++
	switch reason {
	case noSuchHost:
		return nil, dnsproxy.ErrNoSuchHost
	case peerRefused, identityMissing, hostBlocked, denyRule, spoofedSource, unknownLink:
		return nil, fmt.Errorf("%w: %w", dnsproxy.ErrDenied, err)
	case peerDown:
		return nil, fmt.Errorf("%w: %w", dnsproxy.ErrUnreachable, err)
	case bindingShare, bindingLimit:
		return nil, fmt.Errorf("%w: %w", dnsproxy.ErrExhausted, err)
	case notStored:
		return nil, errors.New("the gateway cannot write its state")
	}
	return nil, err
}

// Reverse returns the name of the host that a proxy address stands for.
func (e *Engine) Reverse(proxy netip.Addr) (string, bool) {
	b := e.bindings.ByProxy(proxy)
	if b == nil || b.Endpoint.Kind != nat.Peer && e.hostOf(b.Endpoint) == nil {
		return "", false
	}
	return e.nameOf(b.Endpoint), true
}

// Services returns the SIP servers of our zone or a peer's.
func (e *Engine) Services(now time.Time, zone string) ([]dnsproxy.Service, <-chan struct{}, error) {
	e.now = now
	var found []cetp.Service
	var err error
	if zone == e.cfg.Zone {
		found = e.services(false)
	} else {
		found, err = e.sessions.Services(now, zone)
	}
	var services []dnsproxy.Service
	for _, s := range found {
		services = append(services, dnsproxy.Service{Name: s.Name, TCP: s.Proto == nat.TCP, Host: s.Host, Port: s.Port})
	}
	retry, err := e.dnsOutcome(peerError(err))
	return services, retry, err
}

// services lists each sip_server on the first SIP port, for the transports
// that its rules name, or for both if it has no rules.
func (e *Engine) services(forPeers bool) []cetp.Service {
	const name, defaultPort = "sip", 5060
	port := append(slices.Clone(e.cfg.ALG[name].Ports), defaultPort)[0]
	var services []cetp.Service
	for _, h := range e.cfg.Hosts {
		if forPeers && e.hidesName(h.Policy) {
			continue
		}
		for _, proto := range []nat.Proto{nat.UDP, nat.TCP} {
			offers := func(r policy.Rule) bool { return r.Offers(proto, port) }
			if h.SIPServer && (len(h.Allow) == 0 || slices.ContainsFunc(h.Allow, offers)) {
				services = append(services, cetp.Service{Name: name, Proto: proto, Host: h.Name, Port: port})
			}
		}
	}
	return services
}
