package cetp

import (
	"strings"
	"time"
)

// Opening a session takes one round trip. The opener proposes its tag, and the
// other side answers with both tags of the pair's session, new or existing.
//
// When two opens cross, each side answers with the tag that it has itself
// proposed, so both make the same session. That fails if a side cannot tell that
// the opens are for one pair, as when it asked by an alias. Then there are two
// sessions for a moment, and the one opened by the lesser zone stays.
//
// A side that drops or declines a pair of tags always says so with a close.
// That is why the two sides agree in the end, whatever was in flight.

// Open returns the session between our host and the peer's, asking for one if
// need be. The remote host is known by its ID or, if that is zero, by its name.
//
// The error is [ErrPending], [ErrPeerDown] or a [*Refusal].
func (t *Table) Open(now time.Time, peer string, local, remote Host) (*Session, error) {
	t.advance(now)
	p := t.peer(peer)
	index, key := p.byID, pairByID(local, remote)
	if remote.ID == 0 {
		remote.Name = strings.ToLower(remote.Name)
		index, key = p.byName, pairByName(local, remote)
	}
	if s := index[key]; s != nil {
		s.touch()
		return s, nil
	}
	if remote.ID == 0 && !isName(remote.Name) {
		return nil, &Refusal{NoSuchHost, "not a host name"}
	}
	r, err := t.ask(p, question{kind: kindOpen, hosts: key}, local)
	if err != nil {
		return nil, err
	}
	r.session.touch()
	return r.session, nil
}

// propose fills in an open, and reserves its tag until the answer comes.
func (t *Table) propose(p *peer, r *request, m *Message) error {
	if t.proposed[r.tag] != r || !p.block.Contains(r.tag.addr()) {
		t.withdraw(r)
		err := t.room(p, r.local)
		if err != nil {
			return err
		}
		if r.tag, err = t.newTag(p); err != nil {
			return err
		}
		t.proposed[r.tag] = r
	}
	m.caller, m.target, m.tag = r.local, r.hosts.remote, r.tag
	return nil
}

// withdraw frees the tag that r proposed, unless a session has taken it.
func (t *Table) withdraw(r *request) {
	if t.proposed[r.tag] == r {
		delete(t.proposed, r.tag)
	}
}

func (t *Table) onOpen(p *peer, m *Message) {
	s, err := t.admit(p, m)
	if err != nil {
		t.refuse(p, m, err)
		return
	}
	t.send(p, Message{kind: kindAccept, request: m.request, target: s.Local, pairs: []tagPair{s.tags()}})
}

func (t *Table) admit(p *peer, m *Message) (*Session, error) {
	local, err := t.site.Admit(p.zone, m.caller, m.target)
	if err != nil {
		return nil, err
	}
	if s := p.byID[pairByID(local, m.caller)]; s != nil {
		if s.Remote == m.caller {
			s.touch()
			return s, nil
		}
		t.close(s) // the caller has a new name, and policy goes by names
	}
	if err := t.room(p, local); err != nil {
		return nil, err
	}
	in := t.cross(p, local, m.caller)
	if in == 0 {
		if in, err = t.newTag(p); err != nil {
			return nil, err
		}
	}
	return t.add(p, local, m.caller, in, m.tag), nil
}

// cross looks at our own requests for a pair that the peer is opening. It forgets
// those that failed, and returns the tag of the one that the peer will see first.
func (t *Table) cross(p *peer, local, remote Host) tag {
	var first *request
	for _, key := range []hostPair{pairByID(local, remote), pairByName(local, remote)} {
		switch r := p.requests[question{kind: kindOpen, hosts: key}]; {
		case r == nil:
		case r.done:
			p.forget(r)
		case t.proposed[r.tag] == r && (first == nil || int32(r.number-first.number) < 0):
			first = r
		}
	}
	if first == nil {
		return 0
	}
	return first.tag
}

func (t *Table) onAccept(p *peer, m *Message) {
	pair := m.pairs[0]
	r := p.asked[m.request]
	if r == nil || r.kind != kindOpen {
		t.decline(p, pair) // we gave up waiting
		return
	}
	if want := r.hosts.remote.ID; want != 0 && want != m.target.ID {
		m.failf("accepted for another host")
		t.reject(p, m)
		return
	}
	s, err := t.adopt(p, r, m.target, pair)
	t.decline(p, pair)
	if s == nil && err == nil {
		t.transmit(p, r) // the answer names a session that we have closed since
		return
	}
	r.session = s
	t.finish(p, r, err)
	if s != nil && (r.hosts.remote.ID != 0 || r.hosts.remote.Name == s.Remote.Name) {
		p.forget(r) // Open will find the session itself; only an alias needs remembering
	}
}

// adopt makes the session that an accept describes, if it can and should. It
// returns the session that the two hosts then have, if any.
func (t *Table) adopt(p *peer, r *request, remote Host, pair tagPair) (*Session, error) {
	in := pair.receiver
	ours := in == r.tag && t.proposed[in] == r
	if s := p.byID[pairByID(r.local, remote)]; s != nil {
		ours = ours || in == r.tag && in == tagOf(s.In)
		if !ours || s.tags() == pair.reversed() || t.zone > p.zone {
			return s, nil
		}
		t.close(s)
	}
	if !ours {
		return nil, nil
	}
	if err := t.room(p, r.local); err != nil {
		return nil, err
	}
	return t.add(p, r.local, remote, in, pair.sender), nil
}

// decline tells the peer to close a session that it accepted, unless we have it too.
func (t *Table) decline(p *peer, pair tagPair) {
	if t.named(p, pair) == nil {
		t.sendClose(p, pair.reversed())
	}
}
