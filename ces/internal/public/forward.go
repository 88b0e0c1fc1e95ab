package public

import (
	"net/netip"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/nat"
)

type publicPort struct {
	proto  nat.Proto
	number uint16
}

// A Forward is one from the config, with the name of its host.
type Forward struct {
	config.Forward
	Host string
}

func forwardsOf(cfg *config.Config) map[publicPort]*Forward {
	forwards := make(map[publicPort]*Forward)
	for _, h := range cfg.Hosts {
		for _, c := range h.Forwards {
			f := &Forward{c, h.Name}
			for i := range int(c.Ports.Last-c.Ports.First) + 1 {
				forwards[publicPort{c.Proto, c.PublicFirst + uint16(i)}] = f
			}
		}
	}
	return forwards
}

func (f *Forward) hostPort(public uint16) uint16 { return f.Ports.First + public - f.PublicFirst }

func (f *Forward) admits(from netip.Addr) bool {
	return len(f.From) == 0 || slices.ContainsFunc(f.From, func(p netip.Prefix) bool { return p.Contains(from) })
}

// ForwardAt returns the forward of a public port, or nil.
func (e *Entrances) ForwardAt(proto nat.Proto, public netip.AddrPort) *Forward {
	if f := e.forwards[publicPort{proto, public.Port()}]; f != nil && e.site.IsUplinkAddr(public.Addr()) {
		return f
	}
	return nil
}

// AddForwarded adds the public ports of the forwards to a set.
func (e *Entrances) AddForwarded(proto nat.Proto, ports *nat.PortSet) {
	for port := range e.forwards {
		if port.proto == proto {
			ports.Add(port.number)
		}
	}
}
