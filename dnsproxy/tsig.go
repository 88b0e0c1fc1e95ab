package dnsproxy

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"
)

const (
	maxFudge   = 300  // seconds by which a signer's clock may differ from ours
	maxReplays = 4096 // messages remembered for each key
)

var algorithms = []string{dns.HmacSHA1, dns.HmacSHA224, dns.HmacSHA256, dns.HmacSHA384, dns.HmacSHA512}

// A key is an UpdateKey in use.
type key struct {
	realm, algorithm string
	secret           string // in base64
	hosts            []string

	// These need updates.turn.
	seen      []outcome // oldest first
	forgotten uint64    // the latest signing time of a message that has left seen
}

// An outcome is how a message was answered. A copy of it gets the same, and changes nothing.
type outcome struct {
	mac    string
	signed uint64
	answer
}

func newKey(k UpdateKey) (*key, error) {
	if !slices.Contains(algorithms, k.Algorithm+".") || len(k.Secret) == 0 || k.Realm == "" {
		return nil, fmt.Errorf("DNS update key %q needs a realm, a secret and a known algorithm", k.Name)
	}
	return &key{realm: k.Realm, algorithm: k.Algorithm + ".", secret: base64.StdEncoding.EncodeToString(k.Secret), hosts: slices.Clone(k.Hosts)}, nil
}

// once runs do for a message that has not been seen. It fails for one that is too old to tell.
func (k *key) once(t *dns.TSIG, do func() answer) (_ answer, ok bool) {
	if i := slices.IndexFunc(k.seen, func(o outcome) bool { return o.mac == t.MAC }); i >= 0 {
		return k.seen[i].answer, true
	}
	if t.TimeSigned <= k.forgotten {
		return answer{}, false
	}
	if len(k.seen) == maxReplays {
		k.forgotten, k.seen = max(k.forgotten, k.seen[0].signed), k.seen[1:]
	}
	a := do()
	k.seen = append(k.seen, outcome{t.MAC, t.TimeSigned, a})
	return a, true
}

// A signedQuery is a query with its whole message.
type signedQuery struct {
	query
	msg  dns.Msg
	tsig *dns.TSIG
	key  *key
}

// respondSigned takes an update, or the signed SOA query with which nsupdate finds a name's zone.
func (s *Server) respondSigned(buf, wire []byte, plain query, z *zones) ([]byte, deferred) {
	if !plain.signed {
		s.count("update_unsigned")
		return plain.reply(buf, refusal("an update must be signed with TSIG")), nil
	}
	q := &signedQuery{query: plain}
	wire = slices.Clone(wire) // verifying it changes it
	isTSIG := func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeTSIG }
	if q.msg.Unpack(wire) != nil || slices.IndexFunc(q.msg.Extra, isTSIG) != len(q.msg.Extra)-1 || q.msg.IsTsig().Algorithm == "" {
		s.count("bad_query")
		return q.reply(buf, answer{rcode: dns.RcodeFormatError}), nil
	}
	q.tsig = q.msg.IsTsig()
	q.key = (*s.updates.keys.Load())[dns.CanonicalName(q.tsig.Hdr.Name)]
	if code, event := q.verify(wire, s.now()); code != dns.RcodeSuccess {
		s.count(event)
		return q.sign(answer{rcode: dns.RcodeNotAuth}, code, s.now()), nil
	}
	if q.opcode() == dns.OpcodeUpdate {
		return s.queueUpdate(q, z)
	}
	s.count("local")
	var records []dns.RR
	if q.name == z.Name+"." {
		records = append(records, z.soa(z.Name))
	}
	return q.sign(z.found(&q.query, z.Name, records), dns.RcodeSuccess, s.now()), nil
}

// verify checks the key, the MAC and the time, in that order (RFC 8945, section 5.2).
func (q *signedQuery) verify(wire []byte, now time.Time) (tsigError uint16, event string) {
	if q.key == nil || q.key.realm != q.realm || q.key.algorithm != dns.CanonicalName(q.tsig.Algorithm) {
		return dns.RcodeBadKey, "update_bad_key"
	}
	// The library checks the time last, and allows whatever the signer asks for.
	if err := dns.TsigVerify(wire, q.key.secret, "", false); err != nil && !errors.Is(err, dns.ErrTime) {
		return dns.RcodeBadSig, "update_bad_signature"
	}
	if skew := now.Unix() - int64(q.tsig.TimeSigned); max(skew, -skew) > min(int64(q.tsig.Fudge), maxFudge) {
		return dns.RcodeBadTime, "update_bad_time"
	}
	return dns.RcodeSuccess, ""
}

// sign returns the reply with a TSIG record, which has no MAC unless the query's was right.
func (q *signedQuery) sign(a answer, tsigError uint16, now time.Time) []byte {
	t := &dns.TSIG{
		Hdr:       dns.RR_Header{Name: q.tsig.Hdr.Name, Rrtype: dns.TypeTSIG, Class: dns.ClassANY},
		Algorithm: q.tsig.Algorithm, TimeSigned: uint64(now.Unix()), Fudge: maxFudge, OrigId: q.tsig.OrigId, Error: tsigError,
	}
	if tsigError == dns.RcodeBadTime { // the client can check this reply by its own clock, and learns ours
		t.TimeSigned, t.OtherLen, t.OtherData = q.tsig.TimeSigned, 6, fmt.Sprintf("%012x", now.Unix())
	}
	var m dns.Msg
	var wire []byte
	err := m.Unpack(q.reply(nil, a))
	m.Extra, m.Compress = append(m.Extra, t), true
	switch {
	case err != nil:
	case tsigError == dns.RcodeBadKey, tsigError == dns.RcodeBadSig:
		m.Compress = false // a TSIG record's names are never compressed
		wire, err = m.Pack()
	default:
		wire, _, err = dns.TsigGenerate(&m, q.key.secret, q.tsig.MAC, false)
	}
	switch {
	case err != nil:
		return q.reply(nil, answer{rcode: dns.RcodeServerFailure})
	case len(wire) > q.udpSize && !q.tcp:
		return q.reply(nil, answer{flags: flagTC})
	}
	return wire
}

func refusal(text string) answer {
	return answer{rcode: dns.RcodeRefused, ede: extendedError(dns.ExtendedErrorCodeProhibited, text)}
}
