package dnsproxy

import (
	"net/netip"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

// answerReverse answers for a name at or below the reverse name of any part of the proxy pool.
func (s *Server) answerReverse(z *zones, q *query) (answer, bool) {
	if !strings.HasSuffix(q.name, ".in-addr.arpa.") {
		return answer{}, false
	}
	labels := dns.SplitDomainName(q.name)
	prefix, exact := reversePrefix(labels[:len(labels)-2])
	if !z.ProxyPool.Contains(prefix.Addr()) || prefix.Bits() < z.ProxyPool.Bits() {
		return answer{}, false
	}
	// Reverse zones are cut between octets, so a /20 is served as sixteen /24s.
	octets := min((z.ProxyPool.Bits()+7)/8, 3)
	zone := strings.Join(labels[len(labels)-2-octets:], ".")
	switch {
	case !exact:
	case prefix.Bits() == 8*octets:
		return z.found(q, zone, z.apexRecords(zone, nil)), true
	case !prefix.IsSingleIP():
		return z.negative(q, zone, dns.RcodeSuccess), true
	default:
		if name, ok := s.dir.Reverse(prefix.Addr()); ok {
			return z.found(q, zone, []dns.RR{&dns.PTR{Hdr: header(q.name, dns.TypePTR), Ptr: name + "."}}), true
		}
	}
	return z.negative(q, zone, dns.RcodeNameError), true
}

// answerNeighbour returns the PTR record of a host that the client knows by its real address, or nil.
func (s *Server) answerNeighbour(z *zones, q *query) *answer {
	octets, ok := strings.CutSuffix(q.name, ".in-addr.arpa.")
	if !ok || s.neighbour == nil || q.question.Qtype != dns.TypePTR {
		return nil
	}
	prefix, exact := reversePrefix(dns.SplitDomainName(octets))
	if !exact || !prefix.IsSingleIP() {
		return nil
	}
	name, ok := s.neighbour(q.Client, prefix.Addr())
	if !ok {
		return nil
	}
	return new(z.found(q, z.Name, []dns.RR{&dns.PTR{Hdr: header(q.name, dns.TypePTR), Ptr: name + "."}}))
}

// reversePrefix reads up to four octets, from the last label back. It is exact if no label is left.
func reversePrefix(labels []string) (prefix netip.Prefix, exact bool) {
	var addr [4]byte
	n := 0
	for ; n < min(len(labels), len(addr)); n++ {
		label := labels[len(labels)-1-n]
		octet, err := strconv.ParseUint(label, 10, 8)
		if err != nil || len(label) > 1 && label[0] == '0' {
			break
		}
		addr[n] = byte(octet)
	}
	return netip.PrefixFrom(netip.AddrFrom4(addr), 8*n), n == len(labels)
}
