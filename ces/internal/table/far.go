package table

import (
	"iter"
	"maps"
	"net/netip"

	"customeredge/ces/internal/site"
	"customeredge/cetp"
	"customeredge/nat"
)

// A host in a realm that we map needs no binding, as its address follows from its place.
// Its sessions say what that is, and it is known for as long as it has one.

// A FarHost is a peer's host whose place is known.
type FarHost struct {
	Endpoint nat.Endpoint
	Place    cetp.Place
	Label    string // empty if it has not shown its name
	sessions map[*cetp.Session]struct{}
}

// Name returns the host's own whole name if it has one, and otherwise that of its place.
func (h *FarHost) Name() string {
	if h.Label == "" || site.IsLearnedName(h.Label) {
		return h.Place.String() + "." + h.Endpoint.Zone
	}
	return h.Label + "." + h.Endpoint.Zone
}

type farPlace struct {
	zone string
	cetp.Place
}

// FarHosts finds far hosts by endpoint and by place.
type FarHosts struct {
	subnets    *site.Subnets
	byEndpoint map[nat.Endpoint]*FarHost
	byPlace    map[farPlace]*FarHost
}

func newFarHosts(s *site.Site) *FarHosts {
	return &FarHosts{&s.Subnets, make(map[nat.Endpoint]*FarHost), make(map[farPlace]*FarHost)}
}

func remoteOf(s *cetp.Session) nat.Endpoint {
	return nat.Endpoint{Kind: nat.Peer, Zone: s.Peer, ID: s.Remote.ID}
}

// Note records the far host of a session that is new or has changed.
func (all *FarHosts) Note(s *cetp.Session) {
	if s.Place() == (cetp.Place{}) {
		return
	}
	h := all.byEndpoint[remoteOf(s)]
	if h == nil {
		h = &FarHost{Endpoint: remoteOf(s), sessions: make(map[*cetp.Session]struct{})}
		all.byEndpoint[h.Endpoint] = h
	}
	all.vacate(h)
	h.Place, h.sessions[s] = s.Place(), struct{}{}
	all.byPlace[farPlace{s.Peer, h.Place}] = h
	if s.Remote.Name != "" {
		h.Label = s.Remote.Name
	}
}

// Forget drops a session that has ended, and its far host if that has no other.
func (all *FarHosts) Forget(s *cetp.Session) {
	h := all.byEndpoint[remoteOf(s)]
	if h == nil {
		return
	}
	delete(h.sessions, s)
	if len(h.sessions) == 0 {
		all.vacate(h)
		delete(all.byEndpoint, h.Endpoint)
	}
}

func (all *FarHosts) vacate(h *FarHost) {
	if at := (farPlace{h.Endpoint.Zone, h.Place}); all.byPlace[at] == h {
		delete(all.byPlace, at)
	}
}

// All yields the far hosts, in no order.
func (all *FarHosts) All() iter.Seq[*FarHost] { return maps.Values(all.byEndpoint) }

// Of returns the far host that an endpoint is, or nil.
func (all *FarHosts) Of(ep nat.Endpoint) *FarHost { return all.byEndpoint[ep] }

// At returns the far host at a place, or nil.
func (all *FarHosts) At(zone string, at cetp.Place) *FarHost { return all.byPlace[farPlace{zone, at}] }

// Address returns an endpoint's mapped address, if it is known to have one.
func (all *FarHosts) Address(ep nat.Endpoint) (netip.Addr, bool) {
	if h := all.byEndpoint[ep]; h != nil {
		return all.subnets.Address(ep.Zone, h.Place)
	}
	return netip.Addr{}, false
}

// NameAt returns the whole name for a mapped address. The peer need not be asked.
func (all *FarHosts) NameAt(a netip.Addr) (string, bool) {
	at, zone, ok := all.subnets.Place(a)
	if !ok {
		return "", false
	}
	if h := all.At(zone, at); h != nil {
		return h.Name(), true
	}
	return at.String() + "." + zone, true
}

// Binding returns what a flow holds for the far host of a session, or nil if that has
// no mapped address.
func (all *FarHosts) Binding(s *cetp.Session) *nat.Binding {
	a, ok := all.subnets.Address(s.Peer, s.Place())
	if !ok {
		return nil
	}
	return &nat.Binding{Proxy: a, Endpoint: remoteOf(s)}
}
