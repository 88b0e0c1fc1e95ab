package ces

import (
	"fmt"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/inspect"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/mark"
)

func (g *gateway) openNode(ifaces map[string]config.Interface) error {
	trust, err := g.loadTrust(g.cfg)
	if err != nil {
		return err
	}
	g.machine.tunnelMTU = tunnelMTU(g.cfg, ifaces)
	if g.machine.tunnel, err = kernel.OpenTunnel(tunnelName, g.machine.tunnelMTU); err != nil {
		return err
	}
	g.node, err = cetp.Listen(cetp.Config{
		Zone:     g.cfg.Zone,
		Port:     g.cfg.CETPPort,
		Trust:    trust,
		TUN:      g.machine.tunnel,
		Mark:     mark.Service.On(0),
		Exchange: g.dns.Exchange,
		Handle:   func(ev cetp.Event) { g.turn(func(e *engine.Engine, now time.Time) { e.HandlePeer(now, ev) }) },
		Narrowed: g.narrowed,
		Reached:  g.reached,
		Count:    g.counters.group("cetp"),
		Log:      g.log,
		Lobby:    g.lobby(),
	})
	if err != nil {
		return err
	}
	g.onClose(g.node.Close)
	return nil
}

func (g *gateway) loadTrust(cfg *config.Config) (cetp.Trust, error) {
	key, err := g.store.Key()
	if err != nil {
		return cetp.Trust{}, err
	}
	trust, err := loadTrust(cfg, key)
	if err == nil && trust.Chain != nil && time.Now().After(trust.Chain[0].NotAfter) {
		g.log.Warn("the site's certificate has expired; only peers that pin its key will accept it", "file", cfg.Certificate)
	}
	return trust, err
}

func (a api) Peers() []admin.PeerDetail {
	a.catchUp()
	return a.peers()
}

func (a api) peers() []admin.PeerDetail {
	list := []admin.PeerDetail{}
	for _, s := range a.g.node.Peers() {
		a.g.look(func(i *inspect.Inspector, _ time.Time) { list = append(list, i.Peer(s)) })
	}
	return list
}

func (a api) Measure(r admin.MeasureRequest) error {
	if r.For < time.Second || r.For > admin.LongestMeasure {
		return fmt.Errorf("a measurement takes from 1s to %v", admin.LongestMeasure)
	}
	if err := a.g.node.Measure(r.Zone, r.For); err != nil {
		return fmt.Errorf("%q: %w", r.Zone, err)
	}
	return nil
}

func (a api) Block(r admin.BlockRequest) (result admin.BlockResult, err error) {
	a.g.turn(func(e *engine.Engine, now time.Time) { result.Ended, err = e.Block(now, r.Host, r.For) })
	if err != nil {
		return result, fmt.Errorf("%q: %w", r.Host, err)
	}
	a.g.settle()
	a.g.log.Info("set a block", "host", r.Host, "for", r.For)
	return result, nil
}
