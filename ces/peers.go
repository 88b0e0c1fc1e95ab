package ces

import (
	"fmt"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/cetp"
	"customeredge/dnsproxy"
	"customeredge/internal/admin"
	"customeredge/internal/kernel"
	"customeredge/internal/mark"
	"customeredge/internal/state"
)

func (g *gateway) openNode(ifaces map[string]config.Interface) error {
	trust, err := g.loadTrust(g.cfg)
	if err != nil {
		return err
	}
	mtu := 1500 // the path is seldom wider, whatever the uplinks are
	for _, u := range g.cfg.Uplinks {
		mtu = min(mtu, ifaces[u.Interface].MTU)
	}
	tun, err := kernel.OpenTunnel(tunnelName, mtu-cetp.Overhead)
	if err != nil {
		return err
	}
	g.node, err = cetp.Listen(cetp.Config{
		Zone:     g.cfg.Zone,
		Port:     g.cfg.CETPPort,
		Trust:    trust,
		TUN:      tun,
		Mark:     mark.Service.On(0),
		Exchange: g.dns.Exchange,
		Handle:   func(ev cetp.Event) { g.turn(func(e *engine.Engine, now time.Time) { e.HandlePeer(now, ev) }) },
		Count:    g.counters.group("cetp"),
		Log:      g.log,
	})
	if err != nil {
		return err
	}
	g.onClose(g.node.Close)
	g.editZone(func(z *dnsproxy.Zone) { z.Name, z.Peers = g.cfg.Zone, peerZones(g.cfg) })
	return nil
}

func (g *gateway) loadTrust(cfg *config.Config) (cetp.Trust, error) {
	key, err := state.Key(g.cfg.StateDir)
	if err != nil {
		return cetp.Trust{}, err
	}
	trust, err := loadTrust(cfg, key)
	if err == nil && trust.Chain != nil && time.Now().After(trust.Chain[0].NotAfter) {
		g.log.Warn("the site's certificate has expired; only peers that pin its key will accept it", "file", cfg.Certificate)
	}
	return trust, err
}

func peerZones(cfg *config.Config) (zones []string) {
	for _, p := range cfg.Peers {
		zones = append(zones, p.Zone)
	}
	return zones
}

// setPeers takes the peers and credentials of a config, or changes nothing.
func (g *gateway) setPeers(cfg *config.Config) error {
	if cfg.Zone != g.cfg.Zone || cfg.StateDir != g.cfg.StateDir {
		return fmt.Errorf("the gateway runs as %s from %s; a new zone or state_dir needs a restart", g.cfg.Zone, g.cfg.StateDir)
	}
	trust, err := g.loadTrust(cfg)
	if err != nil {
		return err
	}
	// In one turn, so that the engine knows a new peer before that one's first event.
	g.turn(func(e *engine.Engine, _ time.Time) {
		if err = g.node.SetTrust(trust); err == nil {
			e.SetPeers(cfg.Peers)
		}
	})
	if err == nil {
		g.editZone(func(z *dnsproxy.Zone) { z.Peers = peerZones(cfg) })
		g.log.Info("reloaded the peers", "entries", len(cfg.Peers), "key", cetp.FormatKey(publicOf(trust.Key)))
	}
	return err
}

func (a api) ReloadPeers() error {
	a.g.reloading.Lock()
	defer a.g.reloading.Unlock()
	cfg, err := loadConfig(a.g.options)
	if err != nil {
		return err
	}
	return a.g.setPeers(cfg)
}

func (a api) Peers() []admin.PeerDetail {
	list := []admin.PeerDetail{}
	for _, s := range a.g.node.Peers() {
		a.g.turn(func(e *engine.Engine, _ time.Time) { list = append(list, e.Peer(s)) })
	}
	return list
}

func (a api) Block(r admin.BlockRequest) (result admin.BlockResult, err error) {
	a.g.turn(func(e *engine.Engine, now time.Time) { result.Ended, err = e.Block(now, r.Host, r.For) })
	if err != nil {
		return result, fmt.Errorf("%q: %w", r.Host, err)
	}
	a.g.log.Info("set a block", "host", r.Host, "for", r.For)
	return result, nil
}
