package dnsproxy

// Nearly every query is of one simple form, and most of our own answers are one address. This file
// handles both by hand, at a fraction of the library's cost, and with the same results.

import (
	"encoding/binary"
	"net/netip"
	"strings"

	"github.com/miekg/dns"
)

const (
	maxLabel = 63
	maxName  = 255 // on the wire
)

// parseUsual reads a query for one ordinary type at a name that needs no escapes, with at most an
// empty OPT record. It leaves anything else, faults included, to parseAny.
func parseUsual(wire []byte, from origin) (q query, ok bool) {
	word := func(b []byte, i int) uint16 { return binary.BigEndian.Uint16(b[2*i:]) }
	if word(wire, 1)&opcodeMask != 0 || word(wire, 2) != 1 || word(wire, 3) != 0 || word(wire, 4) != 0 {
		return q, false
	}
	name, rest := cutPlainName(wire[headerSize:])
	if name == "" || len(rest) < 4 {
		return q, false
	}
	q = query{
		origin: from, id: word(wire, 0), flags: word(wire, 1), udpSize: dns.MinMsgSize,
		question: dns.Question{Name: name, Qtype: word(rest, 0), Qclass: word(rest, 1)}, name: strings.ToLower(name),
	}
	if q.question.Qclass != dns.ClassINET || q.question.Qtype >= firstMetaType || q.question.Qtype == dns.TypeOPT {
		return q, false
	}
	if rest = rest[4:]; word(wire, 5) != 1 || len(rest) != optSize {
		return q, word(wire, 5) == 0 && len(rest) == 0
	}
	root, opt := rest[0], rest[1:] // type, size, version, flags and length
	q.edns, q.udpSize, q.dnssecOK = true, usableSize(word(opt, 1)), word(opt, 3)&flagDO != 0
	return q, root == 0 && word(opt, 0) == dns.TypeOPT && word(opt, 2) == 0 && word(opt, 4) == 0
}

// cutPlainName returns "" unless wire starts with a name of letters, digits, hyphens and underscores.
func cutPlainName(wire []byte) (name string, rest []byte) {
	text := make([]byte, 0, maxName)
	for len(wire) > 0 && wire[0] != 0 {
		end := 1 + int(wire[0])
		if wire[0] > maxLabel || end > len(wire) || len(text)+end >= maxName {
			return "", nil
		}
		for _, c := range wire[1:end] {
			if lower := c | 0x20; (lower < 'a' || lower > 'z') && (c < '0' || c > '9') && c != '-' && c != '_' {
				return "", nil
			}
		}
		text, wire = append(append(text, wire[1:end]...), '.'), wire[end:]
	}
	if len(wire) == 0 {
		return "", nil
	}
	return string(text), wire[1:]
}

// foundAddress is found for a name that has at most one address.
func (z *zones) foundAddress(q *query, zone string, addr netip.Addr) answer {
	if q.question.Qtype != dns.TypeA || !addr.Is4() {
		return z.found(q, zone, addressRecords(q.name, addr))
	}
	a := addr.As4()
	record := []byte{0xc0, headerSize, 0, byte(dns.TypeA), 0, dns.ClassINET, 0, 0, 0, recordTTL, 0, 4, a[0], a[1], a[2], a[3]}
	return answer{flags: flagAA, counts: [3]uint16{1}, records: record, extraAt: len(record)} // it never ages
}
