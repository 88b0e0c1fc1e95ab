// Package ces runs a Customer Edge Switch: a Linux router whose hosts reach each
// other, other sites and the Internet by name.
//
// The command in cmd/ces is a thin layer over this package. A program that wants
// other ALGs calls [Run] with its own list.
package ces

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"

	"customeredge/alg"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/doctor"
	"customeredge/ces/internal/journal"
	"customeredge/ces/internal/state"
	"customeredge/internal/admin"
	"customeredge/internal/linux/fastpath"
	"customeredge/internal/linux/kernel"
	"customeredge/nat"
)

// Options say which gateway to run.
type Options struct {
	ConfigFile string
	ALGs       []alg.ALG    // each serves one gateway only
	Log        *slog.Logger // nil for standard error, in the config's level and format
	Verbose    bool         // log at debug level, whatever the config says

	// Reload, which may be nil, has [Run] read the config again at each signal.
	Reload <-chan os.Signal
}

// Check reports the mistakes in the config, each with its file, line and
// remedy, and logs what may be one. It changes nothing.
func Check(o Options) error {
	cfg, ifaces, err := check(o)
	if err == nil {
		log := cmp.Or(o.Log, slog.Default())
		warnOfAbsentUplinks(log, cfg, ifaces)
		for _, text := range doctor.Undone(cfg) {
			log.Warn(text, "remedy", doctor.SetIPv6)
		}
	}
	return err
}

// check is load, and also reads the certificates.
func check(o Options) (*config.Config, map[string]config.Interface, error) {
	cfg, ifaces, err := load(o)
	if err == nil {
		_, err = loadTrust(cfg, state.StoredKey(cfg.StateDir))
	}
	if err == nil && cfg.Standby != nil {
		_, err = whichRouter(cfg.Standby)
	}
	return cfg, ifaces, err
}

func loadConfig(o Options) (*config.Config, error) { return config.Load(o.ConfigFile, o.specs()) }

func (o Options) specs() (specs []alg.Spec) {
	for _, a := range o.ALGs {
		specs = append(specs, a.Spec())
	}
	return specs
}

// load returns a config that fits the machine.
func load(o Options) (*config.Config, map[string]config.Interface, error) {
	cfg, ifaces, err := loadBoth(o)
	if err == nil {
		err = cfg.CheckMachine(ifaces)
	}
	return cfg, ifaces, err
}

// loadBoth returns the config and the interfaces, whether or not they fit.
func loadBoth(o Options) (*config.Config, map[string]config.Interface, error) {
	cfg, err := loadConfig(o)
	if err != nil {
		return nil, nil, err
	}
	ifaces, err := interfaces(cfg)
	if err != nil {
		return nil, nil, err
	}
	return cfg, ifaces, nil
}

// Run runs the gateway until ctx ends or [Down] stops it. It leaves the kernel
// as it is, so that established flows on the fast path go on and new ones are
// dropped. Unlike [Check], it does not mind an interface or an address that has yet to come.
func Run(ctx context.Context, o Options) error {
	cfg, ifaces, err := loadBoth(o)
	if err != nil {
		return err
	}
	if err := cfg.CheckMachine(ifaces, cfg.Lacks(ifaces)...); err != nil {
		return err
	}
	g := &gateway{options: o, cfg: cfg}
	g.openLog()
	defer g.monitor.runLogs()()
	defer g.close()
	if cfg.Standby != nil {
		return runInPair(ctx, g)
	}
	if err := g.open(ifaces); err != nil {
		return err
	}
	if kernel.IsFenced() { // it was a standby until now
		if err := kernel.Unfence(); err != nil {
			return err
		}
	}
	return g.run(ctx)
}

// ControlSocket returns where the gateway with this config answers queries.
func ControlSocket(configFile string) (string, error) {
	paths, err := config.LoadPaths(configFile)
	return paths.ControlSocket, err
}

// Down stops the gateway if it is running, removes its rules, routes, addresses
// and eBPF programs, and restores the sysctls. The state directory stays.
func Down(ctx context.Context, configFile string) error {
	paths, err := config.LoadPaths(configFile)
	if err != nil {
		return err
	}
	if os.Geteuid() != 0 {
		return errors.New("taking a gateway down needs root")
	}
	err = admin.Client(paths.ControlSocket).Stop(ctx)
	if err != nil && !errors.Is(err, admin.ErrNotRunning) {
		return err
	}
	// Holding a queue proves that no gateway runs here, and keeps one from starting.
	q, err := awaitQueue(ctx, err == nil)
	if err != nil {
		return err
	}
	defer q.Close()
	machine, err := kernel.Open(paths.StateDir)
	if err != nil {
		return err
	}
	return errors.Join(takeDown(machine), kernel.RemoveFence(), journal.Remove(journalPath(paths.ControlSocket)))
}

func takeDown(machine *kernel.Machine) error { return errors.Join(removeFastPath(), machine.Down()) }

// removeFastPath takes the eBPF programs off every interface, and lets their flows go.
func removeFastPath() error {
	ifaces, err := kernel.Interfaces()
	for _, iface := range ifaces {
		err = errors.Join(err, fastpath.Detach(nat.Link(iface.Index)))
	}
	return errors.Join(err, fastpath.Unpin())
}
