package engine

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/state"
	"customeredge/cetp"
	"customeredge/nat"
)

// site is the engine as the session table sees it.
type site struct{ e *Engine }

func (s site) Find(target cetp.Host) (cetp.Host, error) {
	h := s.e.hostWithID(target.ID)
	if target.ID == 0 {
		h = s.e.hosts.byName[target.Name]
	}
	if h == nil {
		return cetp.Host{}, &cetp.Refusal{Reason: cetp.NoSuchHost}
	}
	return cetp.Host{ID: h.id, Name: h.Name}, nil
}

func (s site) Policy(zone string, local cetp.Host) cetp.Policy {
	h := s.e.hosts.byID[local.ID]
	if h == nil || !s.e.isPeer(zone) {
		// The host or the peer has gone. No session agrees with this, and a request
		// that has been waiting does not go out under the host's ID.
		return cetp.Policy{Alias: s.e.newID()}
	}
	own, realm := s.e.denials(h)
	p := s.e.termsOf(h)
	p.Alias, p.Identities = s.e.aliasOf(h), identitiesOf(h)
	p.Want = h.Allow.Want(zone) | own.Want(zone) | realm.Want(zone)
	return p
}

// Admit agrees to a session if anything could flow in it. Each flow is still
// checked.
func (s site) Admit(zone string, local cetp.Host, remote nat.ID, shown cetp.Identities) ([]cetp.Range, error) {
	h := s.e.hosts.byID[local.ID]
	if h == nil {
		return nil, &cetp.Refusal{Reason: cetp.NoSuchHost}
	}
	services := h.Allow.Services(peerCaller(zone, shown))
	switch {
	case len(services) == 0 && !s.e.pinholes.Admit(h.endpoint(), nat.Endpoint{Kind: nat.Peer, Zone: zone, ID: remote}):
		return nil, &cetp.Refusal{Reason: cetp.Denied, Text: "no rule of the host admits the caller"}
	case s.e.onDisk(h.serial) != nil:
		return nil, &cetp.Refusal{Reason: cetp.Busy, Text: "the host's identity is not stored yet"}
	}
	return services, nil
}

// LastPacket counts the packets that only the cache has seen, too.
func (s site) LastPacket(session *cetp.Session) time.Time {
	t := s.e.tunnels[session.In]
	if t == nil {
		return time.Time{}
	}
	for f := range t.flows {
		s.e.refresh(f)
		s.e.notePackets(t, f)
	}
	return t.lastPacket
}

// Lend gives a public port to media that its host has offered to the peer.
func (s site) Lend(zone string, p cetp.Port) (netip.AddrPort, error) {
	h := s.e.hostWithID(p.Host)
	offered := func(port uint16) *nat.Pinhole {
		if h == nil {
			return nil
		}
		target := nat.Target{Endpoint: h.endpoint(), Port: port}
		hole := s.e.pinholes.Find(nat.PinholeKey{Target: target, Proto: p.Proto})
		if hole == nil || !slices.Contains(s.e.grants[hole].offeredTo, zone) {
			return nil
		}
		return hole
	}
	hole := offered(p.Port)
	if hole == nil {
		return netip.AddrPort{}, &cetp.Refusal{Reason: cetp.Denied, Text: "the host has not offered that port to you"}
	}
	var next *nat.Pinhole
	if p.Pair {
		next = offered(p.Port + 1)
	}
	var public netip.AddrPort
	exit, err := s.e.exit(h)
	if err == nil {
		public, err = s.e.publish(h, exit, hole, next)
	}
	if err != nil {
		return netip.AddrPort{}, &cetp.Refusal{Reason: cetp.Busy, Text: err.Error()}
	}
	return public, nil
}

func (s site) Changed(session *cetp.Session) {
	s.e.out.Store(state.Session{Tag: session.In, Data: session.Save()})
}

func (s site) Ended(session *cetp.Session) {
	s.e.out.Store(state.Session{Tag: session.In})
	if t := s.e.tunnels[session.In]; t != nil && t.session == session {
		for f := range t.flows {
			s.e.endFlow(f)
		}
		delete(s.e.tunnels, session.In)
	}
}

func (s site) Send(zone string, m cetp.Message) { s.e.out.Send(zone, m) }
func (s site) Dial(zone string)                 { s.e.out.Dial(zone) }
func (s site) Count(name string)                { s.e.events[event{"cetp", name}]++ }
