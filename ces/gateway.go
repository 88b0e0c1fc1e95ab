package ces

import (
	"context"
	crand "crypto/rand"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/inspect"
	"customeredge/ces/internal/portmap"
	"customeredge/ces/internal/remote"
	"customeredge/ces/internal/state"
	"customeredge/ces/internal/wire"
	"customeredge/cetp"
	"customeredge/dnsproxy"
	"customeredge/internal/admin"
	"customeredge/internal/linux/fastpath"
	"customeredge/internal/linux/mark"
	"customeredge/internal/linux/systemd"
)

// A gateway connects an engine to the world. Each source of input has a
// goroutine, and they take turns at the engine (turn.go):
//
//	NFQUEUE        ─┐           ┌─▶ verdicts, injected packets  (outbox.go, packets.go)
//	DNS queries    ─┤           ├─▶ the eBPF cache
//	CETP events    ─┼─▶ engine ─┼─▶ CETP messages
//	disk, clock    ─┤           └─▶ the state store
//	interfaces     ─┘  (machine.go)
type gateway struct {
	options  Options
	cfg      *config.Config // as at the start; machine.cfg is the latest
	log      *slog.Logger
	started  time.Time
	counters counters
	faults   faults
	stop     context.CancelFunc
	closers  []func() error

	store      *state.Store
	remounted  func() bool // reports whether the state directory was mounted anew outside the unit's own view
	control    net.Listener
	dns        *dnsproxy.Server
	portMapper *portmap.Server
	node       *cetp.Node
	clients    *remote.Server
	cache      *fastpath.Cache // nil without the fast path
	machine    machine
	ipv6       ipv6
	monitor    monitor
	pair       *pair // nil for a single router

	reloads chan reloadRequest

	turns
	packets packets
	tags    uint32 // the tag cursor that is stored; guarded by the turns
}

func (g *gateway) onClose(f func() error) { g.closers = append(g.closers, f) }

func (g *gateway) close() {
	for _, f := range slices.Backward(g.closers) {
		_ = f() // most were closed when the gateway stopped
	}
}

// open takes all that the gateway needs, and only then changes the machine, so
// that a gateway that cannot start leaves no trace.
func (g *gateway) open(ifaces map[string]config.Interface) error {
	g.machine.cfg = g.cfg
	g.machine.changed, g.reloads = make(chan struct{}, 1), make(chan reloadRequest)
	stored, secret, err := g.openState()
	if err != nil {
		return err
	}

	g.packets.counters, g.outbox.kernel = &g.counters, &g.packets
	g.busy = make(chan struct{}, 1)
	g.onClose(g.packets.close)
	if err := g.packets.open(plan(g.cfg, ifaces).Lanes()); err != nil {
		return err
	}
	if g.control, err = admin.Listen(g.cfg.ControlSocket); err != nil {
		return err
	}
	g.onClose(g.control.Close)
	if err := g.openJournal(); err != nil {
		return err
	}
	if err := g.openDNS(ifaces); err != nil {
		return err
	}
	g.openPortMapper()
	if err := g.openNode(ifaces); err != nil {
		return err
	}
	g.resumeAddresses(stored.Addresses)
	if g.openCache(ifaces); g.cache == nil {
		g.openScreen()
	}
	if err := g.openCalls(); err != nil {
		return err
	}

	options := engine.Options{Config: g.cfg, ALGs: g.options.ALGs, Stored: stored, Output: output{&g.outbox, g}, Calls: g.monitor.calls, Journal: g.outbox.journal, Rand: newRand(), Secret: secret, IPv6: &g.ipv6}
	if g.cache != nil {
		options.Cache = &g.outbox
	}
	if err := g.pair.equip(&options); err != nil {
		return err
	}
	g.engine = engine.New(time.Now(), options)
	g.inspector = inspect.New(g.engine)
	g.openMonitor()
	g.tags = stored.TagCursor
	g.reserveTags(g.engine)
	serial, err := g.store.Flush()
	g.noteStored(serial, err) // a full disk must not keep the site off the Internet
	g.openIPv6(secret)
	if err := g.openClients(secret); err != nil {
		return err
	}
	if err := g.openMachine(stored); err != nil {
		return err
	}
	g.admitClients()
	g.clients.Recall(g.cfg.StateDir)
	return nil
}

func newRand() *rand.Rand {
	var seed [32]byte
	_, _ = crand.Read(seed[:]) // it cannot fail
	return rand.New(rand.NewChaCha8(seed))
}

// dnsSettings returns the part of the DNS server's config that a reload can change.
func dnsSettings(cfg *config.Config) dnsproxy.Config {
	c := dnsproxy.Config{Upstreams: cfg.Upstreams, TrustedResolvers: cfg.TrustedResolvers}
	for _, k := range cfg.UpdateKeys {
		c.UpdateKeys = append(c.UpdateKeys, dnsproxy.UpdateKey(k))
	}
	for _, z := range cfg.DNSZones {
		zone := dnsproxy.ForwardZone{Name: z.Name}
		for _, u := range z.Upstreams {
			zone.Upstreams = append(zone.Upstreams, dnsproxy.Upstream(u))
		}
		c.ForwardZones = append(c.ForwardZones, zone)
	}
	return c
}

func (g *gateway) openDNS(ifaces map[string]config.Interface) (err error) {
	c := dnsSettings(g.cfg)
	c.Directory, c.Mark, c.Count, c.Log = directory{g}, mark.Service.On(0), g.counters.group("dns"), g.log
	c.Repeat, g.settled = g.repeatAnswer, g.forgetAnswers
	c.IsForwarder = func(client dnsproxy.Client) (is bool) {
		g.turn(func(e *engine.Engine, _ time.Time) { is = e.IsForwarder(client) })
		return is
	}
	c.Neighbour = func(client dnsproxy.Client, a netip.Addr) (name string, ok bool) {
		g.turn(func(e *engine.Engine, _ time.Time) { name, ok = e.NeighbourAt(client, a) })
		return name, ok
	}
	g.dns, err = dnsproxy.New(c)
	if err != nil {
		return err
	}
	g.onClose(func() error { return g.dns.Listen(nil) })
	return g.dns.Listen(listeners(g.cfg, plan(g.cfg, ifaces)))
}

func (g *gateway) openCache(ifaces map[string]config.Interface) {
	if g.cache != nil {
		return // a standby has loaded it
	}
	if !g.cfg.FastPath {
		g.log.Info("the fast path is off; every packet goes through NFQUEUE")
		return
	}
	cache, err := fastpath.Load(g.cfg.Limits.Flows, indexesOf(plan(g.cfg, ifaces).Links))
	if err != nil {
		g.log.Warn("no fast path; every packet goes through NFQUEUE", "cause", err)
		return
	}
	g.cache, g.packets.cache = cache, cache
	g.onClose(cache.Close)
}

func (g *gateway) run(ctx context.Context) error {
	ctx, g.stop = context.WithCancel(ctx)
	defer g.stop()
	g.started = time.Now()

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { defer g.pair.sayLastWords(); return g.readQueues(ctx) })
	group.Go(func() error { return g.dns.Run(ctx) })
	group.Go(func() error { return g.portMapper.Run(ctx) })
	group.Go(func() error { return g.node.Run(ctx) })
	group.Go(func() error { return g.followMachine(ctx) })
	group.Go(func() error { return g.tick(ctx) })
	group.Go(func() error { g.keepHouse(ctx); return nil })
	group.Go(func() error { return g.keepState(ctx) })
	group.Go(func() error { return admin.Serve(ctx, g.control, api{g}, api{g}) })
	group.Go(func() error { g.reportTo(ctx, systemd.FromEnvironment()); return nil })
	group.Go(func() error { return g.serveWeb(ctx) })
	group.Go(func() error { g.logFaults(ctx); return nil })
	group.Go(func() error { g.meterCalls(ctx); return nil })
	g.log.Info("running", "zone", g.cfg.Zone, "fast_path", g.cache != nil)

	err := group.Wait()
	g.windUp()
	if !errors.Is(err, context.Canceled) && err != nil {
		return err
	}
	g.log.Info("stopped")
	return nil
}

// windUp leaves the next run all that this one knows. Call it once nothing else has the engine.
func (g *gateway) windUp() {
	g.turn(func(e *engine.Engine, now time.Time) { e.Tick(now) }) // which journals the newest connections
	g.settle()                                                    // or the cache would go on forwarding what a last change forbade
	g.storeLastChanges()
}

func (g *gateway) tick(ctx context.Context) error {
	ticker := time.NewTicker(engine.TickInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
			const flowsInTurn = 128 // so that packets wait less than a millisecond
			g.inSteps(func(e *engine.Engine, now time.Time) bool { return e.ExpireFlows(now, flowsInTurn) })
			g.turn(func(e *engine.Engine, now time.Time) {
				e.Tick(now)
				g.reserveTags(e)
			})
			g.outbox.journal.Flush() // a connection may have ended without a packet
		}
	}
}

// reserveTags keeps the stored cursor well ahead of the tags in use, so that the
// next run starts past them, and no session has to wait for the disk.
func (g *gateway) reserveTags(e *engine.Engine) {
	const lead = 16384
	if cursor := e.Peers.TagCursor(); int32(g.tags-cursor) < lead/2 {
		g.tags = cursor + lead
		g.store.Put(state.TagCursor(g.tags))
	}
}

// output is the engine's view of the gateway.
type output struct {
	wire.Kernel
	g *gateway
}

func (o output) Send(peer string, m cetp.Message) { o.g.node.Send(peer, m) }
func (o output) Dial(peer string)                 { o.g.node.Dial(peer) }
func (o output) Store(c state.Change) uint64      { return o.g.store.Put(c) }
