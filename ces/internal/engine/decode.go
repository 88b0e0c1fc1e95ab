package engine

import (
	"net/netip"
	"slices"
	"strings"

	"customeredge/alg"
	"customeredge/internal/inet"
	"customeredge/nat"
)

// nowhere is written for an address that must lead to no one: the IPv4 dummy
// address of RFC 7600.
var nowhere = netip.AddrFrom4([4]byte{192, 0, 0, 8})

// A relayed target is one of our hosts, named in a way that anyone could have
// learned. Passing that on is not an offer, even by the host itself: otherwise
// an outsider could open any port by having a server repeat it.
type relayed struct {
	nat.Target
	media bool
}

// Decode implements alg.Flow.
func (f *follower) Decode(from alg.Side, a alg.Addr, u alg.Use) (alg.Target, bool) {
	t, firstHand := f.decode(from, a, u)
	if t.Endpoint.Kind == nat.Local && !firstHand && u.Purpose != alg.Mention {
		f.relayed = append(f.relayed, relayed{t, u.Purpose == alg.Media})
	}
	return t, t.Endpoint.Kind != 0
}

// offers reports whether the sender of the current message may open a pinhole
// to t: whether it is that host or its SIP server, and knows it at first hand.
func (f *follower) offers(from alg.Side, t nat.Target, purpose alg.Purpose) bool {
	sender, h := f.e.hostOf(f.Party(from).Endpoint), f.e.hostOf(t.Endpoint)
	if sender == nil || h == nil || sender != h && (!sender.SIPServer || !f.e.neighbours(sender, h)) {
		return false
	}
	// One media address implies further ports, for RTCP and for other streams.
	return !slices.ContainsFunc(f.relayed, func(r relayed) bool {
		return r.Target == t || r.Endpoint == t.Endpoint && r.media && purpose == alg.Media
	})
}

// decode returns a zero endpoint for an address to leave alone. firstHand is
// whether it is how the sender's own realm knows the host.
func (f *follower) decode(from alg.Side, a alg.Addr, u alg.Use) (t nat.Target, firstHand bool) {
	e, sender := f.e, f.end(from)
	if t, ok := e.tokens.target(a.Token); ok {
		return t, false
	}
	t.Port = a.Port
	if a.Name != "" {
		if t.Endpoint, a.IP, firstHand = f.decodeName(a.Name, u); !a.IP.IsValid() {
			return t, firstHand
		}
	}
	if !a.IP.Is4() || !a.IP.IsGlobalUnicast() {
		return t, false
	}

	h := e.hosts.byID[sender.Host]
	l := e.links[sender.Tuple().Link]
	// A peer can lend any address, and must not draw a third party's calls by it.
	public := netip.AddrPortFrom(a.IP, a.Port)
	if t, ok := e.borrowed.target(public); ok && u.Purpose == alg.Media {
		return t, false
	}
	switch {
	case a.IP == sender.Tuple().Src.Addr(): // its real address, or its session tag
		t.Endpoint = sender.Target().Endpoint
		return t, true
	case e.owns(public),
		// A phone that has learned the anchor's address may give its own port with it.
		a.IP == e.loan.Public && h != nil && !h.SIPServer && u.Purpose == alg.Media:
		return f.decodeOurs(from, public, u)
	case e.isFar(public):
		t.Endpoint = nat.Endpoint{Kind: nat.Public, Addr: a.IP}
		return t, false
	case h == nil:
		// An outsider's use of our private addresses means nothing here.
	case e.bindings.ByProxy(a.IP) != nil:
		t.Endpoint = e.bindings.ByProxy(a.IP).Endpoint
		return t, false
	case l != nil && !l.realm.Isolated:
		if neighbour, err := e.identify(l, a.IP); err == nil {
			t.Endpoint = neighbour.endpoint()
			return t, true
		}
	}
	t.Endpoint = nat.Endpoint{Kind: nat.Foreign, Addr: a.IP}
	return t, false
}

// decodeName returns the endpoint or the address that a name stands for.
func (f *follower) decodeName(name string, u alg.Use) (ep nat.Endpoint, addr netip.Addr, firstHand bool) {
	e := f.e
	label, zone, _ := strings.Cut(inet.Canonical(name), ".")
	ours := zone == e.cfg.Zone
	if !ours && !e.isPeer(zone) {
		return ep, addr, false
	}
	if a, ok := parseIPLabel(label); ok {
		if f.spelled == nil {
			f.spelled = make(map[netip.Addr]string)
		}
		f.spelled[a] = name
		return ep, a, false
	}
	id, reserved := parseIDLabel(label)
	switch h := e.hostNamed(label); {
	case reserved && !ours:
		ep = nat.Endpoint{Kind: nat.Peer, Zone: zone, ID: id}
	case ours && h != nil && (reserved || u.Purpose != alg.Mention):
		ep = h.endpoint()
	}
	return ep, addr, !reserved
}

// decodeOurs finds the host behind one of the site's public addresses.
func (f *follower) decodeOurs(from alg.Side, public netip.AddrPort, u alg.Use) (t nat.Target, firstHand bool) {
	e := f.e
	// A host may know its public address, from STUN, but not its public port.
	uses := func(s alg.Side) bool {
		h := e.hosts.byID[f.end(s).Host]
		return h != nil && (h.paired == public.Addr() || h.PublicAddress == public.Addr() || e.loan.Public == public.Addr())
	}
	sender := f.Party(from).Endpoint
	t, mapped := e.behind(u.Proto, public)
	switch {
	case mapped && t.Endpoint == sender:
		return t, true
	case mapped && (!uses(from) || u.Purpose == alg.Mention || e.pinholes.LeadTo(t, u.Proto)):
		return t, false
	case uses(from):
		return nat.Target{Endpoint: sender, Port: public.Port()}, true
	case u.Purpose != alg.Mention:
		return nat.Target{Endpoint: nat.Endpoint{Kind: nat.Foreign, Addr: public.Addr()}, Port: public.Port()}, false
	case uses(from.Other()):
		return nat.Target{Endpoint: f.Party(from.Other()).Endpoint, Port: public.Port()}, false
	}
	return nat.Target{}, false
}
