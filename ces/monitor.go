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
	"customeredge/internal/wait"
)

// monitor is the logs, the record of calls, the web page and the metrics.
type monitor struct {
	log      *logging.Log
	mappings *logging.Records[admin.Mapping]
	web      net.Listener // nil if the page is off, or has yet to get its port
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
func (g *gateway) openMonitor() {
	g.inspector.LogCrashes(g.logCrash)
	g.configureMonitor(g.cfg)
	if g.cfg.Web.Listen.IsValid() {
		g.listenForWeb()
	}
	if web := g.monitor.web; web != nil {
		g.onClose(web.Close)
	}
}

func (g *gateway) listenForWeb() {
	address, network := g.cfg.Web.Listen, "tcp"
	if address.Addr().Is4() {
		network = "tcp4" // or 0.0.0.0 would take IPv6 too
	}
	var err error
	g.monitor.web, err = net.Listen(network, address.String())
	g.faults.note(webFault, err)
}

func (g *gateway) logCrash(c inspect.Crash) {
	g.log.Error("an ALG has panicked", "alg", c.ALG, "from", c.From, "to", c.To, "cause", c.Cause, "stack", c.Stack)
}

// checkNewLogs refuses a reload that would send records where they cannot be written.
func checkNewLogs(was, now config.Log) error {
	for key, file := range map[string]string{"mappings": now.Mappings.File, "calls": now.Calls.File} {
		if file == "" || file == was.Mappings.File || file == was.Calls.File {
			continue
		}
		if err := logging.CheckFile(file); err != nil {
			return fmt.Errorf("log.%s: %w", key, err)
		}
	}
	return nil
}

// configureMonitor applies a config's log section and web token. Call it outside any turn.
func (g *gateway) configureMonitor(cfg *config.Config) {
	m := &g.monitor
	g.configureLog(cfg.Log)
	m.token.Store(&cfg.Web.Token)
	m.calls.SendHEP(cfg.Log.HEP)
	// A log that is switched off keeps its file for the last records, if that works.
	if m.logCalls.Store(cfg.Log.Calls.On); cfg.Log.Calls.On || m.callLog.Err() != nil {
		m.callLog.SetFile(cfg.Log.Calls.File)
	}
	if cfg.Log.Mappings.On || m.mappings.Err() != nil {
		m.mappings.SetFile(cfg.Log.Mappings.File)
	}
	put := m.mappings.Put
	if !cfg.Log.Mappings.On {
		put = nil
	}
	g.look(func(i *inspect.Inspector, _ time.Time) { i.LogMappings(put) })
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
	if !g.cfg.Web.Listen.IsValid() {
		return nil
	}
	for m.web == nil {
		if !wait.For(ctx, retryInterval) {
			return nil
		}
		g.listenForWeb()
	}
	var reasons []string
	for _, r := range reason.All() {
		reasons = append(reasons, string(r))
	}
	g.log.Info("serving the page and metrics", "url", "http://"+g.cfg.Web.Listen.String()+"/")
	h := page.Handler(api{g}, api{g}, metrics.Handler(api{g}, api{g}, reasons, m.endedCalls), func() string { return *m.token.Load() })
	return page.Serve(ctx, m.web, h, g.log)
}

func (m *monitor) addTo(counters map[string]uint64) {
	for name, n := range map[string]uint64{"log.left_out": m.log.LeftOut(), "log.mappings_lost": m.mappings.Lost(), "log.calls_lost": m.callLog.Lost()} {
		if n > 0 {
			counters[name] = n
		}
	}
}
