package dnsproxy

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/dns"
)

// respondReserved answers a public A query with an address that the Directory lends.
func (s *Server) respondReserved(buf []byte, q query, z *zones, name string) ([]byte, deferred) {
	a, wait := s.reserve(z, &q, name)
	if wait == nil {
		return q.reply(buf, a), nil
	}
	// The verified wait as if on a link of their own, where forged queries cannot take their room.
	waiter := Client{Addr: q.Addr}
	if q.verified {
		waiter.Link = 1
	}
	if !s.reserveQuota.take(waiter) {
		a = s.overLimit("limit_waiting_public")
		if !q.verified {
			a = q.challenge()
		}
		return q.reply(buf, a), nil
	}
	return nil, func(ctx context.Context, send func([]byte)) {
		defer s.reserveQuota.release(waiter)
		timeout := time.NewTimer(s.reserveWait)
		defer timeout.Stop()
		for wait != nil {
			select {
			case <-wait:
				a, wait = s.reserve(z, &q, name)
			case <-timeout.C:
				s.count("reserve_timeout")
				a, wait = noneToSpare(), nil
			case <-ctx.Done():
				return
			}
		}
		send(q.reply(nil, a))
	}
}

// reserve does not pass on the text of an error, which is not for the public.
func (s *Server) reserve(z *zones, q *query, name string) (answer, <-chan struct{}) {
	r := Requester{Addr: q.Addr, Verified: q.verified}
	if q.subnet.Addr().Is4() && q.subnet.Bits() > 0 {
		r.Subnet = q.subnet
	}
	addr, wait, err := s.dir.Reserve(r, name)
	switch {
	case wait != nil:
		return answer{}, wait
	case errors.Is(err, ErrChallenge) && !q.verified:
		s.count("challenged")
		return q.challenge(), nil
	case errors.Is(err, ErrNoSuchHost):
		return z.negative(q, z.Name, dns.RcodeNameError), nil
	case err != nil:
		s.count("reserve_failed")
		return noneToSpare(), nil
	}
	records := s.publicRecords(z, name, addr)
	for _, rr := range records {
		rr.Header().Ttl = 0
		s.count("reserved")
	}
	a := z.found(q, z.Name, records)
	a.scoped = r.Subnet.IsValid()
	return a, nil
}

func noneToSpare() answer {
	return serverFailure(dns.ExtendedErrorCodeOther, "no public address to spare")
}
