package dnsproxy

import (
	"cmp"

	"github.com/miekg/dns"
)

// isApex reports whether a name is the top of a zone that we answer or forward apart from its parent.
func (s *Server) isApex(z *zones, q *query) bool {
	name, zone, ours := z.split(q.name)
	if via := s.forwardZones.Load().find(q.name, zone); via != nil && via.zone+"." == q.name {
		return true
	}
	if ours {
		return name == ""
	}
	// Only a validator has a reason to ask the world about a local zone (RFC 8375, section 4).
	zone = z.poolZoneOf(q.name)
	if zone == "" && q.dnssecOK {
		zone = localZoneOf(q.name)
	}
	return zone != "" && zone+"." == q.name
}

// resolveAtParent answers for the DS record of an apex, which belongs to the zone above (RFC 4035,
// section 3.1.4.1). A validator needs that zone's signed word that this one is not signed.
func (s *Server) resolveAtParent(buf []byte, q query, z *zones) ([]byte, deferred) {
	next, _ := dns.NextLabel(q.name, 0)
	parent := cmp.Or(q.name[next:], ".")
	_, zone, _ := z.split(parent)
	via := s.forwardZones.Load().find(parent, zone)
	switch local := localZoneOf(parent); {
	case via != nil:
	case zone == "" && local == "":
		via = s.upstreams
	case zone == "" && len(s.ownUpstreams.servers()) > 0:
		via = s.ownUpstreams
	default:
		s.count("local")
		return q.reply(buf, z.negative(&q, cmp.Or(zone, local), dns.RcodeSuccess)), nil
	}
	return s.forward(buf, q, q.cacheKey(z, via), nil)
}
