package ces

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/journal"
	"customeredge/ces/internal/metrics"
	"customeredge/ces/internal/page"
	"customeredge/ces/internal/state"
	"customeredge/internal/admin"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/systemd"
	"customeredge/internal/wait"
)

// An understudy is a router that stands by. It has no engine. It keeps its machine out of the
// site's way, copies what its partner knows, and answers for itself on the control socket and the page.
type understudy struct {
	*pair
	store *state.Store
	stop  context.CancelFunc

	reloading sync.Mutex
}

// standBy returns when the router has the addresses, or is to stop.
func (p *pair) standBy(ctx, life context.Context) (err error) {
	g, u := p.g, &understudy{pair: p}
	if u.store, _, err = state.Open(g.cfg.StateDir); err != nil {
		return err
	}
	defer u.store.Close()
	control, err := admin.Listen(g.cfg.ControlSocket)
	if err != nil {
		return err
	}
	defer control.Close()
	if err := u.clearMachine(); err != nil {
		return err
	}
	if g.cfg.FastPath {
		g.openCache(nil) // now, as it is half of what a start takes
	}
	g.log.Info("standing by", "zone", g.cfg.Zone)

	ctx, u.stop = context.WithCancel(ctx)
	defer u.stop()
	defer context.AfterFunc(life, u.stop)()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() (err error) { p.copy, err = p.link.Follow(ctx, u.store); return err })
	group.Go(func() error { return u.keepState(ctx) })
	group.Go(func() error { return admin.ServeUnderstudy(ctx, control, u) })
	group.Go(func() error { return u.serveWeb(ctx) })
	group.Go(func() error { u.keepWatch(ctx); return nil })
	group.Go(func() error { logChanges(ctx, g.log, u.listFaults); return nil })
	select {
	case <-ctx.Done():
	case <-p.gained:
		p.link.AwaitLastWords(ctx)
	}
	u.stop()
	err = group.Wait()
	if _, err := u.store.Flush(); err != nil {
		g.log.Error("cannot store the partner's last records", "cause", err)
	}
	u.reloading.Lock() // one may be in progress
	defer u.reloading.Unlock()
	g.cfg = p.cfg.Load()
	return err
}

// clearMachine undoes what a run as the active router has left.
func (u *understudy) clearMachine() error {
	if err := u.fence(); err != nil {
		return err
	}
	cfg := u.cfg.Load()
	machine, err := kernel.Open(cfg.StateDir)
	if err != nil && !errors.Is(err, kernel.ErrDamaged) {
		return err
	}
	return errors.Join(takeDown(machine), journal.Remove(journalPath(cfg.ControlSocket)))
}

func (u *understudy) fence() error {
	cfg := u.cfg.Load()
	ifaces, err := interfaces(cfg)
	if err != nil {
		return err
	}
	u.g.faults.noteMachine(cfg, ifaces)
	return fence(cfg, ifaces)
}

func fence(cfg *config.Config, ifaces map[string]config.Interface) error {
	var addrs6 []netip.Addr
	for _, p := range slices.Concat(slices.Collect(maps.Values(cfg.Standby.Virtual))...) {
		if p.Addr().Is6() {
			addrs6 = append(addrs6, p.Addr())
		}
	}
	return kernel.Fence(plan(cfg, ifaces), cfg.IPv6, addrs6)
}

// keepWatch answers the service manager and SIGHUP, and puts back a fence that has been flushed.
func (u *understudy) keepWatch(ctx context.Context) {
	manager, ticks := systemd.FromEnvironment(), time.Tick(retryInterval)
	for news := systemd.Ready; ; news = systemd.Alive {
		if manager.Notify(news) != nil {
			u.g.counters.add("systemd", "notify_failed")
		}
		select {
		case <-ctx.Done():
			return
		case <-u.g.options.Reload:
			_ = u.Reload(ctx) // it has logged why
		case <-ticks:
			u.mendMachine()
		}
	}
}

func (u *understudy) mendMachine() {
	u.reloading.Lock()
	defer u.reloading.Unlock()
	if len(u.g.faults.ofMachine()) > 0 || !kernel.IsFenced() { // an interface may have come since
		u.g.faults.note(kernelFault, u.fence())
	}
}

func (u *understudy) keepState(ctx context.Context) (fatal error) {
	u.store.Run(ctx, func(_ uint64, err error) {
		if u.g.faults.note(stateFault, err); err != nil {
			u.g.counters.add("state", "write_failed")
		}
		if errors.Is(err, state.ErrReplaced) {
			fatal = err
			u.stop()
		}
	})
	return fatal
}

func (u *understudy) serveWeb(ctx context.Context) error {
	g := u.g
	if !g.cfg.Web.Listen.IsValid() {
		return nil
	}
	for g.listenForWeb(); g.monitor.web == nil; g.listenForWeb() {
		if !wait.For(ctx, retryInterval) {
			return nil
		}
	}
	h := page.Handler(u, u, metrics.Handler(u, u, nil, metrics.NewCalls()), func() string { return u.cfg.Load().Web.Token })
	return page.Serve(ctx, g.monitor.web, h, g.log)
}

func (u *understudy) listFaults() []admin.Finding {
	return append(append(u.g.faults.ofMachine(), u.g.faults.of(stateFault, kernelFault, webFault)...), u.findings()...)
}

func (u *understudy) Stop() { u.stop() }

func (u *understudy) Status() (admin.Status, error) {
	s := admin.Status{
		Zone: u.cfg.Load().Zone, Started: u.started, Standby: u.status(), Faults: u.listFaults(),
		Interfaces: []admin.Interface{}, Uplinks: []admin.Uplink{}, Peers: []admin.Peer{}, Counters: make(map[string]uint64),
	}
	u.g.counters.addTo(s.Counters)
	return s, nil
}

func (u *understudy) Records() ([]admin.Record, error) { return recordsOf(u.store) }

// Reload takes the config that the router is to serve with.
func (u *understudy) Reload(context.Context) error {
	u.reloading.Lock()
	defer u.reloading.Unlock()
	g := u.g
	cfg, _, err := check(g.options)
	if err == nil {
		err = checkFixedKeys(g.options.ConfigFile, u.cfg.Load(), cfg)
	}
	if err == nil {
		u.configure(cfg)
		g.configureLog(cfg.Log)
		g.faults.note(kernelFault, u.fence())
		g.log.Info("reloaded", "hosts", len(cfg.Hosts), "peers", len(cfg.Peers))
	}
	return g.reportReload(err)
}

// The page and the metrics find no tables here.

func (u *understudy) Overview() (admin.Overview, error) {
	s, err := u.Status()
	return admin.Overview{Status: s, Tables: []admin.Table{}, Realms: []admin.Realm{}, Uplinks: []admin.Link{}, Peers: []admin.PeerDetail{}}, err
}

func none[T any]() admin.Found[T] { return admin.Found[T]{Rows: []T{}} }

func (*understudy) SearchFlows(string) admin.Found[admin.Flow]       { return none[admin.Flow]() }
func (*understudy) SearchBindings(string) admin.Found[admin.Binding] { return none[admin.Binding]() }
func (*understudy) SearchHosts(string) admin.Found[admin.Host]       { return none[admin.Host]() }
func (*understudy) SearchRefusals(string) admin.Found[admin.Refused] { return none[admin.Refused]() }
func (*understudy) SearchCalls(string) admin.Found[admin.Call]       { return none[admin.Call]() }
func (*understudy) SearchPeers(string) admin.Found[admin.PeerDetail] { return none[admin.PeerDetail]() }
func (*understudy) Talkers() admin.Traffic                           { return admin.Traffic{} }
func (*understudy) Tables() []admin.Table                            { return nil }
func (*understudy) Peers() []admin.PeerDetail                        { return nil }
func (*understudy) CallStates() (map[admin.CallState]int, int)       { return nil, 0 }

func (*understudy) Call(string) (admin.Call, error) {
	return admin.Call{}, errors.New("this router is the standby, and has no calls")
}
