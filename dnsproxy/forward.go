package dnsproxy

import (
	"context"
	"time"

	"github.com/miekg/dns"
)

// A flight is one question on its way to the upstreams, shared by all who ask it meanwhile.
// It outlasts its clients' patience, so that a slow answer is there when they ask again.
type flight struct {
	done   chan struct{}
	answer answer // set before done is closed
}

// forward defers a query until the upstreams have answered.
func (s *Server) forward(buf []byte, q query, key cacheKey, spare *answer) ([]byte, deferred) {
	if !key.via.waitQuota.take(q.Client) {
		return q.reply(buf, s.overLimit("limit_waiting_upstream")), nil
	}
	return nil, func(ctx context.Context, send func([]byte)) {
		defer key.via.waitQuota.release(q.Client)
		send(q.reply(nil, s.awaitUpstreams(ctx, key, q.Client).orElse(spare)))
	}
}

func (s *Server) awaitUpstreams(ctx context.Context, key cacheKey, c Client) answer {
	patience := s.upstreamWait
	if key.via.allDown() {
		patience = s.outageWait
	}
	f := s.join(ctx, key, c)
	if f == nil {
		return s.overLimit("limit_forwarding")
	}
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	select {
	case <-f.done:
		return f.answer
	case <-timeout.C:
		s.count("upstream_timeout")
		return serverFailure(dns.ExtendedErrorCodeNoReachableAuthority, errSilent.Error())
	}
}

// join returns the flight for key. If that takes a new one, c pays for it, or gets nil.
func (s *Server) join(ctx context.Context, key cacheKey, c Client) *flight {
	s.flightMu.Lock()
	defer s.flightMu.Unlock()
	if f := s.inFlight[key]; f != nil {
		s.count("merged")
		return f
	}
	f := &flight{done: make(chan struct{})}
	if a, ok := s.cache.get(key, s.now()); ok { // a flight has landed since respond looked
		s.count("cached")
		f.answer = a
		close(f.done)
		return f
	}
	if !key.via.flightQuota.take(c) {
		return nil
	}
	s.count("forwarded")
	s.inFlight[key] = f
	s.tasks.Go(func() {
		f.answer = s.fetch(ctx, key)
		s.flightMu.Lock()
		delete(s.inFlight, key)
		s.flightMu.Unlock()
		key.via.flightQuota.release(c)
		close(f.done)
	})
	return f
}

// fetch asks the upstreams and caches what they say. None of a client's options go with the query.
func (s *Server) fetch(ctx context.Context, key cacheKey) answer {
	q := &dns.Msg{
		MsgHdr:   dns.MsgHdr{RecursionDesired: true, AuthenticatedData: true, CheckingDisabled: key.checkingDisabled},
		Question: []dns.Question{{Name: key.name, Qtype: key.qtype, Qclass: dns.ClassINET}},
	}
	m, from, err := key.via.exchange(ctx, q.SetEdns0(maxUDPSize, key.dnssecOK))
	if err != nil {
		s.count("upstream_failed")
		return serverFailure(dns.ExtendedErrorCodeNetworkError, err.Error())
	}
	a, ttl := s.relay(key, m)
	if from.local {
		ttl = min(ttl, s.localTTL)
	}
	if ttl > 0 {
		s.cache.put(key, a, ttl, s.now())
	}
	return a
}
