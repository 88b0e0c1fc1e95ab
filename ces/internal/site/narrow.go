package site

import (
	"net/netip"

	"customeredge/cetp"
	"customeredge/nat"
)

// narrows are the MTUs of the paths to peers, where those are below the tunnel's.
type narrows struct {
	byZone  map[string]int
	byBlock map[netip.Prefix]int
}

// SetPeerMTU takes the MTU of the path to a peer that has a block of tags. Zero is the tunnel's.
func (s *Site) SetPeerMTU(zone string, block netip.Prefix, mtu int) {
	n := &s.narrows
	if n.byZone == nil {
		*n = narrows{make(map[string]int), make(map[netip.Prefix]int)}
	}
	n.byZone[zone], n.byBlock[block] = mtu, mtu
	if mtu == 0 {
		delete(n.byZone, zone)
		delete(n.byBlock, block)
	}
}

// PeerMTU returns the MTU on the way to a peer. The site must have a tunnel.
func (s *Site) PeerMTU(zone string) int { return narrowed(s.tunnel.MTU, s.narrows.byZone[zone]) }

func narrowed(link, path int) int {
	if path == 0 {
		return link
	}
	return min(link, path)
}

// MTUTo returns the size of the longest packet that a link takes to an address there.
// In the tunnel that depends on whose the address is.
func (s *Site) MTUTo(link nat.Link, a netip.Addr) int {
	switch {
	case len(s.narrows.byZone) == 0 || s.tunnel == nil || link != s.tunnel.ID():
		return s.MTU(link)
	case cetp.IsTag(a):
		return narrowed(s.tunnel.MTU, s.narrows.byBlock[cetp.BlockOf(a)])
	}
	return s.PeerMTU(s.Config.Anchor)
}

// MTUToward is the MTU on the way to the end whose own packets arrive so. A route may be
// narrower than its link, and so may the path to a peer.
func (s *Site) MTUToward(end nat.Tuple) int {
	mtu := s.MTUTo(end.Link, end.Src.Addr())
	if l := s.links[end.Link]; l != nil {
		return l.Narrows.Toward(end.Src.Addr(), mtu)
	}
	return mtu
}
