package engine

import (
	"net/netip"
	"slices"

	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/site"
	"customeredge/dnsproxy"
	"customeredge/nat"
)

// This file has the names that give real addresses, in a realm that is direct.

// DirectNeighbour returns the host with a name, if the asker gets its real address. A
// reserved name is how an ALG writes a proxy address, and so it always gives one.
func (e *Engine) DirectNeighbour(asker *site.Host, name, zone string) *site.Host {
	if _, reserved := site.ParseIDLabel(name); reserved || zone != e.Site.Config.Zone {
		return nil
	}
	if h := e.Site.Hosts.Named(name); h != nil && e.getsRealAddress(asker, h) {
		return h
	}
	return nil
}

// directAddress returns the real address of a neighbour in a direct realm. It reports false if the
// asker needs a proxy address, as the name is no such neighbour's or the two share no family. It
// reports true with no address for an AAAA question if IPv4 will do.
func (q question) directAddress(asker *site.Host) (netip.Addr, bool) {
	h := q.engine.DirectNeighbour(asker, q.name, q.zone)
	if h == nil {
		return netip.Addr{}, false
	}
	if q.family == ipv4 {
		return h.Address, h.Address.IsValid()
	}
	if face := q.engine.Site.Faces.Liveliest(h); face != nil {
		return face.Addr, true
	}
	return netip.Addr{}, asker.Address.IsValid()
}

// NeighbourAt returns the name that gives a client a real or a mapped address.
func (e *Engine) NeighbourAt(c dnsproxy.Client, a netip.Addr) (string, bool) {
	if name, ok := e.Table.Far.NameAt(a); ok {
		return name, true
	}
	h := e.hostAt(c.Link, a)
	if h == nil {
		return "", false
	}
	asker := e.hostAt(c.Link, c.Addr)
	if asker == nil {
		asker = site.Unlisted("", h.Realm, c.Addr)
	}
	if !e.getsRealAddress(asker, h) {
		return "", false
	}
	return e.reverseName(h), true
}

func (e *Engine) getsRealAddress(asker, h *site.Host) bool {
	return e.Site.MeetDirectly(asker, h) && !e.asksForOtherRealms(asker)
}

// asksForOtherRealms reports whether a host is a forwarder that may serve other realms, whose hosts
// could not use a real address. They would need a rule to reach its DNS port, so that is the sign.
func (e *Engine) asksForOtherRealms(h *site.Host) bool {
	const dnsPort = 53
	opensDNS := func(r policy.Rule) bool { return r.Offers(nat.UDP, dnsPort) || r.Offers(nat.TCP, dnsPort) }
	return e.isForwarder(h) && len(e.Site.Config.Realms) > 1 && e.Site.Steers(e.Site.Realm(h.Realm)) &&
		(slices.ContainsFunc(h.Allow, opensDNS) || slices.ContainsFunc(e.Site.RealmAllow(h.Realm), opensDNS))
}
