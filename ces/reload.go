package ces

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/cetp"
	"customeredge/internal/admin"
)

// A reloadRequest is for all of the config, or for a change to one drop-in.
type reloadRequest struct {
	change *admin.DropIn
	result chan<- error
}

func (a api) Reload(ctx context.Context) error { return a.g.requestReload(ctx, nil) }

func (g *gateway) requestReload(ctx context.Context, change *admin.DropIn) error {
	result := make(chan error, 1)
	select {
	case g.reloads <- reloadRequest{change, result}:
		err := <-result
		g.settle()
		return g.reportReload(err)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (g *gateway) reloadOnSignal(ctx context.Context) {
	for {
		select {
		case <-g.options.Reload:
			_ = g.requestReload(ctx, nil) // it has logged why
		case <-ctx.Done():
			return
		}
	}
}

// reload runs on the goroutine that owns the machine.
func (g *gateway) reload(ctx context.Context, change *admin.DropIn) error {
	err := g.tryReload(ctx, change)
	switch {
	case err != nil && change != nil:
		g.barRemoved(*change)
	case err == nil && change == nil:
		g.clients.Unbar()
	}
	g.admitClients()
	return err
}

// reportReload counts and logs how a reload ended, and words its error for the operator.
func (g *gateway) reportReload(err error) error {
	if err != nil {
		g.counters.add("config", "reload_failed")
		g.log.Error("the config was not reloaded; nothing has changed", "cause", err)
		return fmt.Errorf("%w\nnothing has changed", err)
	}
	g.counters.add("config", "reloaded")
	return nil
}

// tryReload does all that can fail before it touches the engine.
func (g *gateway) tryReload(ctx context.Context, change *admin.DropIn) error {
	cfg, all, err := g.nextConfig(change)
	if err != nil {
		return err
	}
	// A fault that the gateway has already is no reason to refuse.
	if err := cfg.CheckMachine(all, g.machine.cfg.Lacks(all)...); err != nil {
		return err
	}
	if err := checkFixedKeys(g.options.ConfigFile, g.cfg, cfg); err != nil {
		return err
	}
	trust, err := g.loadTrust(cfg)
	if err != nil {
		return err
	}
	m := &g.machine
	if err := checkNewLogs(m.cfg.Log, cfg.Log); err != nil {
		return err
	}
	if err := m.Check(plan(cfg, all)); err != nil {
		return err
	}

	old, portsWereTaken := m.cfg, g.faults.cause(portMapFault) != nil
	m.cfg = cfg
	err = g.makeWayForClients(old, cfg, all)
	if err == nil && cfg.IPv6 && !old.IPv6 {
		if err = g.mendIPv6(cfg); err == nil {
			all, err = clatKeeper{g}.interfaces(cfg)
		}
	}
	p := g.plan(all)
	if err == nil {
		err = g.apply(p)
	}
	if err == nil && !portsWereTaken {
		err = g.faults.cause(portMapFault)
	}
	if err == nil {
		err = g.dns.Reconfigure(dnsSettings(cfg))
	}
	if err == nil {
		// In one turn, so that the engine knows a new peer before that one's first event.
		g.turn(func(e *engine.Engine, now time.Time) {
			if err = g.node.SetTrust(trust); err == nil {
				m.ifaces = managed(p, all)
				e.Reload(now, cfg, m.ifaces, tunnelName)
			}
		})
	}
	if err != nil {
		m.cfg = old
		return errors.Join(err, g.dns.Reconfigure(dnsSettings(old)), g.resurvey(), g.detachStale())
	}

	g.configureMonitor(cfg)
	g.pair.configure(cfg)
	g.faults.noteMachine(cfg, all)
	g.announce(p)
	g.followDHCPFiles(ctx)
	clear(m.ports) // so that the engine hears them again, beside its new forwards
	err = errors.Join(g.surveyPorts(), g.detachStale(), g.mendIPv6(cfg))
	clatKeeper{g}.mend(cfg, all) // the kernel announces any change, and a survey follows
	if err = errors.Join(err, g.listNeighbours(), (native{g}).revoke()); err != nil {
		g.log.Warn("the config was reloaded, but the machine is not yet in step with it", "cause", err)
	}
	g.faults.clearRepaired()
	g.log.Info("reloaded", "hosts", len(cfg.Hosts), "peers", len(cfg.Peers), "key", cetp.FormatKey(publicOf(trust.Key)))
	return nil
}

// checkFixedKeys refuses a change to the keys that are read only at the start.
func checkFixedKeys(file string, was, now *config.Config) error {
	var keys []string
	for _, k := range []struct {
		name string
		same bool
	}{
		{"zone", was.Zone == now.Zone},
		{"state_dir", was.StateDir == now.StateDir},
		{"control_socket", was.ControlSocket == now.ControlSocket},
		{"proxy_pool", was.ProxyPool == now.ProxyPool},
		{"cetp.port", was.CETPPort == now.CETPPort},
		{"fast_path", was.FastPath == now.FastPath},
		{"limits.flows", was.Limits.Flows == now.Limits.Flows},
		{"web.listen", was.Web.Listen == now.Web.Listen},
		{"standby or virtual", was.Standby.Equal(now.Standby)},
	} {
		if !k.same {
			keys = append(keys, k.name)
		}
	}
	if keys != nil {
		return fmt.Errorf("%s: a new %s needs a restart", file, strings.Join(keys, " or "))
	}
	return nil
}
