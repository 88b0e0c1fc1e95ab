package dnsproxy

import (
	"slices"

	"github.com/miekg/dns"
)

// labels is where the service's SRV record is, within its zone.
func (s Service) labels() string {
	if s.TCP {
		return "_" + s.Name + "._tcp"
	}
	return "_" + s.Name + "._udp"
}

// foundServices answers for a name such as _sip._udp, which exists only if such a service does.
func (z *zones) foundServices(q *query, name, zone string, services []Service, extra ...dns.RR) answer {
	var records []dns.RR
	for _, s := range services {
		if s.labels() == name {
			records = append(records, &dns.SRV{
				Hdr: header(q.name, dns.TypeSRV), Priority: 10, Weight: 10, Port: s.Port, Target: s.Host + "." + zone + ".",
			})
		}
	}
	if len(records) == 0 {
		return z.negative(q, zone, dns.RcodeNameError)
	}
	return z.found(q, zone, dns.Dedup(records, nil), extra...)
}

// sipPointers makes the NAPTR records that lead a phone to the SRV records (RFC 3263), UDP first.
func sipPointers(zone string, services []Service) []dns.RR {
	var records []dns.RR
	for i, transport := range [...]string{"SIP+D2U", "SIP+D2T"} {
		tcp := transport == "SIP+D2T"
		if at := slices.IndexFunc(services, func(s Service) bool { return s.Name == "sip" && s.TCP == tcp }); at >= 0 {
			records = append(records, &dns.NAPTR{
				Hdr: header(zone+".", dns.TypeNAPTR), Order: uint16(10 * (i + 1)), Preference: 10,
				Flags: "s", Service: transport, Replacement: services[at].labels() + "." + zone + ".",
			})
		}
	}
	return records
}
