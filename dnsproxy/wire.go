package dnsproxy

// The library changes some records as it reads and writes them, and refuses others. So we read only
// those that we must, and carry the rest as bytes (RFC 3597, and RFC 5625, section 4.3).

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"

	"github.com/miekg/dns"
)

// recordFields is the size of a record's type, class, TTL and length.
const recordFields = 10

// unpack is Msg.Unpack, but leaves most records as dns.RFC3597. After an error, m has what came before.
func unpack(wire []byte) (m *dns.Msg, err error) {
	m = new(dns.Msg)
	if len(wire) < headerSize {
		return m, dns.ErrBuf
	}
	count := func(section int) uint16 { return binary.BigEndian.Uint16(wire[4+2*section:]) }
	if err := m.Unpack(wire[:headerSize]); err != nil {
		return m, err
	}
	off := headerSize
	// Some servers refuse with a bare header, whose counts are those of the query.
	for n := count(0); n > 0 && off < len(wire); n-- {
		var q dns.Question
		if q.Name, off, err = dns.UnpackDomainName(wire, off); err != nil || off+4 > len(wire) {
			return m, dns.ErrBuf
		}
		q.Qtype, q.Qclass = binary.BigEndian.Uint16(wire[off:]), binary.BigEndian.Uint16(wire[off+2:])
		m.Question, off = append(m.Question, q), off+4
	}
	for i, section := range [...]*[]dns.RR{&m.Answer, &m.Ns, &m.Extra} {
		for n := count(1 + i); n > 0 && off < len(wire); n-- {
			var rr dns.RR
			if rr, off, err = unpackRecord(wire, off); err != nil {
				return m, err
			}
			*section = append(*section, rr)
		}
	}
	if opt := m.IsEdns0(); opt != nil {
		m.Rcode |= opt.ExtendedRcode()
	}
	return m, nil
}

func unpackRecord(wire []byte, off int) (_ dns.RR, end int, err error) {
	var h dns.RR_Header
	if h.Name, off, err = dns.UnpackDomainName(wire, off); err != nil || off+recordFields > len(wire) {
		return nil, 0, dns.ErrBuf
	}
	be := binary.BigEndian
	h.Rrtype, h.Class, h.Ttl, h.Rdlength = be.Uint16(wire[off:]), be.Uint16(wire[off+2:]), be.Uint32(wire[off+4:]), be.Uint16(wire[off+8:])
	off += recordFields
	end = off + int(h.Rdlength)
	if end > len(wire) {
		return nil, 0, dns.ErrBuf
	}
	if !mustRead(h) {
		return &dns.RFC3597{Hdr: h, Rdata: hex.EncodeToString(wire[off:end])}, end, nil
	}
	rr, _, err := dns.UnpackRRWithHeader(h, wire[:end], off)
	if err != nil && h.Rrtype == dns.TypeOPT { // its options are not passed on anyway
		return &dns.OPT{Hdr: h}, end, nil
	}
	if soa, ok := rr.(*dns.SOA); ok && soa.Mbox == "" { // the library forgives it, and would write nonsense
		return nil, 0, dns.ErrRdata
	}
	return rr, end, err
}

// mustRead is true of addresses, and of the records whose names may be compressed (RFC 3597, section 4).
func mustRead(h dns.RR_Header) bool {
	switch h.Rrtype {
	case dns.TypeOPT:
		return true
	case dns.TypeA, dns.TypeAAAA:
		return h.Class == dns.ClassINET
	case dns.TypeNS, dns.TypeMD, dns.TypeMF, dns.TypeCNAME, dns.TypeSOA, dns.TypeMB, dns.TypeMG, dns.TypeMR, dns.TypePTR,
		dns.TypeMINFO, dns.TypeMX, dns.TypeRP, dns.TypeAFSDB, dns.TypeRT, dns.TypeSIG, dns.TypePX, dns.TypeNXT,
		dns.TypeNAPTR, dns.TypeSRV, dns.TypeKX, dns.TypeDNAME:
		return h.Rdlength > 0
	}
	return false
}

func dataOf(rr *dns.RFC3597) []byte {
	data, _ := hex.DecodeString(rr.Rdata) // unpackRecord encoded it
	return data
}

// readAll gives each record of m its own type, if the library can read it.
func readAll(m *dns.Msg) {
	for _, section := range [...][]dns.RR{m.Answer, m.Ns, m.Extra} {
		for i, rr := range section {
			if raw, ok := rr.(*dns.RFC3597); ok {
				if read, _, err := dns.UnpackRRWithHeader(raw.Hdr, dataOf(raw), 0); err == nil {
					section[i] = read
				}
			}
		}
	}
}

// addressesIn returns those of an A or AAAA record, or the hints of an SVCB or HTTPS one.
func addressesIn(rr dns.RR) []netip.Addr {
	switch rr := rr.(type) {
	case *dns.A:
		return splitAddresses(rr.A.To4(), 4)
	case *dns.AAAA:
		return splitAddresses(rr.AAAA, 16)
	case *dns.RFC3597:
		switch rr.Hdr.Rrtype {
		case dns.TypeA, dns.TypeAAAA: // of another class, which a client may overlook
			return splitAddresses(dataOf(rr), max(int(rr.Hdr.Rdlength), 1))
		case dns.TypeSVCB, dns.TypeHTTPS:
			return addressHints(dataOf(rr))
		}
	}
	return nil
}

// addressHints reads a priority, a name, and then keys with their values (RFC 9460, section 2.2).
func addressHints(data []byte) (addrs []netip.Addr) {
	for off := skipName(data, 2); off+4 <= len(data); {
		key, size := dns.SVCBKey(binary.BigEndian.Uint16(data[off:])), int(binary.BigEndian.Uint16(data[off+2:]))
		value := data[off+4 : min(off+4+size, len(data))]
		switch key {
		case dns.SVCB_IPV4HINT:
			addrs = append(addrs, splitAddresses(value, 4)...)
		case dns.SVCB_IPV6HINT:
			addrs = append(addrs, splitAddresses(value, 16)...)
		}
		off += 4 + size
	}
	return addrs
}

func splitAddresses(data []byte, size int) (addrs []netip.Addr) {
	for field := range slices.Chunk(data, size) {
		if addr, ok := netip.AddrFromSlice(field); ok {
			addrs = append(addrs, addr.Unmap())
		}
	}
	return addrs
}
