package dnsproxy

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"
)

// respondPublic answers for our zone and no other. The rcode is that of parseQuery.
func (s *Server) respondPublic(buf []byte, q query, rcode int) ([]byte, deferred) {
	now := s.now()
	hadServerCookie := len(q.cookie) > clientCookieSize
	q.verified = q.tcp || s.cookies.valid(q.cookie, q.Addr, now)
	if q.cookie != nil {
		q.cookie = s.cookies.issue(q.cookie, q.Addr, now)
	}
	if q.subnet.IsValid() && !slices.ContainsFunc(*s.trusted.Load(), func(p netip.Prefix) bool { return p.Contains(q.Addr) }) {
		q.subnet = netip.Prefix{}
	}
	if !q.verified {
		switch s.limiter.judge(q.Addr, now) {
		case slip:
			s.count("rate_slipped")
			return q.reply(buf, q.challenge()), nil
		case drop:
			s.count("rate_dropped")
			return nil, nil
		}
	}

	z := s.zone.Load()
	name, zone, ok := z.split(q.name)
	switch {
	case rcode != dns.RcodeSuccess:
		s.count("bad_query")
		return q.reply(buf, answer{rcode: rcode}), nil
	case q.name == "" && hadServerCookie && !q.verified:
		return q.reply(buf, q.challenge()), nil
	case q.name == "":
		return q.reply(buf, answer{}), nil
	case !ok || zone != z.Name:
		s.count("public_refused")
		return q.reply(buf, answer{rcode: dns.RcodeRefused, ede: &dns.EDNS0_EDE{InfoCode: dns.ExtendedErrorCodeNotAuthoritative}}), nil
	}
	s.count("public")
	a, borrows := s.answerPublic(z, &q, name)
	if borrows {
		return s.respondReserved(buf, q, z, name)
	}
	return q.reply(buf, a), nil
}

// challenge makes an honest sender ask again in a way that proves its address. BIND sends cookies,
// and repeats the query with ours. unbound sends none, and turns to TCP.
func (q *query) challenge() answer {
	if q.cookie != nil {
		return answer{rcode: dns.RcodeBadCookie}
	}
	return answer{flags: flagAA | flagTC}
}

// answerPublic answers for a name in our zone, unless the answer is an address that has to be borrowed.
func (s *Server) answerPublic(z *zones, q *query, name string) (_ answer, borrows bool) {
	zone := z.Name
	switch kindOf(name) {
	case apexName:
		var services []Service
		var glue []dns.RR
		switch q.question.Qtype {
		case dns.TypeNAPTR:
			services, _ = s.publicServices(z, z.Services)
		case dns.TypeNS:
			glue = s.publicRecords(z, serverLabel, z.Addrs...)
		}
		return z.found(q, zone, z.apexRecords(zone, services), glue...), false
	case protocolName:
		return z.negative(q, zone, dns.RcodeSuccess), false
	case serviceName:
		asked := slices.DeleteFunc(slices.Clone(z.Services), func(sv Service) bool { return sv.labels() != name })
		services, glue := s.publicServices(z, asked)
		return z.foundServices(q, name, zone, services, glue...), false
	case hostName:
		addrs, ok := s.fixedAddresses(z, name)
		if ok && !slices.ContainsFunc(addrs, netip.Addr.Is4) && name != serverLabel && q.question.Qtype == dns.TypeA {
			return answer{}, true
		}
		if ok || len(addrs) > 0 {
			return z.found(q, zone, s.publicRecords(z, name, addrs...)), false
		}
	}
	return z.negative(q, zone, dns.RcodeNameError), false
}

// publicServices picks the services that the public can reach, and gives their hosts' addresses.
func (s *Server) publicServices(z *zones, all []Service) (services []Service, glue []dns.RR) {
	for _, sv := range all {
		addrs, _ := s.fixedAddresses(z, sv.Host)
		if records := s.publicRecords(z, sv.Host, addrs...); len(records) > 0 {
			services, glue = append(services, sv), append(glue, records...)
		}
	}
	return services, dns.Dedup(glue, nil)
}

// fixedAddresses also reports whether the name exists in IPv4, where it may have to borrow one.
func (s *Server) fixedAddresses(z *zones, name string) (addrs []netip.Addr, exists bool) {
	if name == serverLabel {
		return z.Addrs, true
	}
	addr, exists := s.dir.Public(name)
	if exists && addr.IsValid() {
		addrs = append(addrs, addr)
	}
	if d, ok := s.dual(z); ok {
		if addr := d.Public6(name); addr.IsValid() {
			addrs = append(addrs, addr)
		}
	}
	return addrs, exists
}

// publicRecords is the only way for an address to reach the public, so it withholds any that
// means something only inside a site.
func (s *Server) publicRecords(z *zones, name string, addrs ...netip.Addr) (records []dns.RR) {
	for _, addr := range addrs {
		addr = addr.Unmap()
		if addr.IsPrivate() || z.ProxyPool.Contains(addr) {
			s.count("public_address_withheld")
			continue
		}
		records = append(records, addressRecords(name+"."+z.Name+".", addr)...)
	}
	return records
}
