package engine

import (
	"cmp"
	"net/netip"
	"time"

	"customeredge/internal/admin"
	"customeredge/nat"
)

// Status returns the engine's part of the gateway's status.
func (e *Engine) Status() admin.Status {
	s := admin.Status{
		Zone:          e.cfg.Zone,
		FastPath:      e.cache != nil,
		Hosts:         len(e.hosts.byName),
		Bindings:      e.bindings.Len(),
		Flows:         e.flows.Len(),
		Mappings:      e.ports.Len(),
		Pinholes:      e.pinholes.Len(),
		Leases:        e.leases.Len(),
		Sessions:      e.sessions.Len(),
		PortMaps:      len(e.portMaps),
		EnginePackets: e.forwarded,
		Counters:      make(map[string]uint64),
	}
	for _, c := range e.cfg.Uplinks {
		l := cmp.Or(e.uplinkNamed(c.Interface), new(link))
		u := admin.Uplink{Interface: c.Interface, Live: e.isLive(l), Addresses: []netip.Addr{}}
		for _, p := range l.Addrs {
			u.Addresses = append(u.Addresses, p.Addr())
		}
		s.Uplinks = append(s.Uplinks, u)
	}
	s.Holds, s.Ties = e.pool.Len()
	for reason, n := range e.counts {
		s.Counters[reason.Counter()] = n
	}
	for ev, n := range e.events {
		s.Counters[ev.group+"."+ev.name] = n
	}
	return s
}

// Hosts lists the site's identities, in no order.
func (e *Engine) Hosts() []admin.Host {
	list := make([]admin.Host, 0, len(e.hosts.byName))
	for _, h := range e.hosts.byName {
		list = append(list, e.describeHost(h))
	}
	return list
}

func (e *Engine) describeHost(h *host) admin.Host {
	return admin.Host{
		Name:          h.Name + "." + e.cfg.Zone,
		ID:            h.id.String(),
		Realm:         h.Realm,
		Address:       h.Address,
		PublicAddress: h.PublicAddress,
		Configured:    h.configured,
		Flows:         h.flows(),
	}
}

// Bindings lists the proxy addresses, in no order.
func (e *Engine) Bindings() []admin.Binding {
	list := make([]admin.Binding, 0, e.bindings.Len())
	for b := range e.bindings.All() {
		list = append(list, e.describeBinding(b))
	}
	return list
}

func (e *Engine) describeBinding(b *nat.Binding) admin.Binding {
	kinds := [...]string{nat.Local: "local", nat.Peer: "peer", nat.Foreign: "foreign"}
	return admin.Binding{Proxy: b.Proxy, Name: e.nameOf(b.Endpoint), Kind: kinds[b.Endpoint.Kind], Pinned: b.Pinned()}
}

// FlowKeys returns a key for each flow. Describing a flow asks the cache about
// it, so a caller with many should let packets through between calls of Flows.
func (e *Engine) FlowKeys() []nat.Tuple {
	keys := make([]nat.Tuple, 0, e.flows.Len())
	for f := range e.flows.All() {
		keys = append(keys, f.Ends[nat.Caller].Tuple())
	}
	return keys
}

// Flows describes those of the given flows that still exist.
func (e *Engine) Flows(now time.Time, keys []nat.Tuple) []admin.Flow {
	e.now = now
	var list []admin.Flow
	for _, k := range keys {
		if f, from := e.flows.Lookup(k); f != nil && from == nat.Caller {
			list = append(list, e.describe(f))
		}
	}
	return list
}

func (e *Engine) describe(f *nat.Flow) admin.Flow {
	caller, callee := &f.Ends[nat.Caller], &f.Ends[nat.Callee]
	sent, back := caller.Tuple(), callee.Tuple()
	d := admin.Flow{
		Proto:     f.Proto().String(),
		Path:      pathOf(f),
		From:      e.nameOf(caller.Target().Endpoint),
		To:        e.nameOf(callee.Target().Endpoint),
		Sent:      admin.Tuple{Src: sent.Src, Dst: sent.Dst},
		Delivered: admin.Tuple{Src: back.Dst, Dst: back.Src},
		State:     e.refresh(f).String(),
	}
	d.Idle = int(e.flows.Idle(e.now, f) / time.Second)
	d.EnginePackets, d.FastPackets = f.Packets()
	if t := e.transitFrom(sent); t != nil {
		d.Path, d.From = "transit-out", t.zone
	} else if t := e.transitFrom(back); t != nil {
		d.Path, d.To = "transit-in", t.zone
	}
	if follower := e.followers[f]; follower != nil {
		d.ALG = follower.plugin.Name
	}
	return d
}

func pathOf(f *nat.Flow) string {
	from, to := f.Ends[nat.Caller].Target().Endpoint.Kind, f.Ends[nat.Callee].Target().Endpoint.Kind
	switch {
	case to == nat.Peer:
		return "peer-out"
	case from == nat.Peer:
		return "peer-in"
	case to == nat.Public:
		return "public-out"
	case from == nat.Public:
		return "public-in"
	case f.Ends[nat.Callee].Mapping != nil:
		return "hairpin"
	}
	return "local"
}
