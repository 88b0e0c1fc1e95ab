package ces

import (
	"context"
	"errors"
	"net/netip"
	"reflect"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/state"
	"customeredge/ces/internal/watch"
	"customeredge/cetp"
	"customeredge/dnsproxy"
	"customeredge/internal/linux/fastpath"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/wait"
	"customeredge/nat"
)

const (
	tunnelName = "ces0"

	// surveyInterval is how often we look for what sends no event: a new
	// listening socket, or iptables-legacy. Waiting for it also keeps us out of the
	// way of a script that is replacing a qdisc.
	surveyInterval = 2 * time.Second
	// settleTime lets a burst of events, as from a DHCP client, pass as one.
	settleTime = 50 * time.Millisecond
)

var errTunnelGone = errors.New("the interface " + tunnelName + " has gone")

// machine is what the gateway last knew of the kernel. One goroutine owns it.
type machine struct {
	*kernel.Machine
	cfg       *config.Config // as last loaded
	watcher   *kernel.Watcher
	changed   chan struct{}               // says that a survey is due
	ifaces    map[string]config.Interface // the managed ones
	ports     map[nat.Proto]nat.PortSet
	failed    []string                       // the uplinks that lead nowhere
	watched   atomic.Pointer[[]watch.Uplink] // for the watcher's goroutine
	tunnel    *kernel.Tunnel
	tunnelMTU int    // as last set
	stopDHCP  func() // waits for the watchers of DHCP lease files to end

	attachments attachments
}

// notice has the machine surveyed again. Any goroutine may call it.
func (m *machine) notice() {
	wait.Wake(m.changed)
}

func interfaces(cfg *config.Config) (map[string]config.Interface, error) {
	var withRouted []string
	for _, r := range cfg.Realms {
		if cfg.Coexist {
			withRouted = append(withRouted, r.Interface)
		}
	}
	found, err := kernel.Interfaces(withRouted...)
	if err != nil {
		return nil, err
	}
	if cfg.IPv6 {
		if err := addIPv6(cfg, found); err != nil {
			return nil, err
		}
	}
	var mapped []netip.Prefix
	for _, s := range cfg.Subnets {
		mapped = append(mapped, s.As)
	}
	routes, err := kernel.RoutesWithin(mapped)
	for name, iface := range found {
		iface.Routes = routes[iface.Index]
		found[name] = iface
	}
	ifaces := configInterfaces(found)
	cfg.Standby.Dress(ifaces)
	return ifaces, err
}

func configInterfaces(found map[string]kernel.Interface) map[string]config.Interface {
	ifaces := make(map[string]config.Interface)
	for name, iface := range found {
		ifaces[name] = config.Interface(iface)
	}
	return ifaces
}

// rememberInterfaces stores them, so that the next run can tell what has changed meanwhile.
func (g *gateway) rememberInterfaces() {
	known := make(map[string]kernel.Interface)
	g.turn(func(e *engine.Engine, _ time.Time) {
		for name, iface := range e.Site.Known() {
			known[name] = kernel.Interface(iface)
		}
	})
	g.machine.Remember(known)
}

// managed picks the interfaces that a plan uses.
func managed(p kernel.Plan, all map[string]config.Interface) map[string]config.Interface {
	ifaces := make(map[string]config.Interface)
	for _, l := range p.Links {
		ifaces[l.ConfigName()] = all[l.ConfigName()]
	}
	return ifaces
}

// openMachine sets the kernel up, and takes over the flows of the last run.
func (g *gateway) openMachine(stored state.Snapshot) (err error) {
	m := &g.machine
	m.ports = make(map[nat.Proto]nat.PortSet)
	if m.Machine, err = kernel.Open(g.cfg.StateDir); errors.Is(err, kernel.ErrDamaged) {
		g.log.Warn(`kernel.json is damaged; "ces down" will leave the sysctls as they are now`) // as a power cut may leave it
	} else if err != nil {
		return err
	}
	if m.watcher, err = kernel.Watch(); err != nil {
		return err
	}
	g.onClose(m.watcher.Close)
	if err := g.surveyPorts(); err != nil {
		return err
	}
	if last := configInterfaces(m.Remembered()); len(last) > 0 { // so that its flows survive what has changed since
		g.turn(func(e *engine.Engine, now time.Time) { e.SetInterfaces(now, last, tunnelName) })
	}
	_ = g.mendIPv6(g.cfg) // that is a fault, which does not stop IPv4
	p, err := g.surveyInterfaces()
	if err = errors.Join(err, m.Check(p)); err != nil {
		return err
	}
	flows, err := g.lastRunsFlows(p)
	if err != nil {
		return err
	}
	if err := g.detachStale(); err != nil {
		return err
	}
	g.turn(func(e *engine.Engine, now time.Time) {
		g.pair.resume(e, now, stored, flows, g.outbox.journal)
		g.node.KeepBlocks(e.Peers.Blocks())
	})
	g.pinCache(p)
	first := !kernel.HasRules()
	if err = g.apply(p); err != nil && first {
		return errors.Join(err, takeDown(m.Machine))
	}
	if err == nil {
		g.rememberInterfaces()
	}
	if lack := m.Lacks(); err == nil && lack != nil {
		g.log.Warn("some nftables rules are left out", "cause", lack)
	}
	return err
}

// surveyInterfaces tells the engine and the DNS server of any change.
func (g *gateway) surveyInterfaces() (kernel.Plan, error) {
	all, err := clatKeeper{g}.interfaces(g.machine.cfg)
	if err != nil {
		return kernel.Plan{}, err
	}
	tunnel, ok := all[tunnelName]
	if !ok || !tunnel.Up && kernel.SetUp(tunnel.Index) != nil {
		return kernel.Plan{}, errTunnelGone // it goes when we stop, and the engine must not end its flows then
	}
	tunnel.Up = true
	all[tunnelName] = tunnel
	g.faults.noteMachine(g.machine.cfg, all)
	p := g.plan(all)
	if ifaces := managed(p, all); !reflect.DeepEqual(ifaces, g.machine.ifaces) {
		g.machine.ifaces = ifaces
		g.turn(func(e *engine.Engine, now time.Time) { e.SetInterfaces(now, ifaces, tunnelName) })
		g.announce(p)
		err = g.listNeighbours()
	}
	surveyed := make(map[nat.Link]bool)
	for _, iface := range all {
		surveyed[nat.Link(iface.Index)] = true
	}
	g.turn(func(*engine.Engine, time.Time) { g.packets.surveyed = surveyed })
	return p, err
}

// detachStale removes the programs that an earlier run or config left where we
// want none, as they would go on forwarding with no engine behind them.
func (g *gateway) detachStale() error {
	all, err := kernel.Interfaces()
	managed := make(map[int]bool)
	for _, iface := range g.machine.ifaces {
		managed[iface.Index] = true
	}
	for _, iface := range all {
		if !managed[iface.Index] || g.cache == nil {
			err = errors.Join(err, fastpath.Detach(nat.Link(iface.Index)))
		}
	}
	return errors.Join(err, g.machine.RemoveQdiscs())
}

// announce tells the DNS server what it answers for.
func (g *gateway) announce(p kernel.Plan) {
	z := dnsproxy.Zone{Name: g.cfg.Zone, ProxyPool: g.cfg.ProxyPool}
	for _, peer := range g.machine.cfg.Peers {
		z.Peers = append(z.Peers, peer.Zone)
	}
	for _, l := range p.Links {
		if l.Kind == nat.Public && l.Up && !l.Failed && len(l.Addrs) > 0 && l.Native == "" {
			z.Addrs = append(z.Addrs, l.Addrs[0].Addr())
		}
	}
	if p.IPv6 != nil {
		announceIPv6(&z, g.machine.cfg, p.IPv6)
	}
	for _, addr := range z.Addrs {
		z.Apex = append(z.Apex, cetp.Announcement(g.cfg.Zone, netip.AddrPortFrom(addr, g.cfg.CETPPort)))
	}
	z.Services, _, _ = directory{g}.Services(g.cfg.Zone) // our own are always at hand
	g.dns.SetZone(z)
	g.forgetAnswers()
}

// apply makes the kernel and the listeners follow a plan.
func (g *gateway) apply(p kernel.Plan) error {
	m := &g.machine
	if err := g.packets.openLanes(p.Lanes()); err != nil {
		return err
	}
	if err := m.Apply(p); err != nil {
		return err
	}
	g.attach(p.Links)
	g.faults.note(helperFault, m.Lacks6())
	if err := m.Announce(p); err != nil {
		g.log.Warn("cannot announce an uplink's addresses; its router may be slow to find them", "cause", err)
	}
	g.faults.note(portMapFault, g.listenForPortMaps(p))
	return errors.Join(g.tellUplinks(p), g.dns.Listen(listeners(m.cfg, p)))
}

func (g *gateway) surveyPorts() error {
	for _, proto := range []nat.Proto{nat.TCP, nat.UDP} {
		ports, err := kernel.OwnPorts(proto)
		if err != nil {
			return err
		}
		if *ports != g.machine.ports[proto] {
			g.machine.ports[proto] = *ports
			g.turn(func(e *engine.Engine, now time.Time) { e.ReservePorts(now, proto, ports) })
		}
	}
	return nil
}

// followMachine keeps up with the kernel and the config, and repairs what others undo.
func (g *gateway) followMachine(ctx context.Context) error {
	changed := g.machine.changed
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return g.machine.watcher.Run(ctx, changed) })
	group.Go(func() error { g.reloadOnSignal(ctx); return nil })
	failures := make(chan []string)
	group.Go(func() error { g.watchUplinks(ctx, failures); return nil })

	g.followDHCPFiles(ctx)
	defer func() { g.machine.stopDHCP() }()

	ticker := time.NewTicker(surveyInterval)
	defer ticker.Stop()
	var failed error
	for {
		var err error
		select {
		case <-ctx.Done():
			return group.Wait()
		case r := <-g.reloads:
			r.result <- g.reload(ctx, r.change)
			continue
		case <-changed:
			time.Sleep(settleTime)
			err = g.resurvey()
		case names := <-failures:
			err = g.setFailed(names)
		case <-ticker.C:
			err = g.surveyPorts()
			hasFault := failed != nil || len(g.faults.of(portMapFault, clientFault, ipv6Fault)) > 0
			if g.machine.Stale() || hasFault || g.ipv6.clat.needsSurvey(g.machine.cfg, g.machine.ifaces) {
				err = errors.Join(err, g.resurvey())
			}
			err = errors.Join(err, native{g}.revoke())
			g.reattach()
		}
		g.rememberInterfaces()
		if err != nil && ctx.Err() == nil { // a server that has stopped takes no listeners
			g.counters.add("kernel", "setup_failed")
		}
		g.faults.note(kernelFault, err)
		failed = err
	}
}

// resurvey reads the machine again, and repairs what is not as the config asks.
func (g *gateway) resurvey() error {
	g.mendClients()
	_ = g.mendIPv6(g.machine.cfg) // it has noted the fault
	p, err := g.surveyInterfaces()
	if err != nil {
		return err
	}
	if err = g.apply(p); err == nil {
		g.admitClients()
		g.faults.clearRepaired()
	}
	return errors.Join(err, g.machine.fitTunnel(g.machine.ifaces))
}
