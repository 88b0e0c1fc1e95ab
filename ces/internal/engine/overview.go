package engine

import (
	"cmp"
	"maps"

	"customeredge/ces/internal/public/pool"
	"customeredge/internal/admin"
	"customeredge/nat"
)

// Tables returns the size of each table beside its limit.
func (e *Engine) Tables() []admin.Table {
	holds, ties := e.pool.Len()
	return []admin.Table{
		{Name: "flows", Size: e.flows.Len(), Limit: e.cfg.Limits.Flows},
		{Name: "bindings", Size: e.bindings.Len(), Limit: e.bindings.Cap()},
		{Name: "hosts", Size: len(e.hosts.byName), Limit: len(e.cfg.Hosts) + len(e.cfg.Realms)*maxRealmHosts},
		{Name: "pinholes", Size: e.pinholes.Len(), Limit: maxPinholes},
		{Name: "leases", Size: e.leases.Len(), Limit: maxLeases},
		{Name: "calls", Size: len(e.calls), Limit: maxCalls},
		{Name: "port_maps", Size: len(e.portMaps), Limit: maxPortMaps},
		{Name: "greetings", Size: len(e.greetings), Limit: maxGreetings},
		{Name: "parked", Size: len(e.parked), Limit: maxParked},
		{Name: "ties", Size: ties, Limit: pool.MaxTies},
		{Name: "sessions", Size: e.sessions.Len()},
		{Name: "holds", Size: holds},
		{Name: "mappings", Size: e.ports.Len()},
	}
}

func (l *link) describe() admin.Link {
	return admin.Link{Interface: l.name, Up: l.Up, Addresses: l.Addrs}
}

// Uplinks describes the uplinks that exist.
func (e *Engine) Uplinks() []admin.Link {
	list := []admin.Link{}
	for _, l := range e.uplinks {
		list = append(list, l.describe())
	}
	return list
}

// Realms describes each realm and its busiest hosts. pause is as in a [Search].
func (e *Engine) Realms(hostsEach int, pause func()) []admin.Realm {
	busier := func(a, b *host) int { return cmp.Or(cmp.Compare(b.flows(), a.flows()), cmp.Compare(a.Name, b.Name)) }
	busiest, flows := make(map[string]*top[*host]), make(map[string]int)
	realms := e.cfg.Realms
	for _, r := range realms {
		busiest[r.Name] = &top[*host]{limit: hostsEach, compare: busier}
	}
	for h := range paced(maps.Values(e.hosts.byName), pause) {
		if t := busiest[h.Realm]; t != nil {
			t.offer(h)
			flows[h.Realm] += h.flows()
		}
	}
	var list []admin.Realm
	for _, r := range realms {
		t := busiest[r.Name]
		d := admin.Realm{Name: r.Name, Isolated: r.Isolated, Flows: flows[r.Name], Hosts: found(t.first(), t.offered, e.describeHost)}
		if d.Interface = r.Interface; e.realms[r.Name] != nil {
			d.Link = e.realms[r.Name].describe()
		}
		list = append(list, d)
	}
	return list
}

func (h *host) flows() int { return h.outbound.Flows() + h.inbound.Flows() + h.called }

func (e *Engine) countCalled(f *nat.Flow, n int) {
	caller, callee := f.Ends[nat.Caller].Host, f.Ends[nat.Callee].Host
	if h := e.hosts.byID[callee]; h != nil && caller != 0 && caller != callee {
		h.called += n
	}
}
