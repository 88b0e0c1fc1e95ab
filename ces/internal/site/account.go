package site

import (
	"time"

	"customeredge/ces/internal/algs/stream"
	"customeredge/ces/internal/chore"
	"customeredge/nat"
)

// A host has these shares twice: for what it starts, and for what outsiders start.
const (
	PortShare    = 16384 // for each protocol
	PinholeShare = 32768
	StreamShare  = 8 << 20 // bytes of TCP held for ALGs

	groupStreamShare = 16 * StreamShare
)

// An Account is an owner in nat's tables and in the engine's own.
type Account struct {
	nat.Owner
	Host      nat.ID
	IsInbound bool
	Streams   stream.Budget
	group     *group
	held      [items]int32
}

// An Item is a kind of thing that accounts hold, beside those of nat.
type Item uint8

// The items.
const (
	Lease Item = iota
	Call
	PortMap
	Knock
	items
)

// A group is accounts that one party could fill all at once. The hosts of a realm are one group, since
// a machine can take any address there. The inbound accounts of all hosts are another.
type group struct {
	nat.Group
	held    [items]int
	streams stream.Budget
}

const outsiders = "" // no realm's name

func (a *Account) open(host nat.ID, inbound bool) {
	a.Host, a.IsInbound, a.Streams.Free = host, inbound, StreamShare
}

// Room reports why a cannot have another entry of a table, as nat would.
func (a *Account) Room(item Item, share, size, used int) error {
	switch {
	case int(a.held[item]) >= share:
		return nat.ErrShare
	case !a.Fits(size, used, a.group.held[item]):
		return nat.ErrFull
	}
	return nil
}

// Count adds to what the account holds.
func (a *Account) Count(item Item, n int) {
	a.held[item] += int32(n)
	a.group.held[item] += n
}

// join moves the account, and all that it holds, to a group.
func (a *Account) join(g *group) {
	if a.group != nil {
		a.group.add(a, -1)
	}
	g.add(a, +1)
	a.Join(&g.Group)
	a.group, a.Streams.Within = g, &g.streams
}

func (g *group) add(a *Account, sign int) {
	for item, n := range a.held {
		g.held[item] += sign * int(n)
	}
	g.streams.Free -= sign * (StreamShare - a.Streams.Free)
}

func (hs *Hosts) group(realm string) *group {
	if hs.groups[realm] == nil {
		hs.groups[realm] = &group{streams: stream.Budget{Free: groupStreamShare}}
	}
	return hs.groups[realm]
}

// Outsiders returns the group of all that outsiders start.
func (hs *Hosts) Outsiders() *nat.Group { return &hs.group(outsiders).Group }

// Share returns what each account may have of nat's tables.
func (hs *Hosts) Share() nat.Share { return hs.share }

// allot gives a host's accounts their shares and their groups.
func (hs *Hosts) allot(h *Host) {
	h.Outbound.Limit, h.Inbound.Limit = hs.share, hs.share
	h.Inbound.join(hs.group(outsiders))
	h.Outbound.join(hs.group(h.Realm))
	h.Outbound.Known = h.Configured
}

// reviewShare follows a change of the config or of the site's own transit.
func (hs *Hosts) reviewShare() {
	if share := hs.site.hostShare(); share != hs.share {
		hs.share = share
		chore.Each(&hs.chores, hs.All(), func(_ time.Time, h *Host) { hs.allot(h) })
	}
}

// ProxyShare is the most that any owner may have of the proxy pool.
func (s *Site) ProxyShare() int { return 1 << (32 - s.Config.ProxyPool.Bits()) / 4 }

func (s *Site) hostShare() nat.Share {
	ports := PortShare
	if s.ownTransit.Public.IsValid() {
		ports = min(ports, (int(s.ownTransit.Last-s.ownTransit.First)+1)*3/4)
	}
	return nat.Share{
		Flows:    s.Config.Limits.FlowsPerHost,
		Bindings: min(s.Config.Limits.BindingsPerHost, s.ProxyShare()),
		Pinholes: PinholeShare,
		Ports:    ports,
	}
}
