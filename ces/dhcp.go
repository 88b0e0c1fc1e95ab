package ces

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dhcp"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/inspect"
)

// followDHCPFiles watches the lease files of the latest config, and stops watching any others.
func (g *gateway) followDHCPFiles(ctx context.Context) {
	m := &g.machine
	if m.stopDHCP != nil {
		m.stopDHCP()
	}
	ctx, cancel := context.WithCancel(ctx)
	var watchers sync.WaitGroup
	m.stopDHCP = func() { cancel(); watchers.Wait() }
	for _, r := range m.cfg.Realms {
		if r.DHCPFile != "" {
			watchers.Go(func() { g.followDHCP(ctx, r) })
		}
	}
}

// followDHCP tells the engine of a realm's DHCP leases until ctx ends.
func (g *gateway) followDHCP(ctx context.Context, r config.Realm) {
	warned := false
	var nameless map[dhcp.Lease]bool
	dhcp.Watch(ctx, r.DHCPFile, func(all []dhcp.Lease) {
		g.turn(func(e *engine.Engine, _ time.Time) { e.SetDHCP(r.Name, all) })
		g.settle()
		nameless = g.reportNameless(r.Name, all, nameless)
	}, func(line string) {
		g.counters.add("leases", "skipped")
		if !warned { // the wrong file may have a great many
			warned = true
			g.log.Warn("a line of the lease file is not a lease; any more are only counted", "realm", r.Name, "line", fmt.Sprintf("%.200q", line))
		}
	}, func(err error) {
		g.counters.add("leases", "unreadable")
		g.log.Error("cannot read the lease file; its hosts stay until their leases expire", "realm", r.Name, "cause", err)
	})
}

// reportNameless finds the leases whose machines did not get the names that they gave. It logs
// and counts those that are not among the known ones, and returns them all.
func (g *gateway) reportNameless(realm string, all []dhcp.Lease, known map[dhcp.Lease]bool) map[dhcp.Lease]bool {
	nameless := make(map[dhcp.Lease]bool)
	for some := range slices.Chunk(all, pageRows) {
		g.look(func(i *inspect.Inspector, _ time.Time) {
			for _, l := range some {
				// A lease outside the realm has no host, and the config's name for a host is meant to win.
				name, h := cmp.Or(l.Name, l.Taken), i.Site.Hosts.At(realm, l.Addr)
				if name != "" && h != nil && !h.Configured && h.Name != name {
					nameless[l] = true
				}
			}
		})
	}
	for l := range nameless {
		if known[l] {
			continue
		}
		name, cause := cmp.Or(l.Name, l.Taken), "the name belongs to another host"
		switch {
		case !config.IsHostLabel(name):
			cause = "the name is reserved"
		case l.Taken != "":
			cause = "another lease has the name"
		}
		g.counters.add("leases", "name_refused")
		g.log.Warn("a DHCP client does not get the name that it gave", "realm", realm, "name", name, "address", l.Addr, "mac", l.MAC, "cause", cause)
	}
	return nameless
}
