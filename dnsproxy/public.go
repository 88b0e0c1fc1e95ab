package dnsproxy

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"
)

// answerPublic answers for our zone and no other, and never waits.
func (s *Server) answerPublic(z *zones, q *query) answer {
	name, zone, ok := z.split(q.name)
	if !ok || zone != z.Name {
		s.count("public_refused")
		return answer{rcode: dns.RcodeRefused, ede: &dns.EDNS0_EDE{InfoCode: dns.ExtendedErrorCodeNotAuthoritative}}
	}
	s.count("public")
	switch kindOf(name) {
	case apexName:
		var services []Service
		var glue []dns.RR
		switch q.question.Qtype {
		case dns.TypeNAPTR:
			services, _ = s.publicServices(z, z.Services)
		case dns.TypeNS:
			glue, _ = s.publicAddresses(z, serverLabel)
		}
		return z.found(q, zone, z.apexRecords(zone, services), glue...)
	case protocolName:
		return z.negative(q, zone, dns.RcodeSuccess)
	case serviceName:
		asked := slices.DeleteFunc(slices.Clone(z.Services), func(sv Service) bool { return sv.labels() != name })
		services, glue := s.publicServices(z, asked)
		return z.foundServices(q, name, zone, services, glue...)
	case hostName:
		if records, ok := s.publicAddresses(z, name); ok {
			return z.found(q, zone, records)
		}
	}
	return z.negative(q, zone, dns.RcodeNameError)
}

// publicServices picks the services that the public can reach, and gives their hosts' addresses.
func (s *Server) publicServices(z *zones, all []Service) (services []Service, glue []dns.RR) {
	for _, sv := range all {
		if records, _ := s.publicAddresses(z, sv.Host); len(records) > 0 {
			services, glue = append(services, sv), append(glue, records...)
		}
	}
	return services, dns.Dedup(glue, nil)
}

// publicAddresses is the only way for an address to reach the public, so it withholds any that
// means something only inside a site.
func (s *Server) publicAddresses(z *zones, name string) (records []dns.RR, exists bool) {
	addrs := z.Addrs
	if name != serverLabel {
		addr, ok := s.dir.Public(name)
		if !ok {
			return nil, false
		}
		addrs = []netip.Addr{addr}
	}
	for _, addr := range addrs {
		if addr = addr.Unmap(); addr.IsPrivate() || z.ProxyPool.Contains(addr) {
			s.count("public_address_withheld")
			continue
		}
		records = append(records, addressRecords(name+"."+z.Name+".", addr)...)
	}
	return records, true
}
