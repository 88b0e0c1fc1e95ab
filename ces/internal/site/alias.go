package site

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"maps"

	"customeredge/cetp"
	"customeredge/nat"
)

// A host that does not offer its ID is known to peers by an alias: in CETP, in
// the names that ALGs write, and so in the peers' PTR records. An alias comes from
// the site's secret, so it lasts across restarts and leads no one else to the ID.

// Alias returns zero for a host that offers its ID.
func (hs *Hosts) Alias(h *Host) nat.ID {
	if hs.site.Terms(h.Host).Offer.Has(cetp.ID) {
		return 0
	}
	hs.pruneAliases()
	mac := hmac.New(sha256.New, hs.secret[:])
	for {
		mac.Write(binary.BigEndian.AppendUint32(nil, uint32(h.ID)))
		alias := nat.ID(binary.BigEndian.Uint32(mac.Sum(nil)))
		_, isID := hs.byID[alias]
		owner, isAlias := hs.aliases[alias]
		if alias != 0 && !isID && (!isAlias || owner == h.ID) {
			hs.aliases[alias] = h.ID
			return alias
		}
	}
}

// pruneAliases drops the aliases of forgotten hosts, once they outnumber the rest.
func (hs *Hosts) pruneAliases() {
	if len(hs.aliases) > 2*len(hs.byID) {
		maps.DeleteFunc(hs.aliases, func(_, id nat.ID) bool { return hs.byID[id] == nil })
	}
}

// ByIDOrAlias returns the host that has an ID or an alias, or nil.
func (hs *Hosts) ByIDOrAlias(id nat.ID) *Host {
	if owner, ok := hs.aliases[id]; ok {
		id = owner
	}
	return hs.byID[id]
}

// NameForPeers returns the reserved name by which other sites know a host.
func (s *Site) NameForPeers(ep nat.Endpoint) string {
	if h := s.Hosts.Of(ep); h != nil {
		if alias := s.Hosts.Alias(h); alias != 0 {
			ep.ID = alias
		}
	}
	return s.ReservedName(ep)
}
