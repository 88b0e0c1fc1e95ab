// Package mark defines the packet marks by which the engine, the eBPF programs,
// the netfilter rules and the routing rules talk to each other.
//
// A mark is a kind in its top 12 bits and an interface index in the rest. The
// index chooses a routing table that leads only to that interface, which is
// what lets realms overlap. The kinds that an operator's firewall should accept
// all start with 0xce.
//
// A tunnel device routes its outer packet by the mark of the inner one. So no
// packet reaches a device with a mark that would lead back to that device.
package mark

import "customeredge/nat"

// A Kind is who marked a packet, and why.
type Kind uint32

// The kinds of mark.
const (
	Translated Kind = 0xce0 << 20 // being forwarded
	Injected   Kind = 0xce1 << 20 // made by the engine
	Service    Kind = 0xce2 << 20 // to or from our DNS and CETP sockets
	Steered    Kind = 0xcf0 << 20 // to or from the machine's other programs
	Passed     Kind = 0xcd0 << 20 // was Translated, and is past routing and every firewall
)

// The parts of a mark.
const (
	KindMask  uint32 = 0xfff << 20
	LinkMask  uint32 = 1<<20 - 1
	RouteMask uint32 = 0xfe0<<20 | LinkMask // under it, every kind but Passed looks like Translated
)

// On returns the mark for a link. Link zero leaves routing to the main table.
func (k Kind) On(link nat.Link) uint32 { return uint32(k) | uint32(link) }

// Link returns the link in a mark.
func Link(mark uint32) nat.Link { return nat.Link(mark & LinkMask) }
