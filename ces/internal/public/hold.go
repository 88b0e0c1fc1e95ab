package public

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/public/pool"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// publicServices returns what rules open to at least some of the public.
func publicServices(rules policy.Rules) (services []policy.Service) {
	all := policy.PortRange{Last: 0xffff}
	for _, r := range rules {
		if !slices.ContainsFunc(r.From, func(s policy.Source) bool { return s.Kind == policy.AnyPublic || s.Kind == policy.Prefix }) {
			continue
		}
		if len(r.Ports) == 0 {
			return []policy.Service{{Proto: nat.TCP, Ports: all}, {Proto: nat.UDP, Ports: all}}
		}
		services = append(services, r.Ports...)
	}
	return services
}

func webPortsOf(cfg *config.Config) (served []uint16) {
	for _, h := range cfg.Hosts {
		for _, s := range publicServices(h.Allow) {
			for _, port := range cfg.WebPorts {
				if s.Proto == nat.TCP && s.Ports.Contains(port) && !h.PublicAddress.IsValid() && !slices.Contains(served, port) {
					served = append(served, port)
				}
			}
		}
	}
	return served
}

func (e *Entrances) isWebPort(proto nat.Proto, port uint16) bool {
	return proto == nat.TCP && slices.Contains(e.webPorts, port)
}

// GoesByName reports whether a connection's first bytes must say whom it is for.
func (e *Entrances) GoesByName(t nat.Tuple) bool {
	return e.isWebPort(t.Proto, t.Dst.Port()) && e.site.InPool(t.Dst.Addr()) &&
		e.ForwardAt(t.Proto, t.Dst) == nil && !e.isOpenTo(e.table.Ports.ByPublic(t.Proto, t.Dst), t.Src.Addr())
}

// offer returns how the pool presents a host, or one service of it, and whether
// the public can reach that at all.
func (e *Entrances) offer(h *site.Host, only policy.Service) (o pool.Offer, ok bool) {
	o = pool.Offer{Host: h.ID, Only: only}
	for _, s := range publicServices(h.Allow) {
		if only.Proto != 0 {
			if s.Proto != only.Proto || !s.Ports.Contains(only.Ports.First) {
				continue
			}
			s = only
		}
		ok = true
		// A ping may as well go to any host, and a web request says whom it is for.
		if s.Proto != nat.ICMP && (s.Ports.First != s.Ports.Last || !e.isWebPort(s.Proto, s.Ports.First)) {
			o.Needs = append(o.Needs, s)
		}
	}
	return o, ok && !h.PublicAddress.IsValid() && len(e.site.Pool()) > 0
}

// Reserve holds a pool address for a name. It returns the zero address if the name
// has nothing to offer. The errors are those of package pool.
func (e *Entrances) Reserve(now time.Time, by pool.Requester, name string) (netip.Addr, error) {
	if h, service := e.site.Hosts.PubliclyNamed(name); h != nil {
		if o, ok := e.offer(h, service); ok {
			return e.pool.Reserve(now, e.site.Pool(), o, by)
		}
	}
	return netip.Addr{}, nil
}

func (c Call) atPool() pool.Call { return pool.Call{From: c.From, To: c.To, Proto: c.Proto} }

// enterByPool finds the host that a call to a pool address is for. That host's
// rules admit it.
func (e *Entrances) enterByPool(now time.Time, c Call) (in Entrance, ok bool) {
	if !e.site.InPool(c.To.Addr()) {
		return in, false
	}
	admits := func(id nat.ID) bool {
		h := e.site.Hosts.ByID(id)
		return h != nil && (c.Named == nil || c.Named == h) && !h.PublicAddress.IsValid() && h.AdmitsPublic(c.From, c.Proto, c.To.Port())
	}
	in = Entrance{Host: c.Named, Port: c.To.Port(), Granted: true, Shared: true}
	in.offer, in.held, ok = e.pool.Find(now, c.atPool(), admits)
	if ok {
		in.Host = e.site.Hosts.ByID(in.offer.Host)
	}
	return in, ok || c.Named != nil && admits(c.Named.ID)
}

// Settle tells the pool of a new flow, if the pool chose its host. That uses up the hold and ties the
// caller to the host, for TCP only once the handshake completes.
func (e *Entrances) Settle(now time.Time, f *table.Flow, c Call, in Entrance) {
	switch {
	case in.offer.Host == 0:
	case in.held && c.Proto == nat.TCP && !e.isWebPort(nat.TCP, c.To.Port()):
		f.Attach(&claim{entrances: e, call: c.atPool(), offer: in.offer})
	default:
		e.claim(now, c.atPool(), in.offer)
	}
}

func (e *Entrances) claim(now time.Time, c pool.Call, o pool.Offer) {
	e.pool.Claim(now, c, o)
	e.freed()
}

// A claim is attached to a connection that will use up a hold if its handshake
// completes, which a client with a forged address cannot make it do.
type claim struct {
	entrances *Entrances
	call      pool.Call
	offer     pool.Offer
	answered  bool
	ack       uint32 // that completes the handshake
}

func (c *claim) Packet(now time.Time, f *table.Flow, a *wire.Arrival, from nat.Side) (bool, error) {
	switch s := a.Segment(); {
	case from == nat.Callee && s.Flags&(packet.SYN|packet.ACK) == packet.SYN|packet.ACK:
		c.answered, c.ack = true, s.Seq+1
	case from == nat.Caller && s.Flags&(packet.SYN|packet.RST|packet.ACK) == packet.ACK && c.answered && s.Ack == c.ack:
		f.Detach(c)
		c.entrances.claim(now, c.call, c.offer)
		c.entrances.table.Offload(f)
	}
	return false, nil
}

func (*claim) MayOffload(*packet.Translation) bool { return false }
func (*claim) Ended(time.Time, *table.Flow)        {}
