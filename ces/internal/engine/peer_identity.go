package engine

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"maps"

	"customeredge/ces/internal/policy"
	"customeredge/cetp"
	"customeredge/nat"
)

// A host that does not offer its ID is known to peers by an alias: in CETP, in
// the names that ALGs write, and so in the peers' PTR records. An alias comes from
// the site's secret, so it lasts across restarts and leads no one else to the ID.

func identitiesOf(h *host) cetp.Identities {
	ids := h.Identities
	ids[cetp.Name], ids[cetp.ID] = h.Name, h.id.String()
	return ids
}

func (e *Engine) termsOf(h *host) cetp.Policy { return policy.Combine(e.cfg.Policy, h.Policy) }

// aliasOf returns zero for a host that offers its ID.
func (e *Engine) aliasOf(h *host) nat.ID {
	if e.termsOf(h).Offer.Has(cetp.ID) {
		return 0
	}
	mac := hmac.New(sha256.New, e.secret[:])
	for {
		mac.Write(binary.BigEndian.AppendUint32(nil, uint32(h.id)))
		alias := nat.ID(binary.BigEndian.Uint32(mac.Sum(nil)))
		_, isID := e.hosts.byID[alias]
		if owner, isAlias := e.aliases[alias]; alias != 0 && !isID && (!isAlias || owner == h.id) {
			e.aliases[alias] = h.id
			return alias
		}
	}
}

// pruneAliases drops those of forgotten hosts, once they could be the most.
func (e *Engine) pruneAliases() {
	if len(e.aliases) > 2*len(e.hosts.byID) {
		maps.DeleteFunc(e.aliases, func(_, id nat.ID) bool { return e.hosts.byID[id] == nil })
	}
}

// hostWithID returns the host that has an ID or an alias, or nil.
func (e *Engine) hostWithID(id nat.ID) *host {
	if owner, ok := e.aliases[id]; ok {
		id = owner
	}
	return e.hosts.byID[id]
}

// nameForPeers returns the reserved name by which other sites know a host.
func (e *Engine) nameForPeers(ep nat.Endpoint) string {
	if h := e.hostOf(ep); h != nil {
		if alias := e.aliasOf(h); alias != 0 {
			return idName(alias, e.cfg.Zone)
		}
	}
	return idName(ep.ID, e.zoneOf(ep))
}

// hidesName reports whether peers must not learn a host's name.
func (e *Engine) hidesName(own policy.Terms) bool {
	p := policy.Combine(e.cfg.Policy, own)
	return !(p.Offer | p.Available).Has(cetp.Name)
}
