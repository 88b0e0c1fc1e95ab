package ces

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"customeredge/ces/internal/calls"
	"customeredge/ces/internal/config"
	"customeredge/ces/internal/inspect"
	"customeredge/ces/internal/logging"
	"customeredge/ces/internal/metrics"
	"customeredge/ces/internal/page"
	"customeredge/ces/internal/reason"
	"customeredge/internal/admin"
)

// monitor is the logs, the record of calls, the web page and the metrics.
type monitor struct {
	log      *logging.Log
	mappings *logging.Records[admin.Mapping]
	web      net.Listener // nil if the page is off
	token    atomic.Pointer[string]
	tracers  []*tracer // guarded by the gateway's turns

	calls      *calls.Monitor
	endedCalls *metrics.Calls
	callLog    *logging.Records[admin.Call]
	logCalls   atomic.Bool
}

func (g *gateway) openLog() {
	m := &g.monitor
	if m.log = logging.New(os.Stderr); g.options.Log != nil {
		m.log = logging.Wrap(g.options.Log.Handler())
	}
	g.log, m.mappings, m.callLog = m.log.Logger(), logging.NewMappings(m.log), logging.NewCalls(m.log)
	g.configureLog(g.cfg.Log)
}

func (g *gateway) configureLog(c config.Log) {
	if g.options.Verbose {
		c.Level = slog.LevelDebug
	}
	g.monitor.log.Configure(c.Level, c.JSON)
}

// openMonitor needs the engine, and must come before that makes any mapping.
func (g *gateway) openMonitor() (err error) {
	m := &g.monitor
	g.inspector.LogCrashes(g.logCrash)
	if address := g.cfg.Web.Listen; address.IsValid() {
		network := "tcp"
		if address.Addr().Is4() {
			network = "tcp4" // or 0.0.0.0 would take IPv6 too
		}
		if m.web, err = net.Listen(network, address.String()); err != nil {
			return fmt.Errorf("web.listen: %w", err)
		}
		g.onClose(m.web.Close)
	}
	apply, err := g.prepareMonitor(g.cfg)
	if err == nil {
		apply()
	}
	return err
}

func (g *gateway) logCrash(c inspect.Crash) {
	g.log.Error("an ALG has panicked", "alg", c.ALG, "from", c.From, "to", c.To, "cause", c.Cause, "stack", c.Stack)
}

// prepareMonitor checks that the running gateway can take a config's log section
// and web token. They take effect when apply is called, outside any turn.
func (g *gateway) prepareMonitor(cfg *config.Config) (apply func(), err error) {
	m := &g.monitor
	for key, file := range map[string]string{"mappings": cfg.Log.Mappings.File, "calls": cfg.Log.Calls.File} {
		if file == "" {
			continue
		}
		if err := logging.CheckFile(file); err != nil {
			return nil, fmt.Errorf("log.%s: %w", key, err)
		}
	}
	return func() {
		g.configureLog(cfg.Log)
		m.token.Store(&cfg.Web.Token)
		if m.logCalls.Store(cfg.Log.Calls.On); cfg.Log.Calls.On {
			m.callLog.SetFile(cfg.Log.Calls.File)
		}
		if !cfg.Log.Mappings.On {
			g.look(func(i *inspect.Inspector, _ time.Time) { i.LogMappings(nil) })
			return
		}
		m.mappings.SetFile(cfg.Log.Mappings.File)
		g.look(func(i *inspect.Inspector, _ time.Time) { i.LogMappings(m.mappings.Put) })
	}, nil
}

// runLogs starts the logs' writers. They outlast the gateway's other goroutines,
// so that nothing is left unwritten.
func (m *monitor) runLogs() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var writers sync.WaitGroup
	writers.Go(func() { m.log.Run(ctx) })
	writers.Go(func() { m.mappings.Run(ctx) })
	writers.Go(func() { m.callLog.Run(ctx) })
	return func() { cancel(); writers.Wait() }
}

func (g *gateway) serveWeb(ctx context.Context) error {
	m := &g.monitor
	if m.web == nil {
		return nil
	}
	var reasons []string
	for _, r := range reason.All() {
		reasons = append(reasons, string(r))
	}
	g.log.Info("serving the page and metrics", "url", "http://"+g.cfg.Web.Listen.String()+"/")
	h := page.Handler(api{g}, metrics.Handler(api{g}, reasons, m.endedCalls), func() string { return *m.token.Load() })
	return page.Serve(ctx, m.web, h, g.log)
}

func (m *monitor) addTo(counters map[string]uint64) {
	for name, n := range map[string]uint64{"log.left_out": m.log.LeftOut(), "log.mappings_lost": m.mappings.Lost(), "log.calls_lost": m.callLog.Lost()} {
		if n > 0 {
			counters[name] = n
		}
	}
}
