package engine

import (
	"net/netip"

	"customeredge/ces/internal/policy"
	"customeredge/nat"
)

func (e *Engine) routeInbound(r *route) error {
	if !e.isOurs(r.tuple.Dst.Addr()) {
		return notOurAddress
	}
	t, ok := e.behind(r.tuple.Proto, r.tuple.Dst)
	if !ok {
		return noMapping
	}
	r.inbound, r.callee.Port = true, t.Port
	return e.routeToHost(r, e.hostOf(t.Endpoint))
}

// behind returns the host and port that one of our public ports leads to.
func (e *Engine) behind(proto nat.Proto, public netip.AddrPort) (nat.Target, bool) {
	if h := e.hosts.byPublic[public.Addr()]; h != nil {
		return nat.Target{Endpoint: h.endpoint(), Port: public.Port()}, true
	}
	if m := e.ports.ByPublic(proto, public); m != nil {
		return m.Target(), true
	}
	return nat.Target{}, false
}

// admitPublic decides on a caller who came by one of our public addresses.
func (e *Engine) admitPublic(r *route) error {
	h, proto := r.callee.host, r.tuple.Proto
	from := r.tuple.Src.Addr()
	if c := r.caller.host; c != nil {
		var err error
		if from, err = e.publicAddr(c, e.uplink(c)); err != nil {
			return err
		}
	}
	if m := e.ports.ByPublic(proto, r.tuple.Dst); m != nil && m.Contacted(from) {
		return nil
	}
	// Rules open only a host's own address. On a shared one, they would turn
	// each of its outgoing ports into a way in.
	if h.PublicAddress.IsValid() && h.Allow.Admit(policy.Caller{Kind: nat.Public, Addr: from}, proto, r.callee.Port) {
		return nil
	}
	return noRule
}
