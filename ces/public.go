package ces

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/portmap"
	"customeredge/internal/linux/kernel"
	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

// realmOn returns the realm on an interface, or the zero one.
func realmOn(cfg *config.Config, iface string) config.Realm {
	if i := slices.IndexFunc(cfg.Realms, func(r config.Realm) bool { return r.Interface == iface }); i >= 0 {
		return cfg.Realms[i]
	}
	return config.Realm{}
}

func (g *gateway) openPortMapper() {
	g.portMapper = portmap.New(portmap.Config{Mapper: mapper{g}, Count: g.counters.group("portmap"), Log: g.log})
	g.onClose(func() error { return g.portMapper.Listen(nil) })
}

func (g *gateway) listenForPortMaps(p kernel.Plan) error {
	var ls []portmap.Listener
	for _, l := range p.Links {
		for _, a := range l.Addrs {
			if realmOn(g.machine.cfg, l.Name).PortMapping {
				ls = append(ls, portmap.Listener{Link: l.Index, Interface: l.Name, Addr: a.Addr(), Mark: mark.Service.On(l.Index)})
			}
		}
	}
	return g.portMapper.Listen(ls)
}

// mapper is the gateway as the PCP server sees it.
type mapper struct{ g *gateway }

func (m mapper) PublicAddress(link nat.Link, client netip.Addr) (a netip.Addr, err error) {
	m.g.turn(func(e *engine.Engine, now time.Time) { a, err = e.Public.MappedAddress(now, link, client) })
	return a, err
}

func (m mapper) Addresses(link nat.Link) (common netip.Addr, each map[netip.Addr]netip.Addr) {
	m.g.turn(func(e *engine.Engine, _ time.Time) { common, each = e.Public.MappedAddresses(link) })
	return common, each
}

func (m mapper) Changed() (changed bool) {
	m.g.turn(func(e *engine.Engine, _ time.Time) { changed = e.Public.PortMapsChanged() })
	return changed
}

func (m mapper) MapPort(r portmap.Request) (grant portmap.Grant, err error) {
	m.g.turn(func(e *engine.Engine, now time.Time) { grant, err = e.MapPort(now, r) })
	return grant, err
}
