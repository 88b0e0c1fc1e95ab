package engine

import (
	"errors"
	"net/netip"
	"time"

	"customeredge/ces/internal/portmap"
	"customeredge/nat"
)

// This file answers for a [portmap.Mapper].

const (
	maxPortMaps    = 8192
	portMapShare   = 256
	longestPortMap = 24 * time.Hour
)

// A portMap opens a mapping to anyone, because its host has asked.
type portMap struct {
	host  *host
	nonce [12]byte
	until time.Time
}

// PublicAddress returns the address on which a host's ports are mapped.
func (e *Engine) PublicAddress(now time.Time, link nat.Link, client netip.Addr) (netip.Addr, error) {
	e.now = now
	if l := e.links[link]; l != nil && l.has(client) { // for an announcement to all
		if up, err := e.exit(e.unlisted("", "", client)); err == nil {
			return up.Addrs[0].Addr(), nil
		}
		return netip.Addr{}, portmap.ErrNetwork
	}
	_, addr, err := e.portMapper(link, client)
	return addr, err
}

func (e *Engine) portMapper(link nat.Link, client netip.Addr) (*host, netip.Addr, error) {
	l := e.links[link]
	if l == nil || l.kind != nat.Local || !l.realm.PortMapping {
		return nil, netip.Addr{}, portmap.ErrNotAuthorized
	}
	h, err := e.identify(l, client)
	if err != nil {
		return nil, netip.Addr{}, portmap.ErrNotAuthorized
	}
	addr, err := e.exitAddr(h)
	if err != nil {
		return h, addr, portmap.ErrNetwork
	}
	return h, addr, nil
}

// MapPort makes, renews or deletes a host's port mapping.
func (e *Engine) MapPort(now time.Time, r portmap.Request) (portmap.Grant, error) {
	e.now = now
	h, addr, err := e.portMapper(r.Link, r.Client)
	if err != nil {
		return portmap.Grant{}, err
	}
	s := nat.Socket{Host: h.id, Proto: r.Proto, Port: r.Port, Public: addr}
	m := e.ports.BySocket(s)
	p := e.portMaps[m]
	switch {
	case p != nil && p.nonce != r.Nonce, r.Port == 0 && r.Lifetime != 0:
		return portmap.Grant{}, portmap.ErrNotAuthorized
	case r.Lifetime == 0:
		e.endPortMaps(func(m *nat.Mapping, p *portMap) bool {
			return p.host == h && p.nonce == r.Nonce && m.Proto() == r.Proto && (r.Port == 0 || m.Target().Port == r.Port)
		})
		return portmap.Grant{Public: netip.AddrPortFrom(addr, 0)}, nil
	case p == nil:
		if m, err = e.mapForAnyone(h, s, r); err != nil {
			return portmap.Grant{}, err
		}
		p = &portMap{host: h, nonce: r.Nonce}
		e.portMaps[m] = p
		h.outbound.count(portMapTable, +1)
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
func (e *Engine) mapForAnyone(h *host, s nat.Socket, r portmap.Request) (m *nat.Mapping, err error) {
	switch err := h.outbound.room(portMapTable, portMapShare, maxPortMaps, len(e.portMaps)); {
	case errors.Is(err, nat.ErrShare):
		return nil, portmap.ErrQuota
	case err != nil:
		return nil, portmap.ErrNoResources
	}
	const attempts = 32
	if _, fixed := e.fixedPort(h, s); !fixed {
		for i, port := 0, r.Suggested; m == nil && i < attempts && (i == 0 || s.Port < nat.FirstUnprivileged); i++ {
			if port >= nat.FirstUnprivileged {
				m = e.mapAt(h, s, port)
			}
			port = uint16(e.rand.Uint32())
		}
	}
	if m == nil {
		m, err = e.mapSocket(h, s)
	}
	switch {
	case errors.Is(err, portsShare):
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

func (e *Engine) expectPortMapEnd(t time.Time) {
	if t.Before(e.portMapsDue) {
		e.portMapsDue = t
	}
}

func (e *Engine) expirePortMaps() {
	if e.now.Before(e.portMapsDue) {
		return
	}
	e.portMapsDue = e.now.Add(longestPortMap)
	e.endPortMaps(func(_ *nat.Mapping, p *portMap) bool {
		live := e.now.Before(p.until)
		if live {
			e.expectPortMapEnd(p.until)
		}
		return !live
	})
}

// endPortMaps closes mappings to new callers. Their flows go on.
func (e *Engine) endPortMaps(doomed func(*nat.Mapping, *portMap) bool) {
	for m, p := range e.portMaps {
		if doomed(m, p) {
			delete(e.portMaps, m)
			p.host.outbound.count(portMapTable, -1)
			m.Release()
		}
	}
}
