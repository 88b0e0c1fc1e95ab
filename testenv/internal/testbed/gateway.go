package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"customeredge/internal/admin"
)

// ConfigFile is the name of a gateway's configuration in its host's folder.
const ConfigFile = "ces.yaml"

// A Gateway is a host that runs ces. Start and stop it from one goroutine.
type Gateway struct {
	*Host
	Config *Config  // a change takes effect at the next Start or Reload
	Binary string   // to run in place of the bed's, if set
	Daemon *Process // the latest "ces run", or nil

	keyMu sync.Mutex
	key   string
}

func newGateway(h *Host) *Gateway {
	c := h.Gateway
	c.StateDir, c.ControlSocket = h.Path("state"), h.Path("ces.sock")
	return &Gateway{Host: h, Config: c}
}

// Key returns what "ces key" prints for this gateway.
func (g *Gateway) Key(ctx context.Context) (string, error) {
	g.keyMu.Lock()
	defer g.keyMu.Unlock()
	if g.key != "" {
		return g.key, nil
	}
	// The full configuration needs the peers' keys, and theirs need ours.
	if err := g.WriteFile("key.yaml", fmt.Appendf(nil, "state_dir: %q\n", g.Config.StateDir)); err != nil {
		return "", err
	}
	out, err := g.run(ctx, g.binary(), "key", "-c", g.Path("key.yaml"))
	if err != nil {
		return "", err
	}
	g.key = strings.TrimSpace(out)
	return g.key, nil
}

// WriteConfig fills in the peers' keys and writes Config to ConfigFile.
func (g *Gateway) WriteConfig(ctx context.Context) error {
	for _, p := range g.Config.Peers {
		if len(p.Keys) > 0 || p.CA != "" {
			continue
		}
		site := g.bed.topo.site(p.Zone)
		if site == nil {
			return fmt.Errorf("%s: peer %s has no key and is not in the bed", g.Name, p.Zone)
		}
		key, err := g.bed.Gateway(site.Name).Key(ctx)
		if err != nil {
			return err
		}
		p.Keys = []string{key}
	}
	text, err := g.Config.YAML()
	if err != nil {
		return err
	}
	return g.WriteFile(ConfigFile, text)
}

// Start writes the configuration, starts "ces run", and waits until
// "ces status" succeeds.
func (g *Gateway) Start(ctx context.Context) error {
	if err := g.WriteConfig(ctx); err != nil {
		return err
	}
	p, err := g.Host.Start(g.binary(), "run", "-c", g.Path(ConfigFile))
	if err != nil {
		return err
	}
	g.Daemon = p
	return p.Until(ctx, func() error {
		_, err := g.Status(ctx)
		return err
	})
}

// Stop sends the daemon SIGTERM, and returns nil if it exits cleanly.
func (g *Gateway) Stop(ctx context.Context) error {
	if g.Daemon == nil {
		return errors.New(g.Name + " was never started")
	}
	return g.Daemon.Stop(ctx)
}

// Kill sends the daemon SIGKILL, and waits for its end.
func (g *Gateway) Kill() {
	if g.Daemon != nil {
		g.Daemon.Kill()
	}
}

// Restart is Stop, then Start.
func (g *Gateway) Restart(ctx context.Context) error {
	if err := g.Stop(ctx); err != nil {
		return err
	}
	return g.Start(ctx)
}

// Reload writes the configuration, and runs "ces reload".
func (g *Gateway) Reload(ctx context.Context) error {
	if err := g.WriteConfig(ctx); err != nil {
		return err
	}
	_, err := g.CES(ctx, "reload")
	return err
}

// CES runs a ces command with the gateway's configuration, like [Host.Run]. A
// "-c" among args wins.
func (g *Gateway) CES(ctx context.Context, command string, args ...string) (string, error) {
	return g.Run(ctx, g.binary(), append([]string{command, "-c", g.Path(ConfigFile)}, args...)...)
}

// DiscardCES runs a ces command whose output is of no interest, and may be huge.
func (g *Gateway) DiscardCES(ctx context.Context, command string) error {
	_, err := g.Run(ctx, "sh", "-c", `"$@" >/dev/null`, "sh", g.binary(), command, "-c", g.Path(ConfigFile))
	return err
}

// Status returns the document of "ces status --json".
func (g *Gateway) Status(ctx context.Context) (admin.Status, error) {
	return g.control().Status(ctx)
}

// Hosts returns the document of "ces hosts --json".
func (g *Gateway) Hosts(ctx context.Context) ([]admin.Host, error) {
	return g.control().Hosts(ctx)
}

// Bindings returns the document of "ces bindings --json".
func (g *Gateway) Bindings(ctx context.Context) ([]admin.Binding, error) {
	return g.control().Bindings(ctx)
}

// Flows returns the document of "ces flows --json".
func (g *Gateway) Flows(ctx context.Context) ([]admin.Flow, error) {
	return g.control().Flows(ctx)
}

// Peers returns the document of "ces peers --json".
func (g *Gateway) Peers(ctx context.Context) ([]admin.PeerDetail, error) {
	return g.control().Peers(ctx)
}

// Calls returns the document of "ces calls --json".
func (g *Gateway) Calls(ctx context.Context) ([]admin.Call, error) {
	return g.control().Calls(ctx)
}

// control asks the daemon as the commands do. Tests poll, and starting a process
// each time would be most of their cost.
func (g *Gateway) control() admin.Client { return admin.Client(g.Config.ControlSocket) }

func (g *Gateway) binary() string { return cmp.Or(g.Binary, g.bed.ces) }
