package public

import (
	"net/netip"
	"time"

	"customeredge/ces/internal/site"
	"customeredge/nat"
)

// Two hosts that have learned each other's mappings send to them, and expect to meet (RFC 4787,
// REQ-9). Between sites, the first packet is dropped at the far gateway but opens the near one.
// Where one gateway is both, that packet is a knock. It admits only its mirror image.

// How many knocks there may be, and of each host.
const (
	maxKnocks  = 8192
	knockShare = 256
)

const knockTime = 2 * time.Minute // the least that a mapping lasts (RFC 4787, REQ-5)

type knock struct {
	host  *site.Host
	until time.Time
}

// Knock notes a packet from one host to another's mapping, which no rule has admitted.
func (e *Entrances) Knock(now time.Time, t nat.Tuple, from, to *site.Host) error {
	if e.site.IsIsolated(from) || e.site.IsIsolated(to) || t.Proto == nat.ICMP {
		return nil
	}
	if _, again := e.knocks[t]; !again {
		if err := from.Outbound.Room(site.Knock, knockShare, maxKnocks, len(e.knocks)); err != nil {
			return err
		}
		from.Outbound.Count(site.Knock, +1)
	}
	e.knocks[t] = knock{from, now.Add(knockTime)}
	return nil
}

// IsKnock reports whether packets that arrive so are waiting for their mirror image.
func (e *Entrances) IsKnock(t nat.Tuple) bool { return e.knocks[t].host != nil }

// HasKnocked reports whether a socket of a host has knocked at a mapping.
func (e *Entrances) HasKnocked(h *site.Host, port uint16, at *nat.Mapping) bool {
	l := e.site.Realm(h.Realm)
	return at != nil && l != nil &&
		e.knocks[nat.Tuple{Link: l.ID(), Proto: at.Proto(), Src: netip.AddrPortFrom(h.Address, port), Dst: at.Public()}].host == h
}

func (e *Entrances) endKnocks(shouldEnd func(knock) bool) {
	for t, k := range e.knocks {
		if shouldEnd(k) {
			k.host.Outbound.Count(site.Knock, -1)
			delete(e.knocks, t)
		}
	}
}

func (e *Entrances) expireKnocks(now time.Time) {
	if now.After(e.knocksDue) {
		e.knocksDue = now.Add(time.Second)
		e.endKnocks(func(k knock) bool { return now.After(k.until) })
	}
}
