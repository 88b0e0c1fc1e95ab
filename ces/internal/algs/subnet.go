package algs

import (
	"net/netip"

	"customeredge/alg"
	"customeredge/ces/internal/site"
	"customeredge/cetp"
	"customeredge/nat"
)

// This file has what decode.go and encode.go need for the names and addresses of places.

// occupant returns the host that is known at a place of this site or of a peer, or no one.
func (a *ALGs) occupant(zone string, at cetp.Place) nat.Endpoint {
	if h := a.table.Far.At(zone, at); h != nil {
		return h.Endpoint
	}
	if h := a.site.Hosts.Occupant(at); zone == a.site.Config.Zone && h != nil && h.ID != 0 {
		return h.Endpoint()
	}
	return nat.Endpoint{}
}

// behindMapped returns whom a mapped address means. If no host is known there, that is the
// name of its place, with the address.
func (a *ALGs) behindMapped(ip netip.Addr) (nat.Endpoint, bool) {
	at, zone, ok := a.site.Subnets.Place(ip)
	if !ok {
		return nat.Endpoint{}, false
	}
	if ep := a.occupant(zone, at); ep.IsHost() {
		return ep, true
	}
	return nat.Endpoint{Kind: nat.Named, Zone: at.String() + "." + zone, Addr: ip}, true
}

// mappedAddress returns that of the target, if it has one. Only an address that the receiver
// will send to is worth waiting for.
func (c *encoding) mappedAddress(receiver *site.Host) (a netip.Addr, ok bool, err error) {
	switch ep := c.target.Endpoint; {
	case ep.Kind == nat.Named:
		return ep.Addr, true, nil
	case !receiver.TakesMapped():
	case ep.Kind == nat.Peer && c.use.Purpose != alg.Mention:
		a, ok, err = c.a.peers.Locate(c.a.now, receiver, ep)
	default:
		a, ok = c.a.table.Far.Address(ep)
	}
	return a, ok && !c.writesNames(), err
}

// noteKnownAs has a data pinhole remember the address by which its host knows a peer's.
func (f *follower) noteKnownAs(hole *nat.Pinhole, owner alg.Side) {
	if g := f.a.grants[hole]; g != nil && g.purpose == alg.Data && hole.Party.Kind == nat.Peer {
		f.a.setCalledFrom(hole, f.end(owner).Tuple().Dst.Addr())
	}
}

// KnownAs returns the address that a pinhole's host expects its party from, if it is known.
func (a *ALGs) KnownAs(hole *nat.Pinhole) netip.Addr {
	if g := a.grants[hole]; g != nil {
		return g.calledFrom
	}
	return netip.Addr{}
}

// Expects implements peering.Media.
func (a *ALGs) Expects(host, party nat.Endpoint) bool { return a.pinholes.Expect(host, party) }
