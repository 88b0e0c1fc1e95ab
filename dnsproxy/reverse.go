package dnsproxy

import (
	"net/netip"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

// reverseName reads a name in in-addr.arpa. It is exact if it is all octets.
func reverseName(fqdn string) (prefix netip.Prefix, exact bool) {
	rest, ok := strings.CutSuffix(fqdn, ".in-addr.arpa.")
	if !ok || strings.HasSuffix(rest, `\`) {
		return netip.Prefix{}, false
	}
	var addr [4]byte
	n := 0
	for ; n < len(addr) && rest != ""; n++ {
		dot := strings.LastIndexByte(rest, '.')
		label := rest[dot+1:]
		octet, err := strconv.ParseUint(label, 10, 8)
		if err != nil || len(label) > 1 && label[0] == '0' || dot > 0 && rest[dot-1] == '\\' {
			break
		}
		addr[n], rest = byte(octet), rest[:max(dot, 0)]
	}
	return netip.PrefixFrom(netip.AddrFrom4(addr), 8*n), rest == ""
}

// poolZoneOf returns the zone of a name at or below the reverse name of any part of the proxy pool, or "".
func (z *zones) poolZoneOf(fqdn string) string {
	prefix, _ := reverseName(fqdn)
	if !z.ProxyPool.Contains(prefix.Addr()) || prefix.Bits() < z.ProxyPool.Bits() {
		return ""
	}
	// Reverse zones are cut between octets, so a /20 is served as sixteen /24s.
	start, _ := dns.PrevLabel(fqdn, 2+min((z.ProxyPool.Bits()+7)/8, 3))
	return fqdn[start : len(fqdn)-1]
}

// answerReverse answers for a name in one of the pool's zones.
func (s *Server) answerReverse(z *zones, q *query, zone string) answer {
	switch prefix, exact := reverseName(q.name); {
	case !exact:
	case q.name == zone+".":
		return z.found(q, zone, z.apexRecords(zone, nil))
	case !prefix.IsSingleIP():
		return z.negative(q, zone, dns.RcodeSuccess)
	default:
		return s.answerPointer(z, q, zone, prefix.Addr())
	}
	return z.negative(q, zone, dns.RcodeNameError)
}

func (s *Server) answerPointer(z *zones, q *query, zone string, proxy netip.Addr) answer {
	if name, ok := s.dir.Reverse(proxy); ok {
		return z.found(q, zone, pointerRecords(q.name, name))
	}
	return z.negative(q, zone, dns.RcodeNameError)
}

// answerNeighbour returns the PTR record of a host that the client knows by its real address, or nil.
func (s *Server) answerNeighbour(z *zones, q *query) *answer {
	if s.neighbour == nil || q.question.Qtype != dns.TypePTR {
		return nil
	}
	prefix, exact := reverseName(q.name)
	if !exact {
		prefix, exact = reverseName6(q.name)
	}
	if !exact || !prefix.IsSingleIP() {
		return nil
	}
	name, ok := s.neighbour(q.Client, prefix.Addr())
	if !ok {
		return nil
	}
	return new(z.found(q, z.Name, pointerRecords(q.name, name)))
}
