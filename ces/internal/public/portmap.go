package public

import (
	"errors"
	"net/netip"
	"time"

	"customeredge/ces/internal/portmap"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/nat"
)

// This file answers for a [portmap.Mapper].

// How many ports the site's hosts may ask for between them, and each.
const (
	MaxPortMaps  = 8192
	PortMapShare = 256
)

const longestPortMap = 24 * time.Hour

// A portMap opens a mapping to anyone, because its host has asked.
type portMap struct {
	host  *site.Host
	nonce [12]byte
	until time.Time
}

// MappedAddress returns the address on which a host's ports are mapped.
func (e *Entrances) MappedAddress(now time.Time, link nat.Link, client netip.Addr) (netip.Addr, error) {
	if l := e.site.Link(link); l != nil && l.Has(client) { // for an announcement to all
		exit, err := e.site.Exit(site.Unlisted("", "", client))
		if err != nil {
			return netip.Addr{}, portmap.ErrNetwork
		}
		return exit.Addrs[0].Addr(), nil
	}
	_, addr, err := e.portMapper(now, link, client)
	return addr, err
}

func (e *Entrances) portMapper(now time.Time, link nat.Link, client netip.Addr) (*site.Host, netip.Addr, error) {
	l := e.site.Link(link)
	if l == nil || l.Kind != nat.Local || !l.Realm.PortMapping {
		return nil, netip.Addr{}, portmap.ErrNotAuthorized
	}
	h, err := e.site.Hosts.Identify(now, l, client)
	if err != nil {
		return nil, netip.Addr{}, portmap.ErrNotAuthorized
	}
	addr, err := e.site.ExitAddr(h)
	if err != nil {
		return h, addr, portmap.ErrNetwork
	}
	return h, addr, nil
}

// MapPort makes, renews or deletes a host's port map.
func (e *Entrances) MapPort(now time.Time, r portmap.Request) (portmap.Grant, error) {
	h, addr, err := e.portMapper(now, r.Link, r.Client)
	if err != nil {
		return portmap.Grant{}, err
	}
	s := h.Socket(r.Proto, r.Port, addr)
	m := e.table.Ports.BySocket(s)
	p := e.portMaps[m]
	switch {
	case p != nil && p.nonce != r.Nonce, r.Port == 0 && r.Lifetime != 0:
		return portmap.Grant{}, portmap.ErrNotAuthorized
	case r.Lifetime == 0:
		e.EndPortMaps(func(m *nat.Mapping) bool {
			p := e.portMaps[m]
			return p.host == h && p.nonce == r.Nonce && m.Proto() == r.Proto && (r.Port == 0 || m.Target().Port == r.Port)
		})
		return portmap.Grant{Public: netip.AddrPortFrom(addr, 0)}, nil
	case p == nil:
		if m, err = e.mapForAnyone(now, h, s, r); err != nil {
			return portmap.Grant{}, err
		}
		p = &portMap{host: h, nonce: r.Nonce}
		e.portMaps[m] = p
		h.Outbound.Count(site.PortMap, +1)
	case r.Exact && r.Suggested != m.Public().Port():
		return portmap.Grant{}, portmap.ErrTaken
	}
	lifetime := min(r.Lifetime, longestPortMap)
	p.until = now.Add(lifetime)
	e.expectPortMapEnd(p.until)
	return portmap.Grant{Public: m.Public(), Lifetime: lifetime}, nil
}

// mapForAnyone finds a public port. It is never a privileged one, or a host could
// speak for the site, as by passing a certificate authority's test.
func (e *Entrances) mapForAnyone(now time.Time, h *site.Host, s nat.Socket, r portmap.Request) (m *nat.Mapping, err error) {
	switch err := h.Outbound.Room(site.PortMap, PortMapShare, MaxPortMaps, len(e.portMaps)); {
	case errors.Is(err, nat.ErrShare):
		return nil, portmap.ErrQuota
	case err != nil:
		return nil, portmap.ErrNoResources
	}
	if _, fixed := e.site.FixedPort(h, s); !fixed {
		m = e.mapUnprivileged(h, s, r.Suggested)
	}
	if m == nil {
		m, err = e.table.Map(now, h, s)
	}
	switch {
	case errors.Is(err, reason.PortShare):
		return nil, portmap.ErrQuota
	case err != nil:
		return nil, portmap.ErrNoResources
	case m.Public().Port() < nat.FirstUnprivileged, len(h.Forwards) > 0 && e.forwards[publicPort{s.Proto, m.Public().Port()}] != nil:
		err = portmap.ErrNotAuthorized // a forward's "from" is not the host's to lift
	case r.Exact && m.Public().Port() != r.Suggested:
		err = portmap.ErrTaken
	default:
		return m, nil
	}
	m.Release()
	return nil, err
}

// mapUnprivileged tries the suggested port. For a privileged socket, whose usual
// mapping would be privileged too, it then tries some at random.
func (e *Entrances) mapUnprivileged(h *site.Host, s nat.Socket, port uint16) (m *nat.Mapping) {
	attempts := 1
	if s.Port < nat.FirstUnprivileged {
		attempts = 32
	}
	for ; m == nil && attempts > 0; attempts-- {
		if port >= nat.FirstUnprivileged {
			m = e.table.MapAt(h, s, port)
		}
		port = uint16(e.rand.Uint32())
	}
	return m
}

func (e *Entrances) expectPortMapEnd(t time.Time) {
	if t.Before(e.portMapsDue) {
		e.portMapsDue = t
	}
}

func (e *Entrances) expirePortMaps(now time.Time) {
	if now.Before(e.portMapsDue) {
		return
	}
	e.portMapsDue = now.Add(longestPortMap)
	for m, p := range e.portMaps {
		if now.Before(p.until) {
			e.expectPortMapEnd(p.until)
		} else {
			e.endPortMap(m)
		}
	}
}

// EndPortMaps closes some mappings to new callers. Their flows go on.
func (e *Entrances) EndPortMaps(shouldEnd func(*nat.Mapping) bool) {
	for m := range e.portMaps {
		if shouldEnd(m) {
			e.endPortMap(m)
		}
	}
}

func (e *Entrances) endPortMap(m *nat.Mapping) {
	e.portMaps[m].host.Outbound.Count(site.PortMap, -1)
	delete(e.portMaps, m)
	m.Release()
}
