package parttest

import (
	"encoding/binary"
	"net/netip"

	"customeredge/ces/internal/peering"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/ces/internal/wire"
	"customeredge/cetp"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// This file stands in for the engine's router, and admits everything.

// HostEnd returns the end of a flow at which a host sends from a port to an address.
func (r *Rig) HostEnd(h *site.Host, proto nat.Proto, port uint16, to netip.AddrPort) nat.End {
	end := nat.End{Host: h.ID}
	end.SetTuple(nat.Tuple{Link: r.Site.Realm(h.Realm).ID(), Proto: proto, Src: netip.AddrPortFrom(h.Address, port), Dst: to})
	return end
}

// Add enters a flow that a host pays for.
func (r *Rig) Add(payer *site.Host, caller, callee nat.End) *table.Flow {
	r.T.Helper()
	f := &table.Flow{Flow: nat.Flow{Ends: [2]nat.End{caller, callee}}}
	r.Must(r.Table.Add(r.Now, f, &payer.Outbound.Owner))
	return f
}

// Map returns the mapping of a host's port.
func (r *Rig) Map(h *site.Host, proto nat.Proto, port uint16) *nat.Mapping {
	r.T.Helper()
	addr, err := r.Site.ExitAddr(h)
	r.Must(err)
	m, err := r.Table.Map(r.Now, h, h.Socket(proto, port, addr))
	r.Must(err)
	return m
}

// Bind returns an endpoint's binding.
func (r *Rig) Bind(ep nat.Endpoint) *nat.Binding {
	r.T.Helper()
	b, err := r.Table.Bind(r.Now, ep, "", r.payer())
	r.Must(err)
	return b
}

func (r *Rig) payer() *nat.Owner { return &nat.Owner{Limit: r.Site.Hosts.Share()} }

// ToPublic opens a flow from a host to the Internet.
func (r *Rig) ToPublic(h *site.Host, proto nat.Proto, port uint16, to netip.AddrPort) *table.Flow {
	r.T.Helper()
	caller := r.HostEnd(h, proto, port, to)
	caller.Mapping = r.Map(h, proto, port)
	var callee nat.End
	callee.SetTuple(nat.Tuple{Link: WAN, Proto: proto, Src: to, Dst: caller.Mapping.Public()})
	return r.Add(h, caller, callee)
}

// ToHost opens a UDP flow between the same port of two hosts.
func (r *Rig) ToHost(from, to *site.Host, port uint16) *table.Flow {
	r.T.Helper()
	fromProxy, toProxy := r.Bind(from.Endpoint()), r.Bind(to.Endpoint())
	caller := r.HostEnd(from, nat.UDP, port, netip.AddrPortFrom(toProxy.Proxy, port))
	callee := r.HostEnd(to, nat.UDP, port, netip.AddrPortFrom(fromProxy.Proxy, port))
	caller.Binding, callee.Binding = fromProxy, toProxy
	return r.Add(from, caller, callee)
}

// ToPeer opens a UDP flow between the same port of the two hosts in a session.
func (r *Rig) ToPeer(s *cetp.Session, port uint16) *table.Flow {
	r.T.Helper()
	h := r.Site.Hosts.ByID(s.Local.ID)
	callee := nat.End{Binding: r.Bind(peering.Remote(s))}
	callee.SetTuple(nat.Tuple{Link: Tunnel, Proto: nat.UDP, Src: netip.AddrPortFrom(s.In, port), Dst: netip.AddrPortFrom(s.Out, port)})
	f := r.Add(h, r.HostEnd(h, nat.UDP, port, netip.AddrPortFrom(callee.Binding.Proxy, port)), callee)
	r.Peers.Enter(s, f)
	return f
}

// Segment returns a TCP packet that arrives as t.
func (r *Rig) Segment(t nat.Tuple, s packet.Segment) *wire.Arrival {
	return r.arrival(t, packet.TCP(make([]byte, 0, packet.MaxLen), t.Src, t.Dst, s).Bytes)
}

// Datagram returns a UDP packet that arrives as t, with no checksums.
func (r *Rig) Datagram(t nat.Tuple, payload string) *wire.Arrival {
	const ipLen, udpLen, ttl = 20, 8, 64
	b := make([]byte, ipLen+udpLen)
	b[0], b[8], b[9] = 0x45, ttl, byte(nat.UDP)
	binary.BigEndian.PutUint16(b[2:], uint16(ipLen+udpLen+len(payload)))
	copy(b[12:], t.Src.Addr().AsSlice())
	copy(b[16:], t.Dst.Addr().AsSlice())
	binary.BigEndian.PutUint16(b[ipLen:], t.Src.Port())
	binary.BigEndian.PutUint16(b[ipLen+2:], t.Dst.Port())
	binary.BigEndian.PutUint16(b[ipLen+4:], uint16(udpLen+len(payload)))
	return r.arrival(t, append(b, payload...))
}

func (r *Rig) arrival(t nat.Tuple, b []byte) *wire.Arrival {
	a := &wire.Arrival{Packet: wire.Packet{Link: t.Link, Data: b}, In: r.Site.LinkOf(t)}
	r.Must(a.Parse(b))
	return a
}
