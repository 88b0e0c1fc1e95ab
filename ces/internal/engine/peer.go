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
	"customeredge/nat"
)

// peering is what the engine knows of other sites.
type peering struct {
	peers    map[string]*nat.Owner // by zone
	sessions *cetp.Table
	tunnels  map[netip.Addr]*tunnel // by the session's In tag
}

func (e *Engine) startPeering(o Options) {
	e.peering = peering{
		peers:    make(map[string]*nat.Owner),
		sessions: cetp.NewTable(e.cfg.Zone, site{e}, o.Stored.TagCursor),
		tunnels:  make(map[netip.Addr]*tunnel),
	}
	for _, p := range e.cfg.Peers {
		e.peers[p.Zone] = &nat.Owner{Limit: nat.Share{Bindings: e.poolShare()}}
	}
	e.sessions.Announce(e.services())
}

func (e *Engine) tickPeers() { e.sessions.Tick(e.now) }

func (e *Engine) isPeer(zone string) bool { return e.peers[zone] != nil }

// peerOwner returns who pays for the bindings of a peer's callers.
func (e *Engine) peerOwner(zone string) *nat.Owner { return e.peers[zone] }

// A tunnel is a session that has flows.
type tunnel struct {
	session *cetp.Session
	flows   map[*nat.Flow]struct{}
}

// HandlePeer takes an event from the CETP node.
func (e *Engine) HandlePeer(now time.Time, ev cetp.Event) {
	e.now = now
	e.sessions.Handle(now, ev)
	e.wake()
}

// TagCursor returns the [cetp.Table.Cursor], for the caller to store.
func (e *Engine) TagCursor() uint32 { return e.sessions.Cursor() }

func remoteEndpoint(s *cetp.Session) nat.Endpoint {
	return nat.Endpoint{Kind: nat.Peer, Zone: s.Peer, ID: s.Remote.ID}
}

func peerCaller(zone string, h cetp.Host) policy.Caller {
	return policy.Caller{Kind: nat.Peer, Name: h.Name, Zone: zone}
}

// sessionOf returns the session of a packet from the tunnel.
func (e *Engine) sessionOf(t nat.Tuple) (*cetp.Session, error) {
	s, err := e.sessions.ByTag(t.Src.Addr())
	switch {
	case errors.Is(err, cetp.ErrPending):
		return nil, alg.ErrPending
	case err != nil || s.Out != t.Dst.Addr():
		return nil, noSession
	}
	return s, nil
}

func (e *Engine) openSession(h *host, zone string, remote cetp.Host) (*cetp.Session, error) {
	if err := e.onDisk(h.serial); err != nil {
		return nil, err
	}
	if !e.sessions.Connected(zone) {
		// An old session would lead nowhere. This request waits for the peer, or fails.
		if _, err := e.sessions.Services(e.now, zone); err != nil {
			return nil, peerError(err)
		}
	}
	s, err := e.sessions.Open(e.now, zone, cetp.Host{ID: h.id, Name: h.Name}, remote)
	return s, peerError(err)
}

// peerError gives an error of the session table its Reason, and keeps its text
// for the host that asked.
func peerError(err error) error {
	refusal, refused := errors.AsType[*cetp.Refusal](err)
	reason := peerRefused
	switch {
	case err == nil:
		return nil
	case errors.Is(err, cetp.ErrPending):
		return alg.ErrPending
	case !refused:
		reason = peerDown
	case refusal.Reason == cetp.NoSuchHost:
		reason = noSuchHost
	case refusal.Reason == cetp.Busy:
		reason = sessionLimit
	}
	return fmt.Errorf("%w: %w", reason, err)
}

func (e *Engine) enterTunnel(s *cetp.Session, f *nat.Flow) {
	t := e.tunnels[s.In]
	if t == nil {
		t = &tunnel{session: s, flows: make(map[*nat.Flow]struct{})}
		e.tunnels[s.In] = t
		s.Pin()
	}
	t.flows[f] = struct{}{}
}

func (e *Engine) leaveTunnel(f *nat.Flow) {
	for i := range f.Ends {
		tag := f.Ends[i].Tuple().Src.Addr()
		if t := e.tunnels[tag]; t != nil {
			if delete(t.flows, f); len(t.flows) == 0 {
				delete(e.tunnels, tag)
				t.session.Unpin()
			}
		}
	}
}

// site is the engine as the session table sees it.
type site struct{ e *Engine }

// Admit agrees to a session if anything could flow in it. Each flow is still
// checked.
func (s site) Admit(zone string, caller, target cetp.Host) (cetp.Host, error) {
	h := s.e.hosts.byID[target.ID]
	if target.ID == 0 {
		h = s.e.hostNamed(target.Name)
	}
	switch {
	case h == nil:
		return cetp.Host{}, &cetp.Refusal{Reason: cetp.NoSuchHost}
	case !h.Allow.Know(peerCaller(zone, caller)) &&
		!s.e.pinholes.Admit(h.endpoint(), nat.Endpoint{Kind: nat.Peer, Zone: zone, ID: caller.ID}):
		return cetp.Host{}, &cetp.Refusal{Reason: cetp.Denied, Text: "no rule of the host admits the caller"}
	case s.e.onDisk(h.serial) != nil:
		return cetp.Host{}, &cetp.Refusal{Reason: cetp.Busy, Text: "the host's identity is not stored yet"}
	}
	return cetp.Host{ID: h.id, Name: h.Name}, nil
}

// Lend gives a public port to media that its host has offered to the peer.
func (s site) Lend(zone string, p cetp.Port) (netip.AddrPort, error) {
	offered := func(port uint16) *nat.Pinhole {
		target := nat.Target{Endpoint: nat.Endpoint{Kind: nat.Local, ID: p.Host}, Port: port}
		hole := s.e.pinholes.Find(nat.PinholeKey{Target: target, Proto: p.Proto})
		if hole == nil || !slices.Contains(s.e.grants[hole].offeredTo, zone) {
			return nil
		}
		return hole
	}
	hole, h := offered(p.Port), s.e.hosts.byID[p.Host]
	if hole == nil || h == nil {
		return netip.AddrPort{}, &cetp.Refusal{Reason: cetp.Denied, Text: "the host has not offered that port to you"}
	}
	var next *nat.Pinhole
	if p.Pair {
		next = offered(p.Port + 1)
	}
	public, err := s.e.publish(h, s.e.uplink(h), hole, next)
	if err != nil {
		return netip.AddrPort{}, &cetp.Refusal{Reason: cetp.Busy, Text: err.Error()}
	}
	return public, nil
}

func (s site) Ended(session *cetp.Session) {
	if t := s.e.tunnels[session.In]; t != nil && t.session == session {
		for f := range t.flows {
			s.e.endFlow(f)
		}
	}
}

func (s site) Send(zone string, m cetp.Message) { s.e.out.Send(zone, m) }
func (s site) Dial(zone string)                 { s.e.out.Dial(zone) }
func (s site) Count(name string)                { s.e.events[event{"cetp", name}]++ }
