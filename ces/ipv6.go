package ces

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/translator"
	"customeredge/internal/admin"
	"customeredge/internal/inet"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/neighbour"
	"customeredge/internal/packet"
	"customeredge/internal/siit"
	"customeredge/nat"
)

// This file runs what the gateway needs for IPv6, for as long as the config has that key:
//
//	neighbours   tell the engine which host has an address
//	the edge     translates for hosts that call a proxy address or the NAT64
//	native.go    has the engine judge what the kernel carries
//	clat.go      translates for an uplink that has no IPv4

var (
	ipv6Fault = subject{"ipv6", admin.Fault, "IPv6 hosts reach no name and no NAT64",
		"Remove any other interface with the name " + config.EdgeInterface + `, and see what else "ces doctor" finds.`}
	crossingFault = subject{"ipv6", admin.Warning, "the daemon translates every packet between IPv6 and IPv4",
		`See what else "ces doctor" finds.`}
	helperFault = subject{"ipv6", admin.Warning, "FTP and TFTP may fail", "Load those kernel modules, and restart."}
)

// ipv6 is the [engine.IPv6]. The machine's goroutine opens and closes it.
type ipv6 struct {
	proxyPrefix netip.Prefix
	running     atomic.Pointer[ipv6Run] // nil while it is off
	isStale     atomic.Bool             // the native connections need a review
	revoked     []kernel.Connection
	reviewed    time.Time
	waiting     waitlist
	clat        clat
}

// An ipv6Run is the parts that have goroutines.
type ipv6Run struct {
	neighbours *neighbour.Watcher
	edge       *translator.Device
	stop       context.CancelFunc
	tasks      sync.WaitGroup
	hasFailed  atomic.Bool
}

func (v *ipv6) Solicit(l nat.Link, a netip.Addr) {
	if r := v.running.Load(); r != nil {
		r.neighbours.Solicit(int(l), a)
	}
}

func (v *ipv6) Canvass(l nat.Link, own netip.Addr) {
	if r := v.running.Load(); r != nil {
		r.neighbours.Canvass(int(l), own)
	}
}

func (v *ipv6) Reconsider() {
	v.isStale.Store(true)
	if r := v.running.Load(); r != nil {
		r.edge.Reconsider()
	}
}

func (g *gateway) openIPv6(secret [32]byte) {
	g.ipv6.proxyPrefix, g.ipv6.waiting.added = site.ProxyPrefixOf(secret), make(chan struct{}, 1)
	g.ipv6.clat.open(secret)
	g.onClose(func() error {
		if g.stopIPv6(); g.started.IsZero() && !kernel.HasRules() {
			return kernel.RemoveTranslators() // a gateway that cannot start leaves no trace
		}
		return nil
	})
}

// mendIPv6 starts, repairs or stops the edge. That is an interface, so this must run before those are read.
func (g *gateway) mendIPv6(cfg *config.Config) error {
	r := g.ipv6.running.Load()
	if r != nil && (!cfg.IPv6 || r.hasFailed.Load() || r.edge.HasFailed()) {
		g.stopIPv6()
		r = nil
	}
	err := g.machine.watcher.FollowIPv6(cfg.IPv6)
	if cfg.IPv6 && r == nil {
		r, err = g.startIPv6()
	}
	var slow error
	if r != nil {
		err = errors.Join(err, r.edge.Configure(config.Shadows, packet.MaxLen, "translates for IPv6 hosts"))
		slow = r.edge.CacheError()
	}
	g.faults.noteRepair(ipv6Fault, err)
	g.faults.noteRepair(crossingFault, slow)
	return err
}

func (g *gateway) startIPv6() (*ipv6Run, error) {
	neighbours, err := neighbour.Watch()
	if err != nil {
		return nil, err
	}
	edge, err := translator.Open(translator.Config{
		Name: config.EdgeInterface, ForHosts: true, FastPath: g.cfg.FastPath, Mapper: edgeMapper{g}, Rand: newRand(), Drop: g.counters.drop,
	})
	if err != nil {
		return nil, errors.Join(err, neighbours.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	r := &ipv6Run{neighbours: neighbours, edge: edge, stop: stop}
	r.tasks.Go(func() {
		_ = neighbours.Run(ctx, g.hearNeighbours) // the next start reports what is wrong
		r.hasFailed.Store(true)
	})
	r.tasks.Go(func() { native{g}.retryWaiting(ctx) })
	r.tasks.Go(func() { clatKeeper{g}.discover(ctx) })
	g.ipv6.running.Store(r)
	g.machine.ifaces = nil // so that the engine hears of the neighbours
	return r, nil
}

func (g *gateway) stopIPv6() {
	if r := g.ipv6.running.Swap(nil); r != nil {
		r.stop()
		r.tasks.Wait()
		r.edge.Close()
		g.ipv6.clat.close()
	}
}

func (g *gateway) hearNeighbours(all []inet.Neighbour) {
	const inTurn = 64
	for some := range slices.Chunk(all, inTurn) {
		g.turn(func(e *engine.Engine, now time.Time) { e.Edge.HearNeighbours(now, some) })
	}
}

// listNeighbours tells the engine of every neighbour again. It ignored those on links that it did not yet know.
func (g *gateway) listNeighbours() error {
	r := g.ipv6.running.Load()
	if r == nil {
		return nil
	}
	all, err := r.neighbours.List()
	g.hearNeighbours(all)
	g.ipv6.Reconsider()
	return err
}

// edgeMapper is the engine as the edge sees it.
type edgeMapper struct{ g *gateway }

func (m edgeMapper) From4(shadow netip.Addr) (found siit.Mapping, ok bool) {
	m.g.turn(func(e *engine.Engine, _ time.Time) { found, ok = e.Site.Faces.Mapping(shadow) })
	return found, ok
}

func (m edgeMapper) From6(v *packet.View6) (found siit.Mapping, ok bool) {
	found, ok, waits := m.ask(v)
	if !waits {
		return found, ok
	}
	var kept packet.View6
	_ = kept.Parse(slices.Clone(v.Bytes)) // it has parsed before
	native(m).wait(engine.Passage{View6: &kept}, func() bool {
		_, ok, waits := m.ask(&kept)
		if r := m.g.ipv6.running.Load(); ok && r != nil {
			r.edge.Translate(kept.Bytes)
		}
		return !waits
	}, func() {})
	return found, false
}

func (m edgeMapper) ask(v *packet.View6) (found siit.Mapping, ok, waits bool) {
	var err error
	m.g.turn(func(e *engine.Engine, now time.Time) { found, err = e.Edge.MapFromHost(now, v) })
	_, waits = reason.WaitIn(err)
	return found, err == nil, waits
}

// addIPv6 fills in what the interfaces have of it.
func addIPv6(cfg *config.Config, found map[string]kernel.Interface) error {
	all, err := kernel.Interfaces6()
	for name, iface := range found {
		iface.IPv6 = all[iface.Index]
		if name == config.EdgeInterface {
			iface.IPv6 = inet.IPv6{}
		}
		found[name] = iface
	}
	standIn(cfg, found)
	return err
}

// uplinks6 returns the IPv6 address of each uplink that has one.
func uplinks6(cfg *config.Config, ifaces map[string]config.Interface) (addrs []netip.Addr) {
	for _, u := range cfg.Uplinks {
		if a := ifaces[u.Interface].IPv6.Global(); a.IsValid() {
			addrs = append(addrs, a)
		}
	}
	return addrs
}

// plan returns the IPv6 half of p.
func (v *ipv6) plan(cfg *config.Config, p kernel.Plan, ifaces map[string]config.Interface) *kernel.Plan6 {
	p6 := &kernel.Plan6{
		AbsentRealms: p.AbsentRealms, AbsentUplinks: p.Absent, ProxyPrefix: v.proxyPrefix, Coexist: cfg.Coexist,
		Edge: kernel.Link6{Name: config.EdgeInterface}, CLAT: kernel.Link6{Name: config.CLATInterface},
		FTPPorts: cfg.ALG["ftp"].Ports, TFTPPorts: cfg.ALG["tftp"].Ports, Revoked: v.revoked,
	}
	for i, l := range p.Links {
		iface := ifaces[l.ConfigName()]
		l6 := kernel.Link6{Name: l.ConfigName(), Index: l.Index, Number: i, IPv6: iface.IPv6, Up: l.Up, Isolated: l.Isolated, NAT64: realmOn(cfg, l.Name).NAT64}
		switch {
		case l.Name == config.EdgeInterface:
			p6.Edge.Index = l.Index
		case l.Kind == nat.Local:
			p6.Realms = append(p6.Realms, l6)
		case l.Native != "":
			l6.Index = nat.Link(iface.Native)
			if m := v.clat.mapping.Load(); m != nil {
				p6.CLAT.Index, p6.CLATUplink, p6.CLATAddr = l.Index, l6, m.V6
			}
			fallthrough
		case l.Kind == nat.Public:
			p6.Uplinks = append(p6.Uplinks, l6)
		}
	}
	return p6
}

// addTo gives a status what only the gateway knows of IPv6.
func (v *ipv6) addTo(s *admin.Status) {
	r := v.running.Load()
	if r == nil || s.IPv6 == nil {
		return
	}
	for _, d := range []*translator.Device{r.edge, v.clat.device.Load()} {
		if d != nil {
			slow, fast := d.Packets()
			s.IPv6.DaemonPackets, s.IPv6.FastPackets = s.IPv6.DaemonPackets+slow, s.IPv6.FastPackets+fast
		}
	}
}
