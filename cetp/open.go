package cetp

import (
	"errors"
	"strings"
	"time"
)

// The opener proposes its tag, and the other side answers with both tags of the
// pair's session, new or existing. negotiate.go decides whether there is to be one.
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
	r.policy = t.policy(p, r.local)
	known := r.policy.known(r.local)
	if err := t.blocked(p.blocked, known, "the caller"); err != nil {
		return err
	}
	if err := t.blocked(p.blocking, r.hosts.remote, "the callee"); err != nil {
		return err
	}
	if t.proposed[r.tag] != r || !p.block.Contains(r.tag.addr()) {
		t.withdraw(r)
		err := t.room(p, r.local, &r.policy)
		if err != nil {
			return err
		}
		if r.tag, err = t.newTag(p); err != nil {
			return err
		}
		t.proposed[r.tag] = r
	}
	m.caller, m.target, m.tag, m.terms = known.ID, r.hosts.remote, r.tag, r.policy.terms(r.queried)
	m.more = r.policy.Want != 0
	if !m.more {
		m.terms.admits = t.admits(p, r.local, r.hosts.remote.ID, Identities{})
	}
	return nil
}

// withdraw frees the tag that r proposed, unless a session has taken it.
func (t *Table) withdraw(r *request) {
	if t.proposed[r.tag] == r {
		delete(t.proposed, r.tag)
	}
}

func (t *Table) onOpen(p *peer, m *Message) {
	answer, err := t.accept(p, m)
	if q, ok := errors.AsType[query](err); ok {
		t.site.Count("query_sent")
		answer = Message{kind: kindQuery, terms: terms{want: Types(q)}}
	} else if err != nil {
		t.refuse(p, m, err)
		return
	}
	answer.request = m.request
	t.send(p, answer)
}

func (t *Table) accept(p *peer, m *Message) (Message, error) {
	local, err := t.find(p, m)
	if err != nil {
		return Message{}, err
	}
	policy := t.policy(p, local)
	known := policy.known(local)
	// Answering to a name or an ID that the host keeps to itself would give it away.
	if m.target.ID == 0 && known.Name == "" || m.target.ID != 0 && m.target.ID != known.ID {
		return Message{}, &Refusal{Reason: NoSuchHost}
	}
	ours, err := t.consider(p, local, &policy, m)
	if err != nil {
		return Message{}, err
	}
	s, err := t.admit(p, local, &policy, m)
	if err != nil {
		return Message{}, err
	}
	return Message{kind: kindAccept, target: Host{ID: known.ID}, terms: ours, pairs: []tagPair{s.tags()}}, nil
}

// admit returns the session for an open that policy allows.
func (t *Table) admit(p *peer, local Host, policy *Policy, m *Message) (*Session, error) {
	caller := Host{m.caller, m.terms.shown[Name]}
	if s := p.byID[pairByID(local, caller)]; s != nil {
		if s.Identities.only(m.terms.shown.types()) == m.terms.shown {
			s.touch()
			return s, nil
		}
		t.close(s) // the caller has a new identity, and policy goes by those
	}
	err := t.room(p, local, policy)
	if err != nil {
		return nil, err
	}
	in := t.cross(p, local, caller)
	if in == 0 {
		if in, err = t.newTag(p); err != nil {
			return nil, err
		}
	}
	return t.add(p, local, caller, policy, m, in, m.tag), nil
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
	s, err := t.adopt(p, r, m)
	t.decline(p, pair)
	switch {
	case err != nil:
		t.fail(p, r, err, false)
		return
	case s == nil:
		t.transmit(p, r) // the answer names a session that we have closed since
		return
	case s.tags() == pair.reversed():
		s.admits, s.told = m.terms.admits, true
		if r.policy.Want != 0 {
			admits := t.admits(p, s.Local, s.Remote.ID, s.Identities)
			t.send(p, Message{kind: kindAdmit, pairs: []tagPair{s.tags()}, terms: terms{admits: admits}})
		}
	}
	t.settlePlaces(p, s, m)
	r.session = s
	t.finish(p, r, nil)
	if r.hosts.remote.ID != 0 || r.hosts.remote.Name == s.Remote.Name {
		p.forget(r) // Open will find the session itself; only an alias needs remembering
	}
}

// adopt makes the session that an accept describes, if it can and should. It
// returns the session that the two hosts then have, if any.
func (t *Table) adopt(p *peer, r *request, m *Message) (*Session, error) {
	pair, remote := m.pairs[0], Host{m.target.ID, m.terms.shown[Name]}
	m.terms.available, m.more = 0, false // an accept is the last word
	if err := t.vet(p, &r.policy, remote, &m.terms, "callee"); err != nil {
		return nil, err
	}
	if err := t.blocked(p.blocked, r.policy.known(r.local), "the caller"); err != nil {
		return nil, err
	}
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
	if err := t.room(p, r.local, &r.policy); err != nil {
		return nil, err
	}
	return t.add(p, r.local, remote, &r.policy, m, in, pair.sender), nil
}

// decline tells the peer to close a session that it accepted, unless we have it too.
func (t *Table) decline(p *peer, pair tagPair) {
	if t.named(p, pair) == nil {
		t.sendClose(p, pair.reversed())
	}
}
