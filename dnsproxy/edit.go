package dnsproxy

import (
	"crypto/sha256"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

// An owner is the digest of the DHCID or TXT record with which a DHCP server notes whose name it
// is (RFC 4703). It is never served, and is lost at a restart. Zero means that we know of none.
type owner [sha256.Size]byte

func isOwnerType(rrtype uint16) bool { return rrtype == dns.TypeDHCID || rrtype == dns.TypeTXT }

func ownerOf(rr dns.RR) owner {
	return sha256.Sum256([]byte(strings.TrimPrefix(rr.String(), rr.Header().String())))
}

// An edit works out what an update's records come to, and changes nothing.
type edit struct {
	*zones
	key    *key
	dir    Directory
	owners map[realmHost]owner
	hosts  map[string]*draft
}

// A draft is one host as the records so far leave it.
type draft struct {
	addr                  netip.Addr
	owner                 owner
	changed, added, owned bool // the update has set or deleted its address; set it; set its owner
}

// read follows RFC 2136, section 3. It returns the zero answer if the update can go ahead.
func (e *edit) read(m *dns.Msg) answer {
	switch zone := m.Question[0]; {
	case zone.Qtype != dns.TypeSOA:
		return answer{rcode: dns.RcodeFormatError}
	case strings.ToLower(zone.Name) != e.Name+".":
		return answer{rcode: dns.RcodeNotAuth}
	}
	for i, rr := range slices.Concat(m.Answer, m.Ns) {
		h, a := e.host(rr.Header().Name)
		switch {
		case h == nil:
		case i < len(m.Answer):
			a.rcode = h.require(rr)
		default:
			a = h.apply(rr)
		}
		if a.rcode != dns.RcodeSuccess {
			return a
		}
	}
	for _, h := range e.hosts {
		if h.owned && !h.added {
			return refusal("a DHCID or TXT record is taken only beside an A record")
		}
	}
	return answer{}
}

func (e *edit) host(fqdn string) (*draft, answer) {
	name, zone, _ := e.split(strings.ToLower(fqdn))
	switch {
	case zone != e.Name:
		return nil, answer{rcode: dns.RcodeNotZone}
	case kindOf(name) != hostName || name == serverLabel || strings.Contains(name, "."):
		return nil, refusal("only a host's name, of one label, can be updated")
	case len(e.key.hosts) > 0 && !slices.Contains(e.key.hosts, name):
		return nil, refusal("the key does not list " + name)
	}
	if e.hosts[name] == nil {
		h := new(draft)
		if addr, ok := e.dir.Address(e.key.realm, name); ok && addr.IsValid() {
			h.addr, h.owner = addr, e.owners[realmHost{e.key.realm, name}]
		}
		e.hosts[name] = h
	}
	return e.hosts[name], answer{}
}

// require checks a prerequisite.
func (h *draft) require(rr dns.RR) (rcode int) {
	hdr := rr.Header()
	met, unmet := false, dns.RcodeNXRrset
	switch inUse := h.addr.IsValid(); {
	case hdr.Ttl != 0, hdr.Class != dns.ClassINET && hdr.Rdlength != 0:
		unmet = dns.RcodeFormatError
	case hdr.Class == dns.ClassANY && hdr.Rrtype == dns.TypeANY:
		met, unmet = inUse, dns.RcodeNameError
	case hdr.Class == dns.ClassNONE && hdr.Rrtype == dns.TypeANY:
		met, unmet = !inUse, dns.RcodeYXDomain
	case hdr.Class == dns.ClassANY:
		met = inUse && (hdr.Rrtype == dns.TypeA || isOwnerType(hdr.Rrtype))
	case hdr.Class == dns.ClassNONE:
		exists := hdr.Rrtype == dns.TypeA && inUse || isOwnerType(hdr.Rrtype) && h.owner != owner{}
		met, unmet = !exists, dns.RcodeYXRrset
	case hdr.Class != dns.ClassINET:
		unmet = dns.RcodeFormatError
	case isOwnerType(hdr.Rrtype):
		if h.owner == (owner{}) {
			h.owner = ownerOf(rr) // or else no name could be renewed after a restart
		}
		met = h.owner == ownerOf(rr)
	default:
		met = inUse && addressOf(rr) == h.addr
	}
	if met {
		return dns.RcodeSuccess
	}
	return unmet
}

// apply takes a record of the update section. Deleting what is not there succeeds.
func (h *draft) apply(rr dns.RR) answer {
	switch hdr, addr := rr.Header(), addressOf(rr); {
	case hdr.Class == dns.ClassINET && hdr.Rdlength != 0:
		return h.add(rr)
	case hdr.Class == dns.ClassANY && hdr.Ttl == 0 && hdr.Rdlength == 0:
		if hdr.Rrtype == dns.TypeA || hdr.Rrtype == dns.TypeANY {
			h.addr, h.changed, h.added = netip.Addr{}, true, false
		}
		if hdr.Rrtype == dns.TypeANY || isOwnerType(hdr.Rrtype) {
			h.owner = owner{}
		}
	case hdr.Class == dns.ClassNONE && hdr.Ttl == 0 && hdr.Rrtype != dns.TypeANY:
		if addr.IsValid() && addr == h.addr {
			h.addr, h.changed, h.added = netip.Addr{}, true, false
		}
	default:
		return answer{rcode: dns.RcodeFormatError}
	}
	return answer{}
}

// add replaces the address that the host had, as it can have only one.
func (h *draft) add(rr dns.RR) answer {
	switch addr := addressOf(rr); {
	case isOwnerType(rr.Header().Rrtype):
		h.owner, h.owned = ownerOf(rr), true
	case !addr.IsValid():
		return refusal("only A records can be added")
	case h.added && addr != h.addr:
		return refusal("a host has one address")
	default:
		h.addr, h.changed, h.added = addr, true, true
	}
	return answer{}
}

func addressOf(rr dns.RR) (addr netip.Addr) {
	if a, ok := rr.(*dns.A); ok {
		addr, _ = netip.AddrFromSlice(a.A.To4())
	}
	return addr
}

func (e *edit) changes() []Change {
	var changes []Change
	for _, name := range slices.Sorted(maps.Keys(e.hosts)) {
		if h := e.hosts[name]; h.changed {
			changes = append(changes, Change{name, h.addr})
		}
	}
	return changes
}

// keepOwners is called once the Directory has taken the changes.
func (e *edit) keepOwners() {
	for name, h := range e.hosts {
		if !h.changed {
			continue
		}
		at := realmHost{e.key.realm, name}
		delete(e.owners, at)
		if h.addr.IsValid() && h.owner != (owner{}) && len(e.owners) < maxOwners {
			e.owners[at] = h.owner
		}
	}
}
