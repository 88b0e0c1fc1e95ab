package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/public/pool"
	"customeredge/dnsproxy"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// Public returns the address that the Internet gets for a name in our zone. It is
// zero if there is none until Reserve has been called.
func (e *Engine) Public(name string) (netip.Addr, bool) {
	if a, ok := parseIPLabel(name); ok {
		return a, e.linkWith(a) != nil
	}
	h, service := e.publicHost(name)
	if h == nil {
		return netip.Addr{}, false
	}
	if h.PublicAddress.IsValid() {
		return h.PublicAddress, true
	}
	if _, ok := e.offer(h, service); ok {
		return netip.Addr{}, true
	}
	a, err := e.publicAddr(h, e.uplink(h))
	return a, err == nil && len(h.Forwards) > 0
}

// publicHost is hostAndService without the reserved names, which are for peers.
func (e *Engine) publicHost(name string) (*host, policy.Service) {
	if _, reserved := parseIDLabel(name); reserved {
		return nil, policy.Service{}
	}
	return e.hostAndService(name)
}

// poolAddrs returns the addresses to lend: those of the best uplink that has any.
func (e *Engine) poolAddrs() []netip.Addr {
	for _, l := range e.uplinks {
		if l.Up && !e.isLeft(l) && len(l.pool) > 0 {
			return l.pool
		}
	}
	return nil
}

// offer returns how the pool presents a host, or one service of it, and whether
// the public can reach that at all.
func (e *Engine) offer(h *host, only policy.Service) (o pool.Offer, ok bool) {
	o = pool.Offer{Host: h.id, Only: only}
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
	return o, ok && !h.PublicAddress.IsValid() && len(e.poolAddrs()) > 0
}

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

// Reserve holds a pool address for a name, as [dnsproxy.Directory] describes.
func (e *Engine) Reserve(now time.Time, by dnsproxy.Requester, name string) (netip.Addr, <-chan struct{}, error) {
	e.now = now
	h, service := e.publicHost(name)
	if h == nil {
		return netip.Addr{}, nil, nil
	}
	o, ok := e.offer(h, service)
	if !ok {
		return netip.Addr{}, nil, nil
	}
	addr, err := e.pool.Reserve(now, e.poolAddrs(), o, pool.Requester(by))
	switch {
	case errors.Is(err, pool.ErrWait):
		return addr, e.news(), nil
	case errors.Is(err, pool.ErrChallenge):
		err = dnsproxy.ErrChallenge
	case err != nil:
		err = fmt.Errorf("%w: %w", dnsproxy.ErrExhausted, err)
	}
	return addr, nil, err
}

func (r *route) call() pool.Call {
	return pool.Call{From: r.from, To: r.tuple.Dst, Proto: r.tuple.Proto}
}

// borrower returns the host that a call to a pool address is for, or nil. That
// host's rules admit it.
func (e *Engine) borrower(r *route) *host {
	if !e.lent[r.tuple.Dst.Addr()] {
		return nil
	}
	admits := func(id nat.ID) bool {
		h := e.hosts.byID[id]
		return h != nil && (r.named == nil || r.named == h) && !h.PublicAddress.IsValid() && h.admitsPublic(r.from, r.tuple.Proto, r.tuple.Dst.Port())
	}
	var ok bool
	if r.offer, r.held, ok = e.pool.Find(e.now, r.call(), admits); ok {
		return e.hosts.byID[r.offer.Host]
	}
	if r.named != nil && admits(r.named.id) {
		return r.named
	}
	return nil
}

// A claim is a connection that will use up a hold if its handshake completes,
// which a client with a forged address cannot make it do.
type claim struct {
	call     pool.Call
	offer    pool.Offer
	answered bool
	ack      uint32 // that completes the handshake
}

// claimFor settles with the pool for a flow that it has led to a host.
func (e *Engine) claimFor(f *nat.Flow, r *route) {
	c := claim{call: r.call(), offer: r.offer}
	switch {
	case r.offer.Host == 0:
	case r.held && c.call.Proto == nat.TCP && !e.isWebPort(nat.TCP, c.call.To.Port()):
		e.claims[f] = new(c)
	default:
		e.settle(c)
	}
}

func (e *Engine) settle(c claim) {
	e.pool.Claim(e.now, c.call, c.offer)
	e.wakeLookups() // one may be waiting for this address
}

func (e *Engine) watchHandshake(a *arrival, f *nat.Flow, from nat.Side, c *claim) {
	switch s := a.Segment(); {
	case from == nat.Callee && s.Flags&(packet.SYN|packet.ACK) == packet.SYN|packet.ACK:
		c.answered, c.ack = true, s.Seq+1
	case from == nat.Caller && s.Flags&(packet.SYN|packet.RST|packet.ACK) == packet.ACK && c.answered && s.Ack == c.ack:
		delete(e.claims, f)
		e.settle(*c)
		e.offload(f)
	}
}
