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
//	  ipv6.go          those of IPv6 proxy addresses, and DNS64
//	  local.go         names that mean nothing outside a site
//	  parent.go        the DS record of any of those zones
//	  forward.go       the cache, or else the upstreams, which forwardzone.go may choose
//	  alias.go         an upstream's alias for a name that is not its to answer
//	  pass.go          signed messages for the upstreams
//	answer.go        fits the answer to the query
//
// All of it runs on the reader's goroutine. Only a query that has to wait gets one of its own.

import (
	"context"
	"time"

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
	if q.opcode() == dns.OpcodeUpdate || q.signed || q.unserved() != dns.RcodeSuccess {
		return s.respondUnusual(buf, wire, q)
	}
	return s.resolve(buf, q)
}

// respondUnusual takes an update, a signed query, or one of a class or type that only an upstream may serve.
func (s *Server) respondUnusual(buf, wire []byte, q query) ([]byte, deferred) {
	z := s.zone.Load()
	_, zone, ours := z.split(q.name)
	via := s.forwardZones.Load().find(q.name, zone)
	isUpdate := q.opcode() == dns.OpcodeUpdate
	if via == nil && !isUpdate && !ours && z.poolZoneOf(q.name) == "" && localZoneOf(q.name) == "" {
		via = s.upstreams
	}
	switch {
	case via != nil && (isUpdate || q.signed || q.question.Qtype == dns.TypeTKEY):
		return s.passSigned(buf, wire, q, via)
	case via != nil:
		return s.forward(buf, q, q.cacheKey(z, via), nil)
	case q.unserved() != dns.RcodeSuccess:
		s.count("bad_query")
		return q.reply(buf, answer{rcode: q.unserved()}), nil
	case isUpdate, q.question.Qtype == dns.TypeSOA && zone == z.Name: // which comes before an update
		return s.respondSigned(buf, wire, q, z)
	}
	return s.resolve(buf, q)
}

// resolve looks up a name for a LAN.
func (s *Server) resolve(buf []byte, q query) ([]byte, deferred) {
	z := s.zone.Load()
	if q.question.Qtype == dns.TypeDS && s.isApex(z, &q) {
		return s.resolveAtParent(buf, q, z)
	}
	name, zone, ours := z.split(q.name)
	via := s.forwardZones.Load().find(q.name, zone)
	if ours && via == nil && !z.isPeersServer(name, zone) {
		s.count("local")
		a, wait := s.answerLAN(z, &q, name, zone)
		if wait != nil {
			return s.awaitDirectory(buf, q, z, name, zone, wait)
		}
		if zone == z.Name && q.question.Qtype == dns.TypeA && a.counts[0] > 0 { // a peer may change its mind unseen
			q.noteLasts(time.Second)
		}
		return q.reply(buf, a), nil
	}
	if zone := z.poolZoneOf(q.name); zone != "" {
		s.count("reverse")
		return q.reply(buf, s.answerReverse(z, &q, zone)), nil
	}
	if z.IPv6.ProxyPrefix.IsValid() {
		if reply, later, ok := s.resolveIPv6(buf, q, z); ok {
			return reply, later
		}
	}
	if via != nil {
		return s.forward(buf, q, q.cacheKey(z, via), nil)
	}
	// A dnsmasq beside us may have had a name for a neighbour's address all along.
	spare := s.answerNeighbour(z, &q)
	if spare != nil && !s.upstreams.prefersLocal() {
		s.count("reverse")
		return q.reply(buf, *spare), nil
	}
	if zone := localZoneOf(q.name); zone != "" {
		return s.resolveLocal(buf, q, z, zone, spare)
	}
	return s.forward(buf, q, q.cacheKey(z, s.upstreams), spare)
}
