package dnsproxy

import (
	"encoding/binary"
	"strings"

	"github.com/miekg/dns"
)

const (
	headerSize = 12
	maxUDPSize = 1232 // fits any IPv6 path without fragments
)

// Bits of the header's second word.
const (
	flagQR     = 1 << 15
	opcodeMask = 0xf << 11
	flagAA     = 1 << 10
	flagTC     = 1 << 9
	flagRD     = 1 << 8
	flagRA     = 1 << 7
	flagAD     = 1 << 5
	flagCD     = 1 << 4
)

// An origin is where a query came from.
type origin struct {
	Client
	public, tcp bool
}

// A query is what we keep of a client's message. It does not refer to the read buffer.
type query struct {
	origin
	id, flags uint16
	question  dns.Question // as the client spelled it; zero if there is none to echo
	name      string       // the question's name in lower case, with the final dot
	edns      bool
	dnssecOK  bool
	udpSize   int
}

// isQuery rules out responses, since answering one could start a loop.
func isQuery(wire []byte) bool {
	return len(wire) >= headerSize && binary.BigEndian.Uint16(wire[2:])&flagQR == 0
}

// parseQuery reads a message that passed isQuery. If it returns an error code, the query still
// holds enough for a reply.
func parseQuery(wire []byte, from origin) (q query, rcode int) {
	word := func(i int) uint16 { return binary.BigEndian.Uint16(wire[2*i:]) }
	q = query{origin: from, id: word(0), flags: word(1), udpSize: dns.MinMsgSize}

	// Unpack forgives a message that ends early, so compare what it found with the header.
	var m dns.Msg
	sound := m.Unpack(wire) == nil && word(2) == 1 && len(m.Question) == 1 && m.Question[0].Qclass != 0
	if sound {
		q.question = m.Question[0]
		q.name = strings.ToLower(q.question.Name)
		sound = len(m.Answer) == int(word(3)) && len(m.Ns) == int(word(4)) && len(m.Extra) == int(word(5))
	}
	var version uint8
	for _, rr := range m.Extra {
		if opt, ok := rr.(*dns.OPT); ok {
			sound = sound && !q.edns && opt.Hdr.Name == "."
			q.edns, q.dnssecOK, version = true, opt.Do(), opt.Version()
			q.udpSize = min(max(int(opt.UDPSize()), dns.MinMsgSize), maxUDPSize)
		}
	}

	switch qtype := q.question.Qtype; {
	case q.flags&opcodeMask != 0:
		return q, dns.RcodeNotImplemented
	case !sound, qtype == dns.TypeOPT:
		return q, dns.RcodeFormatError
	case version != 0:
		return q, dns.RcodeBadVers
	case q.question.Qclass != dns.ClassINET, qtype == dns.TypeAXFR, qtype == dns.TypeIXFR:
		return q, dns.RcodeRefused
	case qtype >= 128 && qtype < dns.TypeANY: // the other meta types (RFC 6895)
		return q, dns.RcodeNotImplemented
	}
	return q, dns.RcodeSuccess
}
