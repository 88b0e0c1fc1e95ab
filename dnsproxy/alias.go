package dnsproxy

// An upstream that follows an alias into a zone of ours finds what the public gets. So its reply is
// cut off at that alias, and the rest is looked up as if the client had asked for the target.

import (
	"context"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

// maxAliases is how many are followed for one query, and ends a loop.
const maxAliases = 16

// A detour is the aliases that lead from a client's question to the name that is being looked up.
type detour struct {
	name    string // the question's, in lower case
	aliases []dns.RR
	proofs  []dns.RR // that go with them
	hops    int
}

func (key cacheKey) followsAliases() bool {
	return key.qclass == dns.ClassINET && key.qtype != dns.TypeCNAME
}

// isElsewhere reports whether a name is not for via to answer: we answer it ourselves, or another
// ForwardZone holds it.
func (s *Server) isElsewhere(via *upstreams, fqdn string) bool {
	fqdn = strings.ToLower(fqdn)
	z := s.zone.Load()
	name, zone, ours := z.split(fqdn)
	if holder := s.forwardZones.Load().find(fqdn, zone); holder != nil {
		return holder != via
	}
	return ours && !z.isPeersServer(name, zone)
}

// aliasOf returns the target of a name's CNAME record, in lower case, or "".
func aliasOf(name string, records []dns.RR) string {
	for _, rr := range records {
		if alias, ok := rr.(*dns.CNAME); ok && strings.EqualFold(alias.Hdr.Name, name) {
			return strings.ToLower(alias.Target)
		}
	}
	return ""
}

// cutAtAlias returns the first name in m's chain of aliases that is not for its sender to answer, or
// "". If there is one, it leaves in m only what leads there.
func (s *Server) cutAtAlias(key cacheKey, m *dns.Msg) (target string) {
	if !key.followsAliases() {
		return ""
	}
	chain := []string{key.name}
	for {
		target = aliasOf(chain[len(chain)-1], m.Answer)
		if target == "" || len(chain) > maxAliases {
			return ""
		}
		if s.isElsewhere(key.via, target) {
			break
		}
		chain = append(chain, target)
	}
	m.Answer = slices.DeleteFunc(m.Answer, func(rr dns.RR) bool {
		owner := rr.Header().Name // a DNAME is above the name that it renames
		return s.isElsewhere(key.via, owner) || !slices.ContainsFunc(chain, func(name string) bool { return dns.IsSubDomain(owner, name) })
	})
	m.Ns = slices.DeleteFunc(m.Ns, func(rr dns.RR) bool { return !isDenial(rr) })
	m.Extra, m.Rcode = nil, dns.RcodeSuccess
	return target
}

// isDenial is true of an NSEC or NSEC3 record and its signature, without which a validator does not
// believe an alias that came from a wildcard.
func isDenial(rr dns.RR) bool {
	rrtype := rr.Header().Rrtype
	if raw, ok := rr.(*dns.RFC3597); ok && rrtype == dns.TypeRRSIG && raw.Hdr.Rdlength >= 2 {
		data := dataOf(raw)
		rrtype = uint16(data[0])<<8 | uint16(data[1])
	}
	return rrtype == dns.TypeNSEC || rrtype == dns.TypeNSEC3
}

// traceAliases asks for a name's aliases one by one, and returns them if they lead elsewhere. An
// upstream that cannot reach their target fails without showing them.
func (s *Server) traceAliases(ctx context.Context, key cacheKey) *dns.Msg {
	ctx, cancel := context.WithTimeout(ctx, s.resend)
	defer cancel()
	chain := new(dns.Msg)
	key.qtype = dns.TypeCNAME
	for range maxAliases {
		m, _, err := key.via.exchange(ctx, key.query())
		if err != nil {
			break
		}
		key.name = aliasOf(key.name, m.Answer)
		if key.name == "" {
			break
		}
		chain.Answer, chain.Ns = append(chain.Answer, m.Answer...), append(chain.Ns, m.Ns...)
		if s.isElsewhere(key.via, key.name) {
			return chain
		}
	}
	return nil
}

// follow looks up the target of an answer that ends in an alias.
func (s *Server) follow(buf []byte, q query, a answer) ([]byte, deferred) {
	q.lasts = nil
	if q.detour == nil {
		q.detour = &detour{name: q.name}
	}
	q.detour.hops++
	if q.detour.hops > maxAliases {
		s.count("alias_loop")
		return q.reply(buf, serverFailure(dns.ExtendedErrorCodeOther, "too many aliases, or a loop of them")), nil
	}
	m := a.open(q.name)
	q.detour.aliases, q.detour.proofs = append(q.detour.aliases, m.Answer...), append(q.detour.proofs, m.Ns...)
	q.name = a.target
	return s.resolve(buf, q)
}

// join puts the aliases before the answer for their target. No one has vouched for the whole.
func (d *detour) join(target string, a answer) answer {
	if a.rcode != dns.RcodeSuccess && a.rcode != dns.RcodeNameError {
		return answer{rcode: a.rcode, ede: a.ede}
	}
	m := a.open(target)
	whole := pack(d.name, &dns.Msg{
		MsgHdr: dns.MsgHdr{Rcode: a.rcode},
		Answer: slices.Concat(d.aliases, m.Answer), Ns: slices.Concat(m.Ns, d.proofs), Extra: m.Extra,
	})
	if whole.ede == nil {
		whole.ede = a.ede
	}
	return whole
}
