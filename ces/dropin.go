package ces

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dropin"
	"customeredge/ces/internal/engine"
	"customeredge/internal/admin"
	"customeredge/internal/inet"
)

// editor returns the one that commands use. It needs only the paths, so the rest of the config may have mistakes.
func (o Options) editor() (dropin.Editor, config.Paths, error) {
	paths, err := config.LoadPaths(o.ConfigFile)
	return dropin.Editor{ConfigFile: o.ConfigFile, ALGs: o.specs(), Gateway: uninterrupted(paths.ControlSocket)}, paths, err
}

// uninterrupted is a client that waits for the gateway's answer even after Ctrl-C. Without that
// answer, the editor would not know whether to put a file back.
type uninterrupted admin.Client

func (c uninterrupted) ChangeDropIn(ctx context.Context, d admin.DropIn) error {
	return admin.Client(c).ChangeDropIn(context.WithoutCancel(ctx), d)
}

func (g *gateway) editor() dropin.Editor {
	return dropin.Editor{ConfigFile: g.options.ConfigFile, ALGs: g.options.specs(), Gateway: api{g}}
}

// config returns the config that is in force. Any goroutine may call it.
func (g *gateway) config() (cfg *config.Config) {
	g.turn(func(e *engine.Engine, _ time.Time) { cfg = e.Site.Config })
	return cfg
}

func (a api) ChangeDropIn(ctx context.Context, d admin.DropIn) error {
	if !config.IsDropInName(d.Name) {
		return fmt.Errorf("%q cannot be the name of a drop-in", d.Name)
	}
	if !d.Trial {
		return a.g.requestReload(ctx, &d)
	}
	if _, err := config.With(a.g.config(), d.Name, d.Text); err != nil {
		return fmt.Errorf("%w\nthat is in the config as last loaded; if you have changed it since, run \"ces reload\" first", err)
	}
	if !d.Writable {
		return nil
	}
	if err := a.g.editor().CanWrite(d); err != nil {
		return fmt.Errorf("%w\nlet the gateway write %s, as with ReadWritePaths= in its unit, and restart it", err, config.DropInDir(a.g.options.ConfigFile))
	}
	return nil
}

// nextConfig returns the config on disk or, given a change, the running one with only that.
func (g *gateway) nextConfig(change *admin.DropIn) (*config.Config, map[string]config.Interface, error) {
	if change == nil {
		return loadBoth(g.options)
	}
	cfg, err := config.With(g.machine.cfg, change.Name, change.Text)
	if err != nil {
		return nil, nil, err
	}
	all, err := interfaces(cfg)
	return cfg, all, err
}

// endpoints returns where others reach a port of this site: at the given places, or else at its
// uplinks' public addresses or, failing those, their private ones.
func endpoints(cfg *config.Config, given []string, port uint16) (places []string, arePrivate bool, err error) {
	if len(given) == 0 {
		ifaces, err := interfaces(cfg)
		if err != nil {
			return nil, false, err
		}
		var addrs []netip.Addr
		for _, u := range cfg.Uplinks {
			if iface := ifaces[u.Interface]; len(iface.Addrs) > 0 && iface.Native == 0 {
				addrs = append(addrs, iface.Addrs[0].Addr())
			}
		}
		addrs = append(addrs, uplinks6(cfg, ifaces)...)
		public := slices.DeleteFunc(slices.Clone(addrs), inet.IsPrivate)
		if arePrivate = len(public) == 0; !arePrivate {
			addrs = public
		}
		for _, a := range addrs {
			given = append(given, a.String())
		}
	}
	for _, s := range given {
		place, err := dropin.Endpoint(s, port)
		if err != nil {
			return nil, false, err
		}
		places = append(places, place)
	}
	return places, arePrivate, nil
}
