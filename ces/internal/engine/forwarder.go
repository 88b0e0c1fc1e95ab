package engine

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/cetp"
	"customeredge/dnsproxy"
	"customeredge/nat"
)

// A forwarder asks the DNS for other hosts, so a refusal of the forwarder itself says
// nothing of them. It then gets an address that stands for the name. Whoever sends to
// that address asks the peer for the name as itself, and is judged by its own rules.

// IsForwarder reports whether a client is one of the config's forwarders.
func (e *Engine) IsForwarder(c dnsproxy.Client) bool {
	h := e.hostAt(c.Link, c.Addr)
	return h != nil && e.isForwarder(h)
}

// hostAt returns the host that is known at an address on a link, or nil.
func (e *Engine) hostAt(link int, a netip.Addr) *site.Host {
	if l := e.Site.Link(nat.Link(link)); l != nil && l.Kind == nat.Local {
		if f := e.Site.Faces.At(l, a); f != nil {
			return f.Host
		}
		return e.Site.Hosts.At(l.Realm.Name, a)
	}
	return nil
}

func (e *Engine) isForwarder(h *site.Host) bool {
	return h.Configured && slices.Contains(e.Site.Config.Forwarders, h.Name)
}

// forwardersAccount is not held to one host's share, which a whole office would use up.
func (e *Engine) forwardersAccount() *nat.Owner {
	e.forwarders.Limit.Bindings, e.forwarders.Known = e.Site.ProxyShare(), true
	return &e.forwarders
}

// isAboutAsker reports whether another host's lookup might have succeeded.
func isAboutAsker(err error) bool {
	refusals := [...]error{reason.PeerRefused, reason.IdentityMissing, reason.HostBlocked, reason.SessionLimit}
	return err != nil && slices.ContainsFunc(refusals[:], func(r error) bool { return errors.Is(err, r) })
}

// standFor returns what to bind for a peer's host with which there is no session.
func (e *Engine) standFor(name, zone string) (ep nat.Endpoint, peerName string) {
	if id, ok := site.ParseIDLabel(name); ok {
		return nat.Endpoint{Kind: nat.Peer, Zone: zone, ID: id}, ""
	}
	return e.Table.Named(name, zone), name
}

// toName notes in the route that a proxy address may lead to whichever host of the peer has its name
// now. That is so for an address that is bound to a name alone. At a site with forwarders it is also
// so if the bound host has gone, as their lookups may never learn that the name has passed to another.
func (rt *Router) toName(r *Route, b *nat.Binding) error {
	zone, hasID := table.ZoneOf(b), b.Endpoint.Kind == nat.Peer
	if hasID && (b.Name == "" || len(rt.Site.Config.Forwarders) == 0) {
		return nil
	}
	switch s := r.Session; {
	case s == nil:
		r.named, r.Callee.Endpoint = b, nat.Endpoint{Kind: nat.Peer, Zone: zone, ID: b.Endpoint.ID}
	case s.Peer == zone && (!hasID || s.Remote.Name == b.Name): // a flow that exists already
		r.named, r.Callee.Endpoint = b, peering.Remote(s)
	case !hasID:
		return reason.NoSuchHost
	}
	return nil
}

// askByName opens the caller's own session with the host that the address was bound
// to, or if there is none, with the one that has the name.
func (rt *Router) askByName(now time.Time, r *Route) (err error) {
	ep := r.Callee.Endpoint
	if ep.ID != 0 {
		r.Session, err = rt.Peers.Open(now, r.Caller.Host, ep.Zone, cetp.Host{ID: ep.ID})
	}
	if ep.ID == 0 || errors.Is(err, reason.NoSuchHost) {
		r.Session, err = rt.Peers.Open(now, r.Caller.Host, ep.Zone, cetp.Host{Name: r.named.Name})
	}
	if err != nil {
		return err
	}
	r.Callee.Endpoint = peering.Remote(r.Session)
	if rt.denies(r) { // again, as the peer may show another name
		return reason.DenyRule
	}
	return nil
}
