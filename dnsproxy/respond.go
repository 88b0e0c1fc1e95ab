package dnsproxy

// A query passes through these stages:
//
//	udp.go, tcp.go   read it, into a buffer that is theirs again once respond returns
//	query.go         parses and checks it
//	respond.go       chooses who answers:
//	  public.go        our zone, for the public, once cookie.go and ratelimit.go let it through
//	  reserve.go       its names that borrow an address
//	  tsig.go          signed messages, and update.go for what they change
//	  lan.go           our zone and our peers', from the Directory
//	  reverse.go       the reverse names of the proxy pool and of a client's neighbours
//	  forward.go       the cache, or else the upstreams, which forwardzone.go may choose
//	  pass.go          updates for a zone that has its own upstreams
//	answer.go        fits the answer to the query
//
// All of it runs on the reader's goroutine. Only a query that has to wait gets one of its own.

import (
	"cmp"
	"context"

	"github.com/miekg/dns"
)

// A deferred waits for an answer and sends the reply. It holds a quota, so it must be run, once.
type deferred func(ctx context.Context, send func(reply []byte))

// respond appends the reply to buf, or defers it. It does neither for a message that deserves none.
func (s *Server) respond(buf, wire []byte, from origin) ([]byte, deferred) {
	if !isQuery(wire) {
		s.count("ignored")
		return nil, nil
	}
	q, rcode := parseQuery(wire, from)
	if from.public {
		return s.respondPublic(buf, q, rcode)
	}
	if rcode != dns.RcodeSuccess {
		s.count("bad_query")
		return q.reply(buf, answer{rcode: rcode}), nil
	}
	z := s.zone.Load()
	name, zone, ok := z.split(q.name)
	via := s.forwardZones.Load().find(q.name, zone)
	isUpdate, findsZone := q.opcode() == dns.OpcodeUpdate, q.signed && q.question.Qtype == dns.TypeSOA
	switch {
	case via != nil && (isUpdate || findsZone):
		return s.passSigned(buf, wire, q, via)
	case isUpdate, findsZone && zone == z.Name:
		return s.respondSigned(buf, wire, q, z)
	case ok && via == nil:
		s.count("local")
		a, wait := s.answerLAN(z, &q, name, zone)
		if wait != nil {
			return s.awaitDirectory(buf, q, z, name, zone, wait)
		}
		return q.reply(buf, a), nil
	}
	if a, ok := s.answerReverse(z, &q); ok {
		s.count("reverse")
		return q.reply(buf, a), nil
	}
	var spare *answer // for when the upstreams have no record
	if via == nil {
		spare = s.answerNeighbour(z, &q)
	}
	// A dnsmasq beside us may have had a name for that address all along.
	if spare != nil && !s.upstreams.prefersLocal() {
		s.count("reverse")
		return q.reply(buf, *spare), nil
	}
	key := q.cacheKey(z, cmp.Or(via, s.upstreams))
	if a, ok := s.cache.get(key, s.now()); ok {
		s.count("cached")
		return q.reply(buf, a.orElse(spare)), nil
	}
	return s.forward(buf, q, key, spare)
}
