package cetp

import (
	"container/list"
	"errors"
	"net/netip"
	"time"

	"customeredge/nat"
)

const (
	idleTimeout = 5 * time.Minute

	// Both limits are for one peer, so that no peer can use up another's share.
	maxSessions     = 1 << 16
	maxHostSessions = 1 << 13
)

var errNoSession = errors.New("no session has this tag")

// A Session is an agreement with a peer about one pair of hosts. Its exported
// fields never change: new tags make a new Session.
type Session struct {
	Peer          string
	Local, Remote Host
	// In is the tag that we chose: the source of the peer's packets, and the
	// destination of ours. Out is the tag that the peer chose.
	In, Out netip.Addr

	table *Table
	age   *list.Element
	used  time.Time
	pins  int
	epoch uint64 // the last connection on which the peer was known to have it
}

// A hostPair is our host and the peer's, of which only the ID or the name is set.
type hostPair struct {
	local  nat.ID
	remote Host
}

func pairByID(local, remote Host) hostPair   { return hostPair{local.ID, Host{ID: remote.ID}} }
func pairByName(local, remote Host) hostPair { return hostPair{local.ID, Host{Name: remote.Name}} }

// Pin keeps the session from being closed as idle. The peer can still end it.
func (s *Session) Pin() { s.pins++ }

// Unpin undoes one Pin. It is harmless on a session that has ended.
func (s *Session) Unpin() {
	s.pins--
	s.touch()
}

func (s *Session) touch() {
	if s.age != nil {
		s.used = s.table.now
		s.table.byAge.MoveToBack(s.age)
	}
}

func (s *Session) tags() tagPair { return tagPair{tagOf(s.In), tagOf(s.Out)} }

// ByTag returns the session whose In tag is the given one. It returns [ErrPending]
// for a tag that we have proposed: a packet can overtake the peer's answer.
func (t *Table) ByTag(in netip.Addr) (*Session, error) {
	key := tagOf(in)
	if s := t.sessions[key]; s != nil {
		s.touch()
		return s, nil
	}
	if t.proposed[key] != nil {
		return nil, ErrPending
	}
	return nil, errNoSession
}

// named returns the session that a message from p means. Both tags must match,
// so a late message cannot touch a newer session.
func (t *Table) named(p *peer, pair tagPair) *Session {
	if s := t.sessions[pair.receiver]; s != nil && s.Peer == p.zone && s.tags() == pair.reversed() {
		return s
	}
	return nil
}

// room reports whether our host may have another session with p.
func (t *Table) room(p *peer, local Host) error {
	switch {
	case len(p.byID) >= maxSessions:
		return t.busy("limit_peer_sessions", "too many sessions between the two sites")
	case p.sessions[local.ID] >= maxHostSessions:
		return t.busy("limit_host_sessions", "too many sessions for one host")
	}
	return nil
}

func (t *Table) add(p *peer, local, remote Host, in, out tag) *Session {
	s := &Session{
		Peer: p.zone, Local: local, Remote: remote, In: in.addr(), Out: out.addr(),
		table: t, used: t.now, epoch: p.epoch,
	}
	s.age = t.byAge.PushBack(s)
	delete(t.proposed, in)
	t.sessions[in] = s
	p.byID[pairByID(local, remote)] = s
	p.byName[pairByName(local, remote)] = s
	p.sessions[local.ID]++
	t.site.Count("session_opened")
	return s
}

// end removes a session without telling the peer.
func (t *Table) end(s *Session) {
	p := t.peers[s.Peer]
	t.byAge.Remove(s.age)
	s.age = nil
	delete(t.sessions, tagOf(s.In))
	delete(p.byID, pairByID(s.Local, s.Remote))
	// The name may have passed to another host since.
	if key := pairByName(s.Local, s.Remote); p.byName[key] == s {
		delete(p.byName, key)
	}
	p.sessions.remove(s.Local.ID)
	t.site.Count("session_ended")
	t.site.Ended(s)
}

// close ends a session at both sites.
func (t *Table) close(s *Session) {
	t.end(s)
	t.sendClose(t.peers[s.Peer], s.tags())
}

func (t *Table) onClose(p *peer, m *Message) {
	for _, pair := range m.pairs {
		if s := t.named(p, pair); s != nil {
			t.end(s)
		}
	}
}

// expireSessions looks only at sessions that have been idle for long enough.
func (t *Table) expireSessions() {
	for t.byAge.Len() > 0 {
		switch s := t.byAge.Front().Value.(*Session); {
		case t.now.Sub(s.used) < idleTimeout:
			return
		case s.pins > 0:
			s.touch()
		default:
			t.close(s)
		}
	}
}
