package inet

import (
	"net/netip"
	"slices"
)

// IPv6 is what an interface has of that family.
type IPv6 struct {
	Addrs      []netip.Addr   `json:",omitempty"` // that can be used now: the lasting global ones first, the link-local ones last
	OnLink     []netip.Prefix `json:",omitempty"`
	Routed     []netip.Prefix `json:",omitempty"` // what lies behind routers there
	Deprecated []netip.Prefix `json:",omitempty"` // the /64s that are on their way out
	MTU        int            `json:",omitempty"`

	IsExit bool `json:",omitempty"` // a default route leaves by it
	HasMAC bool `json:",omitempty"` // its neighbours have hardware addresses
}

// Global returns the address by which others know the interface, if it has one.
func (v IPv6) Global() netip.Addr {
	if len(v.Addrs) == 0 || !v.Addrs[0].IsGlobalUnicast() {
		return netip.Addr{}
	}
	return v.Addrs[0]
}

// Subnets returns where the interface's hosts can be.
func (v IPv6) Subnets() []netip.Prefix { return slices.Concat(v.OnLink, v.Routed) }

// A Neighbour is an address on a link, in either family, and the hardware that has it.
type Neighbour struct {
	Link  int
	Addr  netip.Addr
	MAC   string // in lower case, with colons; empty if it is Silent or Forgotten
	State NeighbourState
}

// A NeighbourState is the kernel's latest word on a neighbour.
type NeighbourState uint8

// The states.
const (
	Present   NeighbourState = iota // it has been heard at some time
	Confirmed                       // just now
	Silent                          // it has been asked, and has not answered
	Forgotten                       // the kernel needs it no more
)
