package dnsproxy

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

const (
	recordTTL   = 30 // seconds
	negativeTTL = 5  // a host that was missing may be added at any moment
	serverLabel = "ns"
)

// A Zone is what may change while the server runs.
type Zone struct {
	Name      string
	Peers     []string // the peers' zones; "*.example.net" makes one of each label below example.net
	ProxyPool netip.Prefix
	Addrs     []netip.Addr // of the name server, ns.<zone>
	Apex      []dns.RR     // more records for the zone's own name: the CETP NAPTRs
	Services  []Service    // for the public; one whose host has no public address is left out
	IPv6      IPv6
}

// zones is a private copy of a Zone, indexed for queries. It never changes.
type zones struct {
	Zone
	names   map[string]bool // our zone and our peers'
	parents map[string]bool // of the patterns among Peers
}

func newZones(z Zone) *zones {
	z.ProxyPool = z.ProxyPool.Masked()
	z.Peers, z.Addrs, z.Services = slices.Clone(z.Peers), slices.Clone(z.Addrs), slices.Clone(z.Services)
	z.Apex, z.IPv6.DNS64 = slices.Clone(z.Apex), slices.Clone(z.IPv6.DNS64)
	for i, rr := range z.Apex {
		z.Apex[i] = dns.Copy(rr)
		z.Apex[i].Header().Name = z.Name + "."
	}
	names, parents := map[string]bool{z.Name: true}, map[string]bool{}
	for _, peer := range z.Peers {
		if parent, ok := strings.CutPrefix(peer, "*."); ok {
			parents[parent] = true
		} else {
			names[peer] = true
		}
	}
	return &zones{Zone: z, names: names, parents: parents}
}

// split finds the longest zone that holds fqdn, and the labels before it. A
// pattern counts as its parent, and yields to a zone of that name.
func (z *zones) split(fqdn string) (name, zone string, ok bool) {
	child := 0 // where the label before off starts
	for off, end := 0, len(fqdn) <= 1; !end; off, end = dns.NextLabel(fqdn, off) {
		switch suffix := fqdn[off : len(fqdn)-1]; {
		case z.names[suffix]:
			return fqdn[:max(off-1, 0)], suffix, true
		case z.parents[suffix] && off > 0 && !strings.ContainsAny(fqdn[child:off], `_*\`):
			return fqdn[:max(child-1, 0)], fqdn[child : len(fqdn)-1], true
		}
		child = off
	}
	return "", "", false
}

// isPeersServer reports whether a name, as split returns it, is a peer's name server. That is no
// host of the peer's, and only the public DNS has its address.
func (z *zones) isPeersServer(name, zone string) bool { return name == serverLabel && zone != z.Name }

// A nameKind tells what can be at a name within a zone, from its spelling alone.
type nameKind int

const (
	hostName     nameKind = iota
	apexName              // the zone itself
	protocolName          // _udp, which is only there to hold services
	serviceName           // _sip._udp
	unusedName            // neither a host nor a service can be called this
)

func kindOf(name string) nameKind {
	_, parent, _ := strings.Cut(name, ".")
	switch {
	case name == "":
		return apexName
	case name == "_udp", name == "_tcp":
		return protocolName
	case name[0] == '_' && (parent == "_udp" || parent == "_tcp"):
		return serviceName
	case name[0] == '_', parent == "_udp", parent == "_tcp", strings.Contains(name, `\`):
		return unusedName
	}
	return hostName
}

// found answers from all the records at a name: those of the type asked for, or else NODATA.
func (z *zones) found(q *query, zone string, records []dns.RR, extra ...dns.RR) answer {
	want := q.question.Qtype
	if want == dns.TypeANY && len(records) > 0 {
		want = records[0].Header().Rrtype // one set is enough (RFC 8482)
	}
	records = slices.DeleteFunc(records, func(rr dns.RR) bool { return rr.Header().Rrtype != want })
	if len(records) == 0 {
		return z.negative(q, zone, dns.RcodeSuccess)
	}
	return pack(q.name, &dns.Msg{MsgHdr: dns.MsgHdr{Authoritative: true}, Answer: records, Extra: extra})
}

// foundAddress is found for a name that has at most one address. Most of our answers are one A
// record, and to pack it with the library would double the work of a query.
func (z *zones) foundAddress(q *query, zone string, addr netip.Addr) answer {
	if q.question.Qtype != dns.TypeA || !addr.Is4() {
		return z.found(q, zone, addressRecords(q.name, addr))
	}
	a := addr.As4()
	record := []byte{0xc0, headerSize, 0, byte(dns.TypeA), 0, dns.ClassINET, 0, 0, 0, recordTTL, 0, 4, a[0], a[1], a[2], a[3]}
	return answer{flags: flagAA, counts: [3]uint16{1}, records: record, extraAt: len(record)} // it never ages
}

// negative is NXDOMAIN, or NODATA if rcode is success.
func (z *zones) negative(q *query, zone string, rcode int) answer {
	return pack(q.name, &dns.Msg{MsgHdr: dns.MsgHdr{Authoritative: true, Rcode: rcode}, Ns: []dns.RR{z.soa(zone)}})
}

// apexRecords lists what is at a zone's own name. To a LAN we are the server of a peer's zone too.
func (z *zones) apexRecords(zone string, services []Service) []dns.RR {
	records := []dns.RR{z.soa(zone), &dns.NS{Hdr: header(zone+".", dns.TypeNS), Ns: z.server()}}
	if zone == z.Name {
		records = append(records, z.Apex...)
	}
	return append(records, sipPointers(zone, services)...)
}

func (z *zones) server() string {
	return serverLabel + "." + z.Name + "."
}

// soa has a fixed serial number, as the zone is never transferred.
func (z *zones) soa(zone string) dns.RR {
	hdr := header(zone+".", dns.TypeSOA)
	hdr.Ttl = negativeTTL
	return &dns.SOA{
		Hdr: hdr, Ns: z.server(), Mbox: "hostmaster." + z.Name + ".",
		Serial: 1, Refresh: 3600, Retry: 600, Expire: 86400, Minttl: negativeTTL,
	}
}

// addressRecords skips the zero Addr.
func addressRecords(fqdn string, addrs ...netip.Addr) []dns.RR {
	var records []dns.RR
	for _, addr := range addrs {
		switch {
		case addr.Is4():
			records = append(records, &dns.A{Hdr: header(fqdn, dns.TypeA), A: addr.AsSlice()})
		case addr.Is6():
			records = append(records, &dns.AAAA{Hdr: header(fqdn, dns.TypeAAAA), AAAA: addr.AsSlice()})
		}
	}
	return records
}

func pointerRecords(fqdn, target string) []dns.RR {
	return []dns.RR{&dns.PTR{Hdr: header(fqdn, dns.TypePTR), Ptr: target + "."}}
}

func header(fqdn string, rrtype uint16) dns.RR_Header {
	return dns.RR_Header{Name: fqdn, Rrtype: rrtype, Class: dns.ClassINET, Ttl: recordTTL}
}
