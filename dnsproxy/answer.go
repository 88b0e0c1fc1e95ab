package dnsproxy

import (
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

const (
	optSize    = 11 // an OPT record with no options
	edeSize    = 6  // an extended error with no text
	maxEDEText = 200

	familyIPv4, familyIPv6 = 1, 2 // in a client-subnet option
)

// An answer is the part of a reply that depends only on the question. It is packed once and may
// then be shared by any number of replies.
type answer struct {
	rcode   int
	flags   uint16        // AA, AD and TC
	counts  [3]uint16     // answer, authority, additional
	records []byte        // the three sections, compressed against a question of the same length
	extraAt int           // where the additional section starts in records
	ttlAt   []int         // where each TTL is in records
	age     uint32        // seconds to take off each TTL
	lasts   time.Duration // until age goes up by a second
	ede     *dns.EDNS0_EDE
	scoped  bool   // it was chosen for the query's client subnet
	target  string // if set, the records are aliases that lead to this name, which is yet to be looked up
}

// orElse returns spare, if there is one, in place of an answer with no records.
func (a answer) orElse(spare *answer) answer {
	if spare != nil && a.counts[0] == 0 {
		return *spare
	}
	return a
}

// serverFailure is a SERVFAIL with an extended error.
func serverFailure(code uint16, text string) answer {
	return answer{rcode: dns.RcodeServerFailure, ede: extendedError(code, text)}
}

func extendedError(code uint16, text string) *dns.EDNS0_EDE {
	return &dns.EDNS0_EDE{InfoCode: code, ExtraText: strings.ToValidUTF8(text[:min(len(text), maxEDEText)], "")}
}

// pack makes an answer of m, which must hold no OPT record, for a question about name.
func pack(name string, m *dns.Msg) answer {
	m.Question = []dns.Question{{Name: name}}
	m.Compress = true
	wire, err := m.Pack()
	if err == nil && len(wire) > dns.MaxMsgSize-optSize {
		err = dns.ErrBuf
	}
	if err != nil {
		return serverFailure(dns.ExtendedErrorCodeInvalidData, err.Error())
	}
	a := answer{
		rcode:   m.Rcode,
		flags:   binary.BigEndian.Uint16(wire[2:]) & (flagAA | flagAD),
		counts:  [3]uint16{uint16(len(m.Answer)), uint16(len(m.Ns)), uint16(len(m.Extra))},
		records: slices.Clone(wire[skipName(wire, headerSize)+4:]), // wire has room for the uncompressed form
	}
	for i, off := 0, 0; off < len(a.records); i++ {
		off = skipName(a.records, off) + 4 // and the type and class
		a.ttlAt = append(a.ttlAt, off)
		off += 6 + int(binary.BigEndian.Uint16(a.records[off+4:]))
		if i < len(m.Answer)+len(m.Ns) {
			a.extraAt = off
		}
	}
	return a
}

// open undoes pack, for the same name. The TTLs have aged.
func (a answer) open(name string) *dns.Msg {
	q := query{origin: origin{tcp: true}, question: dns.Question{Name: name}}
	m, _ := unpack(q.reply(nil, a)) // we packed it ourselves
	return m
}

// skipName returns the end of a name, which is past that of wire if the name is cut short.
func skipName(wire []byte, off int) int {
	for off < len(wire) && wire[off] != 0 {
		if wire[off] >= 0xc0 { // a pointer
			return off + 2
		}
		off += 1 + int(wire[off])
	}
	return off + 1
}

// reply writes the message that gives a to this client over buf, growing it if need be.
func (q *query) reply(buf []byte, a answer) []byte {
	if q.detour != nil {
		a = q.detour.join(q.name, a)
	}
	buf, questions := q.appendQuestion(append(buf[:0], make([]byte, headerSize)...))

	flags := flagQR | q.flags&(opcodeMask|flagRD|flagCD) | a.flags | uint16(a.rcode&0xf)
	if !q.public {
		flags |= flagRA
	}
	if !q.dnssecOK && q.flags&flagAD == 0 {
		flags &^= flagAD // RFC 6840, section 5.8
	}

	room := q.udpSize - len(buf)
	if q.tcp {
		room = dns.MaxMsgSize - len(buf)
	}
	options := q.echoedOptions(a)
	if q.edns {
		room -= optSize + len(options)
	}
	// Additional records can go unannounced; part of an answer is of no use (RFC 2181, section 9).
	if len(a.records) > room {
		a.records, a.counts[2] = a.records[:a.extraAt], 0
	}
	if len(a.records) > room {
		a.records, a.counts = nil, [3]uint16{}
		flags |= flagTC
	}

	start := len(buf)
	buf = append(buf, a.records...)
	for _, off := range a.ttlAt {
		if off < len(a.records) {
			binary.BigEndian.PutUint32(buf[start+off:], binary.BigEndian.Uint32(a.records[off:])-a.age)
		}
	}
	if q.edns {
		buf = q.appendOPT(buf, options, a, room-len(a.records))
		a.counts[2]++
	}
	for i, word := range [...]uint16{q.id, flags, questions, a.counts[0], a.counts[1], a.counts[2]} {
		binary.BigEndian.PutUint16(buf[2*i:], word)
	}
	return buf
}

func (q *query) appendQuestion(buf []byte) (_ []byte, count uint16) {
	if q.question.Name == "" {
		return buf, 0
	}
	buf = slices.Grow(buf, len(q.question.Name)+1)
	end, err := dns.PackDomainName(q.question.Name, buf[:cap(buf)], len(buf), nil, false)
	if err != nil {
		return buf, 0
	}
	buf = binary.BigEndian.AppendUint16(buf[:end], q.question.Qtype)
	return binary.BigEndian.AppendUint16(buf, q.question.Qclass), 1
}

// echoedOptions packs the options that answer those of the query.
func (q *query) echoedOptions(a answer) (options []byte) {
	if q.cookie != nil {
		options = append(options, 0, dns.EDNS0COOKIE, 0, byte(len(q.cookie)))
		options = append(options, q.cookie...)
	}
	if q.subnet.IsValid() {
		family, bits, scope := byte(familyIPv4), byte(q.subnet.Bits()), byte(0)
		if q.subnet.Addr().Is6() {
			family = familyIPv6
		}
		if a.scoped {
			scope = bits
		}
		addr := q.subnet.Addr().AsSlice()[:(bits+7)/8]
		options = append(options, 0, dns.EDNS0SUBNET, 0, byte(4+len(addr)), 0, family, bits, scope)
		options = append(options, addr...)
	}
	return options
}

// appendOPT adds the extended error to the options if it fits in room.
func (q *query) appendOPT(buf, options []byte, a answer, room int) []byte {
	ttl := uint32(a.rcode>>4) << 24
	if q.dnssecOK {
		ttl |= flagDO
	}
	buf = append(buf, 0) // the root
	buf = binary.BigEndian.AppendUint16(buf, dns.TypeOPT)
	buf = binary.BigEndian.AppendUint16(buf, maxUDPSize)
	buf = binary.BigEndian.AppendUint32(buf, ttl)
	if a.ede == nil || edeSize+len(a.ede.ExtraText) > room {
		return append(binary.BigEndian.AppendUint16(buf, uint16(len(options))), options...)
	}
	size := uint16(len(a.ede.ExtraText))
	buf = append(binary.BigEndian.AppendUint16(buf, uint16(len(options))+edeSize+size), options...)
	for _, word := range [...]uint16{dns.EDNS0EDE, 2 + size, a.ede.InfoCode} {
		buf = binary.BigEndian.AppendUint16(buf, word)
	}
	return append(buf, a.ede.ExtraText...)
}
