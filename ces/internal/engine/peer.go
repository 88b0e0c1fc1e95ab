package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/config"
	"customeredge/cetp"
	"customeredge/internal/inet"
	"customeredge/nat"
)

// peering is what the engine knows of other sites.
type peering struct {
	zones    map[string]bool       // of the peers, and patterns of them
	owners   map[string]*nat.Owner // by zone
	sessions *cetp.Table
	tunnels  map[netip.Addr]*tunnel // by the session's In tag

	secret  [32]byte
	aliases map[nat.ID]nat.ID // the ID behind each
}

func (e *Engine) startPeering(o Options) {
	e.peering = peering{
		owners:   make(map[string]*nat.Owner),
		sessions: cetp.NewTable(e.cfg.Zone, site{e}, o.Stored.TagCursor),
		tunnels:  make(map[netip.Addr]*tunnel),
		secret:   o.Secret,
		aliases:  make(map[nat.ID]nat.ID),
	}
	e.SetPeers(e.cfg.Peers)
	for _, h := range e.hosts.byName {
		e.aliasOf(h) // peers may remember it from the last run
	}
	e.sessions.Announce(e.services(true))
}

// SetPeers says which zones are peers'. The sessions of one that is dropped end
// at the next review, or when the CETP node reports it gone.
func (e *Engine) SetPeers(peers []config.Peer) {
	e.zones = make(map[string]bool)
	for _, p := range peers {
		e.zones[p.Zone] = true
	}
}

func (e *Engine) tickPeers() {
	e.sessions.Tick(e.now)
	e.pruneAliases()
}

func (e *Engine) isPeer(zone string) bool {
	return e.zones[zone] || zone != e.cfg.Zone && e.zones[cetp.Pattern(zone)]
}

// peerOwner returns who pays for the bindings of a peer's callers.
func (e *Engine) peerOwner(zone string) *nat.Owner {
	if e.owners[zone] == nil {
		e.owners[zone] = &nat.Owner{Limit: nat.Share{Bindings: e.poolShare()}}
	}
	return e.owners[zone]
}

// A tunnel is a session that has had flows. It lasts as long as the session, so
// that a new flow does not start with a clean record.
type tunnel struct {
	session        *cetp.Session
	flows          map[*nat.Flow]struct{}
	lastPacket     time.Time // as far as has been noted
	sent, received meter
}

// HandlePeer takes an event from the CETP node.
func (e *Engine) HandlePeer(now time.Time, ev cetp.Event) {
	e.now = now
	e.sessions.Handle(now, ev)
	if ev.Kind == cetp.Up || ev.Kind == cetp.Gone {
		e.tellTransit(ev.Peer)
	}
	if ev.Peer == e.cfg.Anchor && ev.Kind == cetp.Gone {
		e.setLoan(ev.Peer, cetp.Transit{})
	} else if ev.Peer == e.cfg.Anchor {
		e.reviewLoan()
	}
	e.wake()
}

// TagCursor returns the [cetp.Table.Cursor], for the caller to store.
func (e *Engine) TagCursor() uint32 { return e.sessions.Cursor() }

func remoteEndpoint(s *cetp.Session) nat.Endpoint {
	return nat.Endpoint{Kind: nat.Peer, Zone: s.Peer, ID: s.Remote.ID}
}

// sessionOf returns the session of a packet from the tunnel.
func (e *Engine) sessionOf(t nat.Tuple) (*cetp.Session, error) {
	if !cetp.IsTag(t.Dst.Addr()) {
		return nil, tunnelDestination // the gateway, a LAN, or the Internet with no transit
	}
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
	case refusal.Reason == cetp.Missing:
		reason = identityMissing
	case refusal.Reason == cetp.Blocked:
		reason = hostBlocked
	}
	return fmt.Errorf("%w: %w", reason, err)
}

func (e *Engine) enterTunnel(s *cetp.Session, f *nat.Flow) {
	t := e.tunnels[s.In]
	if t == nil {
		t = &tunnel{session: s, flows: make(map[*nat.Flow]struct{})}
		e.tunnels[s.In] = t
	}
	t.flows[f] = struct{}{}
	s.Pin()
}

func (e *Engine) leaveTunnel(f *nat.Flow) {
	if t, _ := e.tunnelOf(f); t != nil {
		e.notePackets(t, f)
		delete(t.flows, f)
		t.session.Unpin()
	}
}

func (e *Engine) notePackets(t *tunnel, f *nat.Flow) {
	if last := e.now.Add(-e.flows.Idle(e.now, f)); last.After(t.lastPacket) {
		t.lastPacket = last
	}
}

// endSessionsOf ends what peers have agreed about a host.
func (e *Engine) endSessionsOf(h *host) { e.sessions.CloseHost(h.id) }

// Block refuses a peer's host, given by its full name, for a time, and asks the
// peer to do the same. It returns how many sessions that ended.
func (e *Engine) Block(now time.Time, name string, d time.Duration) (int, error) {
	e.now = now
	label, zone, _ := strings.Cut(inet.Canonical(name), ".")
	if !e.isPeer(zone) {
		return 0, errors.New("it is not the full name of a peer's host")
	}
	return e.sessions.Block(now, zone, hostLabelled(label), d)
}

// hostLabelled returns the peer's host that a label means.
func hostLabelled(label string) cetp.Host {
	if id, ok := parseIDLabel(label); ok {
		return cetp.Host{ID: id}
	}
	return cetp.Host{Name: label}
}
