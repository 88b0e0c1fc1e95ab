package ces

import (
	"context"
	"math"
	"time"

	"customeredge/ces/internal/calls"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/metrics"
	"customeredge/ces/internal/page"
	"customeredge/cetp"
	"customeredge/internal/admin"
)

// openCalls needs the cache, and must come before the engine.
func (g *gateway) openCalls() error {
	m := &g.monitor
	m.endedCalls = metrics.NewCalls()
	o := calls.Options{
		Report: g.reportStreams,
		Count:  func(event string, n uint64) { g.counters.addMany("calls", event, n) },
		Ended: func(c admin.Call) {
			if m.endedCalls.Add(c); m.logCalls.Load() {
				m.callLog.Put(c)
			}
		},
	}
	if g.cache != nil {
		summaries, err := g.cache.Summaries()
		if err != nil {
			return err
		}
		g.onClose(summaries.Close)
		o.Drain = summaries.Drain
	}
	m.calls = calls.New(o)
	return nil
}

func (g *gateway) reportStreams(reports []cetp.StreamReport) map[string]time.Duration {
	g.turn(func(e *engine.Engine, _ time.Time) { e.Peers.Report(reports) })
	rtts := make(map[string]time.Duration)
	for _, p := range g.node.Peers() {
		rtts[p.Zone] = p.RTT
	}
	return rtts
}

// meterCalls logs its errors, as no fault in measuring should stop the gateway.
func (g *gateway) meterCalls(ctx context.Context) {
	ticker := time.NewTicker(calls.PollInterval)
	defer ticker.Stop()
	for done := false; !done; {
		step := g.monitor.calls.Poll
		select {
		case <-ticker.C:
		case <-ctx.Done():
			step, done = g.monitor.calls.Stop, true
		}
		if err := step(time.Now()); err != nil {
			g.log.Error("cannot meter calls", "cause", err)
		}
	}
}

func (a api) Calls() []admin.Call { return a.g.monitor.calls.Search("", math.MaxInt).Rows }

func (a api) Call(name string) (admin.Call, error) { return a.g.monitor.calls.Call(name) }

func (a api) CallStates() (map[admin.CallState]int, int) { return a.g.monitor.calls.States() }

func (a api) SearchCalls(text string) admin.Found[admin.Call] {
	return a.g.monitor.calls.Search(text, page.MaxRows)
}
