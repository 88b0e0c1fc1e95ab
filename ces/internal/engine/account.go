package engine

import (
	"customeredge/ces/internal/algs/stream"
	"customeredge/nat"
)

// An account is an owner in nat's tables and in the engine's own.
type account struct {
	nat.Owner
	host    nat.ID
	inbound bool
	group   *group
	held    [ownTables]int
	streams stream.Budget
}

// An ownTable is one of the engine's own.
type ownTable uint8

const (
	leaseTable ownTable = iota
	callTable
	portMapTable
	ownTables
)

// A group is accounts that one party could fill all at once: those of a realm's
// hosts, since a machine can take any address there, and those of what outsiders
// start.
type group struct {
	nat.Group
	held    [ownTables]int
	streams stream.Budget
}

const outsiders = "" // no realm's name

// room reports why a cannot have another entry of a table, as nat would.
func (a *account) room(t ownTable, share, size, used int) error {
	switch {
	case a.held[t] >= share:
		return nat.ErrShare
	case !a.Fits(size, used, a.group.held[t]):
		return nat.ErrFull
	}
	return nil
}

func (a *account) count(t ownTable, n int) {
	a.held[t] += n
	a.group.held[t] += n
}

// join moves the account, and all that it holds, to a group.
func (a *account) join(g *group) {
	if a.group != nil {
		a.group.add(a, -1)
	}
	g.add(a, +1)
	a.Join(&g.Group)
	a.group, a.streams.Within = g, &g.streams
}

func (g *group) add(a *account, sign int) {
	for t, n := range a.held {
		g.held[t] += sign * n
	}
	g.streams.Free -= sign * (streamShare - a.streams.Free)
}

func (e *Engine) group(realm string) *group {
	if e.hosts.groups[realm] == nil {
		e.hosts.groups[realm] = &group{streams: stream.Budget{Free: groupStreamShare}}
	}
	return e.hosts.groups[realm]
}

// allot gives a host's accounts their shares and their groups.
func (e *Engine) allot(h *host) {
	h.outbound.Limit, h.inbound.Limit = e.hostShare(), e.hostShare()
	h.inbound.join(e.group(outsiders))
	h.outbound.join(e.group(h.Realm))
	h.outbound.Known = h.configured
}
