package dnsproxy

import (
	"context"
	"math"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"
)

const (
	maxTTL         = 24 * 60 * 60
	maxNegativeTTL = 60 * 60
)

// A flight is one question on its way to the upstreams, shared by all who ask it meanwhile.
// It outlasts its clients' patience, so that a slow answer is there when they ask again.
type flight struct {
	done   chan struct{}
	answer answer // set before done is closed
}

// forward defers a query until the upstreams have answered.
func (s *Server) forward(buf []byte, q query, z *zones) ([]byte, deferred) {
	if !s.forwardQuota.take(q.Client) {
		return q.reply(buf, s.overLimit("limit_waiting_upstream")), nil
	}
	return nil, func(ctx context.Context, send func([]byte)) {
		defer s.forwardQuota.release(q.Client)
		send(q.reply(nil, s.awaitUpstreams(ctx, q.cacheKey(z), q.Client)))
	}
}

func (s *Server) awaitUpstreams(ctx context.Context, key cacheKey, c Client) answer {
	patience := s.upstreamWait
	if s.upstreams.allDown() {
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
		return failure(dns.RcodeServerFailure, dns.ExtendedErrorCodeNoReachableAuthority, errSilent.Error())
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
	if !s.flightQuota.take(c) {
		return nil
	}
	s.count("forwarded")
	s.inFlight[key] = f
	s.tasks.Go(func() {
		f.answer = s.fetch(ctx, key)
		s.flightMu.Lock()
		delete(s.inFlight, key)
		s.flightMu.Unlock()
		s.flightQuota.release(c)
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
	m, err := s.upstreams.exchange(ctx, q.SetEdns0(maxUDPSize, key.dnssecOK))
	if err != nil {
		s.count("upstream_failed")
		return failure(dns.RcodeServerFailure, dns.ExtendedErrorCodeNetworkError, err.Error())
	}
	ede := takeHopRecords(m)
	if s.screen(m, key.pool) {
		ede = extendedError(dns.ExtendedErrorCodeBlocked, "removed an address in the proxy pool "+key.pool.String())
	}
	ttl := limitTTLs(m, key.qtype)
	m.Authoritative = false
	a := pack(key.name, m)
	if a.ede == nil {
		a.ede = ede
	}
	if ttl > 0 && (a.rcode == dns.RcodeSuccess || a.rcode == dns.RcodeNameError) {
		s.cache.put(key, a, ttl, s.now())
	}
	return a
}

// takeHopRecords removes what was meant for us alone, and returns any extended error in it.
func takeHopRecords(m *dns.Msg) (ede *dns.EDNS0_EDE) {
	if opt := m.IsEdns0(); opt != nil {
		for _, o := range opt.Option {
			if e, ok := o.(*dns.EDNS0_EDE); ok && ede == nil {
				ede = extendedError(e.InfoCode, e.ExtraText)
			}
		}
	}
	removeRecords(m, func(rr dns.RR) bool {
		return rr.Header().Rrtype == dns.TypeOPT || rr.Header().Rrtype == dns.TypeTSIG
	})
	return ede
}

// screen removes the records that point into pool, with which an outside name could be made to
// mean one of our hosts. It reports whether there were any.
func (s *Server) screen(m *dns.Msg, pool netip.Prefix) bool {
	inPool := func(ip net.IP) bool {
		addr, _ := netip.AddrFromSlice(ip)
		return pool.Contains(addr.Unmap())
	}
	hintInPool := func(kv dns.SVCBKeyValue) bool {
		hint, ok := kv.(*dns.SVCBIPv4Hint)
		return ok && slices.ContainsFunc(hint.Hint, inPool)
	}
	removed := removeRecords(m, func(rr dns.RR) bool {
		switch rr := rr.(type) {
		case *dns.A:
			return inPool(rr.A)
		case *dns.AAAA:
			return inPool(rr.AAAA)
		case *dns.SVCB:
			return slices.ContainsFunc(rr.Value, hintInPool)
		case *dns.HTTPS:
			return slices.ContainsFunc(rr.Value, hintInPool)
		}
		return false
	})
	if removed {
		s.count("upstream_pool_address")
		m.AuthenticatedData = false
	}
	return removed
}

func removeRecords(m *dns.Msg, unwanted func(dns.RR) bool) (removed bool) {
	for _, section := range [...]*[]dns.RR{&m.Answer, &m.Ns, &m.Extra} {
		before := len(*section)
		*section = slices.DeleteFunc(*section, unwanted)
		removed = removed || len(*section) < before
	}
	return removed
}

// limitTTLs caps the TTLs in m and returns how long it may be cached. A negative answer, which
// may follow a CNAME, lasts as long as its SOA says, and without one not at all (RFC 2308).
func limitTTLs(m *dns.Msg, qtype uint16) uint32 {
	cacheable := slices.ContainsFunc(m.Answer, func(rr dns.RR) bool {
		return rr.Header().Rrtype == qtype || qtype == dns.TypeANY
	})
	least := uint32(maxTTL)
	for _, rr := range slices.Concat(m.Answer, m.Ns, m.Extra) {
		h := rr.Header()
		if h.Ttl > math.MaxInt32 { // RFC 2181, section 8
			h.Ttl = 0
		}
		if soa, ok := rr.(*dns.SOA); ok && slices.Contains(m.Ns, rr) {
			h.Ttl = min(h.Ttl, soa.Minttl, maxNegativeTTL)
			cacheable = true
		}
		h.Ttl = min(h.Ttl, maxTTL)
		least = min(least, h.Ttl)
	}
	if !cacheable {
		return 0
	}
	return least
}
