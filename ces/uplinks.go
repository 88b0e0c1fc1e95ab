package ces

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/watch"
	"customeredge/cetp"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/mark"
	"customeredge/internal/wait"
	"customeredge/nat"
)

func warnOfAbsentUplinks(log *slog.Logger, cfg *config.Config, ifaces map[string]config.Interface) {
	for _, name := range cfg.AbsentUplinks(ifaces) {
		log.Warn("an uplink does not exist; it will be used when it does", "interface", name)
	}
}

// tunnelMTU leaves room for the tunnel's headers on the narrowest uplink, so that a
// move makes no fragments.
func tunnelMTU(cfg *config.Config, ifaces map[string]config.Interface) int {
	const least = 576
	mtu := 1500 // the path is seldom wider, whatever the uplinks are
	for _, u := range cfg.Uplinks {
		if iface, ok := ifaces[u.Interface]; ok {
			mtu = min(mtu, iface.Narrows.Toward(netip.IPv4Unspecified(), iface.MTU)) // by its default route
		}
	}
	return max(mtu, least) - cetp.Overhead
}

// fitTunnel follows the uplinks' MTUs. Until they change, one that the operator sets stays.
func (m *machine) fitTunnel(ifaces map[string]config.Interface) error {
	defer m.tunnel.NoticeMTU()
	mtu := tunnelMTU(m.cfg, ifaces)
	if mtu == m.tunnelMTU {
		return nil
	}
	m.tunnelMTU = mtu
	return kernel.SetMTU(ifaces[tunnelName].Index, mtu)
}

// tellUplinks hands the uplinks of a plan to the CETP node and the watcher. The
// kernel must have the plan already, as both send by its routes.
func (g *gateway) tellUplinks(p kernel.Plan) error {
	routers, err := kernel.Routers()
	if err != nil {
		return err
	}
	var locators []cetp.Uplink
	var watched []watch.Uplink
	for _, u := range g.machine.cfg.Uplinks {
		locator, w := cetp.Uplink{Name: u.Interface}, watch.Uplink{Name: u.Interface, Hosts: u.Watch, Lack: watch.Absent}
		if slices.ContainsFunc(p.Links, func(l kernel.Link) bool { return l.ConfigName() == u.Interface }) {
			w.Lack = watch.NoCarrier
		}
		if i := slices.IndexFunc(p.Links, func(l kernel.Link) bool { return l.ConfigName() == u.Interface && l.Up }); i >= 0 {
			l := p.Links[i]
			for _, a := range l.Addrs {
				locator.Addrs = append(locator.Addrs, a.Addr())
			}
			router, routed := routers[l.Index]
			w.Up, w.Mark, w.Router = routed && len(l.Addrs) > 0, mark.Service.On(l.Index), router
			if w.Lack = watch.NoRoute; len(l.Addrs) == 0 {
				w.Lack = watch.NoAddress
			}
		}
		locators, watched = append(locators, locator), append(watched, w)
	}
	g.node.SetUplinks(withIPv6(locators, p.IPv6))
	g.machine.watched.Store(&watched)
	return nil
}

// withIPv6 lists each uplink twice for the CETP node: with its IPv6 addresses, and then with its IPv4
// ones. The node takes only eight entries, so with over four uplinks the last get no entry for IPv6.
func withIPv6(uplinks []cetp.Uplink, p *kernel.Plan6) (all []cetp.Uplink) {
	const mostWays = 8
	if p == nil {
		return uplinks
	}
	for i, u := range uplinks {
		way := cetp.Uplink{Name: u.Name}
		for _, l := range p.Uplinks {
			if l.Name == u.Name && l.Up && l.Global().IsValid() {
				way.Addrs = slices.DeleteFunc(slices.Clone(l.Addrs), netip.Addr.IsLinkLocalUnicast)
			}
		}
		if len(uplinks)+i < mostWays {
			all = append(all, way)
		}
		all = append(all, u)
	}
	return all
}

// outsideResolvers returns the first few upstreams that are reached by an uplink.
func (g *gateway) outsideResolvers() (resolvers []netip.AddrPort) {
	const few = 4
	g.turn(func(e *engine.Engine, _ time.Time) {
		resolvers = slices.DeleteFunc(g.dns.Upstreams(), func(r netip.AddrPort) bool { return !e.Site.IsOutside(r.Addr()) })
	})
	return resolvers[:min(len(resolvers), few)]
}

// watchUplinks reports the uplinks that have failed, whenever they change.
func (g *gateway) watchUplinks(ctx context.Context, report chan<- []string) {
	watcher := watch.New()
	var last []string
	for ctx.Err() == nil {
		uplinks, resolvers := slices.Clone(*g.machine.watched.Load()), g.outsideResolvers()
		for i, u := range uplinks {
			if len(u.Hosts) == 0 {
				uplinks[i].Resolvers = resolvers
			}
		}
		failed := watcher.Round(ctx, time.Now(), uplinks)
		if ctx.Err() != nil {
			return // its checks were cut short
		}
		g.faults.uplinks.Store(&troubles{watcher.Troubles(uplinks), len(uplinks)})
		if !slices.Equal(failed, last) {
			select {
			case report <- failed:
				last = failed
			case <-ctx.Done():
			}
		}
		wait.For(ctx, watch.Interval)
	}
}

func (g *gateway) setFailed(failed []string) error {
	m := &g.machine
	for _, u := range m.cfg.Uplinks {
		switch was, is := slices.Contains(m.failed, u.Interface), slices.Contains(failed, u.Interface); {
		case is && !was:
			g.counters.add("uplink", "failed")
			g.log.Warn("an uplink has failed", "interface", u.Interface)
		case was && !is:
			g.log.Info("an uplink works again", "interface", u.Interface)
		}
	}
	m.failed = failed
	p := g.plan(m.ifaces)
	g.announce(p)
	// Routes first: once the status shows the failure, our own lookups must avoid it.
	err := g.apply(p)
	g.turn(func(e *engine.Engine, now time.Time) { e.SetFailed(now, failed) })
	return err
}

// plan is the plan for the latest config, and for what the watcher has found.
func (g *gateway) plan(ifaces map[string]config.Interface) kernel.Plan {
	m := &g.machine
	p := plan(m.cfg, ifaces)
	if m.cfg.IPv6 {
		p.IPv6 = g.ipv6.plan(m.cfg, p, ifaces)
	}
	for i, l := range p.Links {
		p.Links[i].Failed = l.Kind == nat.Public && slices.Contains(m.failed, l.ConfigName())
	}
	for _, u := range m.cfg.Uplinks {
		for _, a := range m.Remembered()[u.Interface].Addrs {
			if !slices.Contains(ifaces[u.Interface].Addrs, a) {
				p.Away = append(p.Away, a.Addr())
			}
		}
	}
	return p
}
