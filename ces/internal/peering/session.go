package peering

import (
	"errors"
	"time"

	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/cetp"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// Remote returns the peer's host in a session.
func Remote(s *cetp.Session) nat.Endpoint {
	return nat.Endpoint{Kind: nat.Peer, Zone: s.Peer, ID: s.Remote.ID}
}

// Caller returns a peer's host as allow rules see it.
func Caller(zone string, shown cetp.Identities) policy.Caller {
	return policy.Caller{Kind: nat.Peer, Name: shown[cetp.Name], Zone: zone, Identities: shown}
}

// SessionOf returns the session of a packet from the tunnel.
func (p *Peers) SessionOf(t nat.Tuple) (*cetp.Session, error) {
	if !cetp.IsTag(t.Dst.Addr()) {
		return nil, reason.TunnelDestination // the gateway, a LAN, or the Internet with no transit
	}
	s, err := p.sessions.ByTag(t.Src.Addr())
	switch {
	case errors.Is(err, cetp.ErrPending):
		return nil, reason.Wait{Tag: t.Src.Addr()}
	case err != nil || s.Out != t.Dst.Addr():
		return nil, reason.NoSession
	}
	return s, nil
}

// Open returns the session between a host of ours and a peer's, and asks for one
// if there is none.
func (p *Peers) Open(now time.Time, h *site.Host, zone string, remote cetp.Host) (*cetp.Session, error) {
	if err := p.site.Hosts.AwaitID(h); err != nil {
		return nil, err
	}
	// Until the peer has introduced itself, an old session may lead nowhere, and it is not
	// known which realms the peer maps. This request waits for that, or fails.
	if _, err := p.Services(now, zone); err != nil {
		return nil, err
	}
	remote, err := p.occupant(zone, remote)
	if err != nil {
		return nil, err
	}
	s, err := p.sessions.Open(now, zone, cetp.Host{ID: h.ID, Name: h.Name}, remote)
	return s, explain(err, reason.Wait{Peer: zone, Local: h.ID, Remote: remote})
}

// Permit refuses here what the peer would refuse there.
func (p *Peers) Permit(s *cetp.Session, proto nat.Proto, port uint16) error {
	switch err := p.sessions.Permit(s, proto, port); {
	case errors.Is(err, cetp.ErrPending):
		return reason.Wait{Peer: s.Peer, Tag: s.In}
	case err != nil:
		return reason.NotAdmitted
	}
	return nil
}

// A usedSession is a session that has had flows, and is attached to each of them. It lasts as long as
// the session, so that a host cannot escape its rate by opening new flows.
type usedSession struct {
	*cetp.Session
	table          *table.Table
	flows          map[*table.Flow]struct{}
	lastPacket     time.Time // as far as has been noted
	sent, received policer
}

// Enter makes a new flow part of a session.
func (p *Peers) Enter(s *cetp.Session, f *table.Flow) {
	u := p.used[s.In]
	if u == nil {
		u = &usedSession{Session: s, table: p.table, flows: make(map[*table.Flow]struct{})}
		p.used[s.In] = u
	}
	u.flows[f] = struct{}{}
	u.Pin()
	f.Attach(u)
}

// SessionCarrying returns the session that a flow is part of, or nil.
func SessionCarrying(f *table.Flow) *cetp.Session {
	if u, ok := table.Attached[*usedSession](f); ok {
		return u.Session
	}
	return nil
}

// Packet charges a packet to the session's rate.
func (u *usedSession) Packet(now time.Time, _ *table.Flow, a *wire.Arrival, _ nat.Side) (bool, error) {
	rate, isFromPeer := u.Limits.Rate, a.Src.Addr() == u.In
	switch {
	case rate == 0:
	case isFromPeer && !u.received.admit(now, cost(len(a.Bytes), rate), peerBurst(rate)):
		return false, reason.PeerOverRate
	case !isFromPeer && !u.sent.admit(now, cost(len(a.Bytes), rate), burst):
		return false, reason.RateLimit
	}
	return false, nil
}

func (u *usedSession) MayOffload(*packet.Translation) bool { return u.Limits.Rate == 0 }

func (u *usedSession) Ended(now time.Time, f *table.Flow) {
	u.notePackets(now, f)
	delete(u.flows, f)
	u.Unpin()
}

func (u *usedSession) notePackets(now time.Time, f *table.Flow) {
	if last := now.Add(-u.table.Idle(now, f)); last.After(u.lastPacket) {
		u.lastPacket = last
	}
}
