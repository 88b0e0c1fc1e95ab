package cetp

import (
	"errors"
	"fmt"
	"net/netip"
	"time"
)

const (
	requestTimeout = 2 * time.Second
	// An outcome is kept for the callers that are retrying. A refusal is kept for
	// less, because a pinhole may open at the peer just after it.
	outcomeLifetime = time.Second
	refusalLifetime = 250 * time.Millisecond

	// Both limits are for one peer, and count remembered requests too.
	maxRequests     = 1 << 13
	maxHostRequests = 1 << 10
)

var errNoAnswer = fmt.Errorf("%w: no answer within %v", ErrPeerDown, requestTimeout)

// A question is what makes two calls the same request.
type question struct {
	kind  kind
	hosts hostPair // open
	port  Port     // borrow
}

// A request waits for a connection, then for an answer, and then is remembered
// for a moment.
type request struct {
	question
	local   Host   // open
	tag     tag    // open
	policy  Policy // open, as of when it was last sent
	queried Types  // open: what the peer has asked to see
	number  uint32 // on the wire; zero until it is sent

	since     time.Time // when it was made or, if done, finished
	done      bool
	collected bool // a caller has seen the outcome

	err     error
	session *Session
	address netip.AddrPort
}

// ask returns the request for q if it has succeeded, and makes it if there is none.
func (t *Table) ask(p *peer, q question, local Host) (*request, error) {
	r := p.requests[q]
	if r != nil && r.stale(t.now) {
		p.forget(r)
		r = nil
	}
	if r == nil {
		switch {
		case p.epoch == 0 && len(t.peers) > 2*maxPeers:
			return nil, t.busy("limit_peers", "too many sites are being tried")
		case len(p.requests) >= maxRequests:
			return nil, t.busy("limit_peer_requests", "too many requests to one peer")
		case q.kind == kindOpen && p.questions[q.hosts.local] >= maxHostRequests:
			return nil, t.busy("limit_host_requests", "too many requests from one host")
		}
		r = &request{question: q, local: local, since: t.now}
		p.requests[q] = r
		p.questions[q.hosts.local]++
		if p.up {
			t.transmit(p, r)
		} else {
			t.site.Dial(p.zone)
		}
	}
	if !r.done {
		return nil, ErrPending
	}
	if !r.collected {
		// Its lifetime starts now, so that every waiting caller gets to see it.
		r.collected, r.since = true, t.now
	}
	return r, r.err
}

// stale reports whether r has an outcome that should no longer be given out.
func (r *request) stale(now time.Time) bool {
	if !r.done {
		return false
	}
	if r.session != nil && r.session.age == nil {
		return true
	}
	lifetime := outcomeLifetime
	if !r.collected {
		lifetime = requestTimeout
	} else if _, refused := errors.AsType[*Refusal](r.err); refused {
		lifetime = refusalLifetime
	}
	return now.Sub(r.since) >= lifetime
}

// transmit sends r under a new number.
func (t *Table) transmit(p *peer, r *request) {
	delete(p.asked, r.number)
	m := Message{kind: r.kind, port: r.port}
	switch r.kind {
	case kindServices:
		return // they come unasked
	case kindOpen:
		if err := t.propose(p, r, &m); err != nil {
			t.fail(p, r, err, false)
			return
		}
	}
	p.lastRequest = max(p.lastRequest+1, 1)
	r.number, m.request = p.lastRequest, p.lastRequest
	p.asked[r.number] = r
	t.send(p, m)
}

func (t *Table) finish(p *peer, r *request, err error) {
	t.withdraw(r)
	delete(p.asked, r.number)
	r.done, r.err, r.since = true, err, t.now
}

// fail finishes a request that either side has refused, and notes why.
func (t *Table) fail(p *peer, r *request, err error, byPeer bool) {
	p.refused = Refused{Refusal: refusalOf(err), At: t.now, ByPeer: byPeer, Local: r.local, Remote: r.hosts.remote}
	t.finish(p, r, err)
}

// forget removes a finished request.
func (p *peer) forget(r *request) {
	delete(p.requests, r.question)
	p.questions.remove(r.hosts.local)
}

func (t *Table) onRefuse(p *peer, number uint32, refusal Refusal) {
	if r := p.asked[number]; r != nil {
		t.site.Count("refusal_received")
		t.fail(p, r, &refusal, true)
	}
}

// repeatRequests sends the waiting requests on a new connection, and forgets the
// failures of the old one.
func (t *Table) repeatRequests(p *peer) {
	for _, r := range p.requests {
		if !r.done {
			r.queried = 0
			t.transmit(p, r)
		} else if errors.Is(r.err, ErrPeerDown) {
			p.forget(r)
		}
	}
}

func (t *Table) failRequests(p *peer, cause error) {
	err := ErrPeerDown
	if cause != nil {
		err = fmt.Errorf("%w: %w", ErrPeerDown, cause)
	}
	for _, r := range p.requests {
		if !r.done {
			t.finish(p, r, err)
		}
	}
}

func (t *Table) expireRequests(p *peer) {
	for _, r := range p.requests {
		if r.stale(t.now) {
			p.forget(r)
		} else if !r.done && t.now.Sub(r.since) >= requestTimeout {
			t.site.Count("request_timeout")
			t.finish(p, r, errNoAnswer)
		}
	}
}
