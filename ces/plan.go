package ces

import (
	"net/netip"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/site"
	"customeredge/internal/linux/kernel"
	"customeredge/nat"
)

// plan says what the kernel must do for a config, given the interfaces it has.
func plan(cfg *config.Config, ifaces map[string]config.Interface) kernel.Plan {
	p := kernel.Plan{
		ProxyPool: cfg.ProxyPool, CETPPort: cfg.CETPPort, WebPorts: cfg.WebPorts,
		Absent: cfg.AbsentUplinks(ifaces), SeveralUplinks: len(cfg.Uplinks) > 1, Anchored: cfg.Anchor != "",
		Coexist: cfg.Coexist, Self: site.SelfAddr(cfg, ifaces), TCPTimeout: cfg.Timeouts.TCP,
		Paired: cfg.Standby != nil,
	}
	for _, peer := range cfg.Peers {
		if r := peer.Transit; r.First != 0 {
			p.Transit = append(p.Transit, [2]uint16{r.First, r.Last})
		}
	}
	for _, s := range cfg.Subnets {
		if !cfg.GivesWay(s, ifaces) {
			p.Subnets = append(p.Subnets, s.As)
		}
	}
	add := func(name string, l kernel.Link) {
		if i, ok := ifaces[name]; ok {
			l.Name, l.Index, l.Up, l.Addrs = name, nat.Link(i.Index), i.Up, i.Addrs
			if i.Native != 0 {
				l.Name, l.Native = config.CLATInterface, name
			}
			p.Links = append(p.Links, l)
		}
	}
	for _, u := range cfg.Uplinks {
		add(u.Interface, planUplink(cfg, u, ifaces[u.Interface]))
	}
	for _, h := range cfg.Hosts {
		if h.PublicAddress.IsValid() && len(p.Links) > 0 {
			planPublicAddress(cfg, h, p.Links)
		}
	}
	anyDenies := false
	for _, r := range cfg.Realms {
		if _, ok := ifaces[r.Interface]; !ok {
			p.AbsentRealms = append(p.AbsentRealms, r.Interface)
		}
		denies := cfg.HasDenials(r)
		anyDenies = anyDenies || denies
		add(r.Interface, kernel.Link{Kind: nat.Local, Routed: ifaces[r.Interface].Routed, Isolated: r.Isolated, Sealed: r.Name == config.ClientRealm, HasDenials: denies})
	}
	if cfg.IPv6 {
		add(config.EdgeInterface, kernel.Link{Kind: nat.Local, Isolated: true, Sealed: true, HasDenials: anyDenies})
	}
	add(tunnelName, kernel.Link{Kind: nat.Peer})
	return p
}

func planUplink(cfg *config.Config, u config.Uplink, iface config.Interface) kernel.Link {
	l := kernel.Link{Kind: nat.Public, Lent: slices.DeleteFunc(slices.Clone(u.Pool), func(a netip.Addr) bool {
		return slices.ContainsFunc(iface.Addrs, func(own netip.Prefix) bool { return own.Addr() == a })
	})}
	if source := site.SourceOf(cfg, u, iface); cfg.Coexist && len(iface.Addrs) > 1 {
		for _, r := range cfg.Realms {
			l.Senders = append(l.Senders, kernel.Sender{Realm: r.Interface, Hosts: netip.PrefixFrom(netip.IPv4Unspecified(), 0), Public: source})
		}
	}
	return l
}

// planPublicAddress puts a host's public address on the uplink whose subnet has it, or else on the first.
func planPublicAddress(cfg *config.Config, h config.Host, uplinks []kernel.Link) {
	l := &uplinks[max(0, slices.IndexFunc(uplinks, func(l kernel.Link) bool {
		return slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Contains(h.PublicAddress) })
	}))]
	l.Lent = append(l.Lent, h.PublicAddress)
	if i := slices.IndexFunc(cfg.Realms, func(r config.Realm) bool { return r.Name == h.Realm }); cfg.Coexist && h.Address.IsValid() {
		own := kernel.Sender{Realm: cfg.Realms[i].Interface, Hosts: netip.PrefixFrom(h.Address, 32), Public: h.PublicAddress}
		l.Senders = slices.Insert(l.Senders, 0, own)
	}
}
