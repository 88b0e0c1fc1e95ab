package engine

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/public/pool"
	"customeredge/nat"
)

// A caller reaches a host at one of our public addresses by the first of these
// that fits:
//
//  1. the host's own public_address, if its rules admit the caller
//  2. a mapping that the host has used toward the caller, has opened with a
//     pinhole, or has asked for with PCP (portmap.go)
//  3. a forward from the config
//  4. a pool address, by the name in its request (web.go), a hold or a tie
//     (public.go), if the host's rules admit the caller

// inbound is the state of those ways in.
type inbound struct {
	forwards    map[publicPort]*forward
	portMaps    map[*nat.Mapping]*portMap
	portMapsDue time.Time // none ends before this
	pool        *pool.Pool
	claims      map[*nat.Flow]*claim
	web
}

type publicPort struct {
	proto  nat.Proto
	number uint16
}

type forward struct {
	config.Forward
	host string
}

func (e *Engine) startInbound() {
	e.inbound = inbound{
		portMaps: make(map[*nat.Mapping]*portMap),
		pool:     pool.New(func(name string) { e.events[event{"pool", name}]++ }),
		claims:   make(map[*nat.Flow]*claim),
		web:      newWeb(e.rand),
	}
	e.configureInbound()
}

func (e *Engine) configureInbound() {
	e.configureWeb(e.cfg)
	e.forwards = make(map[publicPort]*forward)
	for _, h := range e.cfg.Hosts {
		for _, c := range h.Forwards {
			f := &forward{c, h.Name}
			for i := range int(c.Ports.Last-c.Ports.First) + 1 {
				e.forwards[publicPort{c.Proto, c.PublicFirst + uint16(i)}] = f
			}
		}
	}
}

func (e *Engine) tickInbound() {
	e.pool.Tick(e.now)
	e.expireGreetings()
	e.expirePortMaps()
}

// An entrance is how a caller gets in at a public address.
type entrance struct {
	named   *host      // whom it has asked for by name
	from    netip.Addr // its own public address
	granted bool       // it needs no rule
	lent    bool       // the port is not one of the callee's mappings
	offer   pool.Offer // if the pool chose the callee
	held    bool       // and has a hold for it
}

func (e *Engine) routeInbound(r *route) (err error) {
	proto, dst := r.tuple.Proto, e.called(r.tuple)
	if !e.owns(dst) {
		return notOurAddress
	}
	r.inbound, r.from = true, r.tuple.Src.Addr()
	if c := r.caller.host; c != nil {
		if r.from, err = e.exitAddr(c); err != nil {
			return err
		}
	}

	m := e.ports.ByPublic(proto, dst)
	r.granted = m != nil && (m.Contacted(r.from) || e.portMaps[m] != nil)
	if h := e.hosts.byPublic[dst.Addr()]; h != nil {
		return e.routeToHost(r, h)
	}
	if m == nil || !r.granted && e.pinholeFor(m.Target(), proto, r.caller.Endpoint) == nil {
		if f, t := e.forwardAt(proto, dst); f != nil {
			r.lent, r.callee.Port = true, t.Port
			r.granted = len(f.From) == 0 || slices.ContainsFunc(f.From, func(p netip.Prefix) bool { return p.Contains(r.from) })
			return e.routeToHost(r, e.hostOf(t.Endpoint))
		}
		if h := e.borrower(r); h != nil {
			r.lent, r.granted = true, true
			return e.routeToHost(r, h)
		}
	}
	if m == nil {
		return noMapping
	}
	r.callee.Port = m.Target().Port
	return e.routeToHost(r, e.hostOf(m.Target().Endpoint))
}

func (r *route) publicCaller() policy.Caller { return policy.Caller{Kind: nat.Public, Addr: r.from} }

func (h *host) admitsPublic(from netip.Addr, proto nat.Proto, port uint16) bool {
	return h.Allow.Admit(policy.Caller{Kind: nat.Public, Addr: from}, proto, port)
}

// forwardAt returns the forward of a public port, or nil, and where it leads.
func (e *Engine) forwardAt(proto nat.Proto, public netip.AddrPort) (*forward, nat.Target) {
	f := e.forwards[publicPort{proto, public.Port()}]
	if f == nil || !e.isUplinkAddr(public.Addr()) {
		return nil, nat.Target{}
	}
	return f, nat.Target{Endpoint: e.hosts.byName[f.host].endpoint(), Port: f.Ports.First + public.Port() - f.PublicFirst}
}

// fixedPort returns the public port that the config gives a socket, so that
// what it sends leaves from where its callers reach it.
func (e *Engine) fixedPort(h *host, s nat.Socket) (uint16, bool) {
	for _, f := range h.Forwards {
		if f.Proto == s.Proto && f.Ports.Contains(s.Port) && e.isUplinkAddr(s.Public) {
			return f.PublicFirst + s.Port - f.Ports.First, true
		}
	}
	return s.Port, s.Public == h.PublicAddress
}

// behind returns the host and port that one of our public ports always leads to.
func (e *Engine) behind(proto nat.Proto, public netip.AddrPort) (nat.Target, bool) {
	if h := e.hosts.byPublic[public.Addr()]; h != nil {
		return nat.Target{Endpoint: h.endpoint(), Port: public.Port()}, true
	}
	if m := e.ports.ByPublic(proto, public); m != nil {
		return m.Target(), true
	}
	f, t := e.forwardAt(proto, public)
	return t, f != nil
}
