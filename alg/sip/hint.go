package sip

// Several fields of one message may name the same target, each in its own spelling.
// A hint tells them apart by something that comes back with each:
//
//	a URI          its user and its parameters, in any order
//	From and To    that, and whether it has the caller's tag
//	a Via          its branch, and its height in the stack, as old clients send no branch
//	SDP            its place among the body's addresses
//
// The host beside a maddr is a field of its own, with the hint of its URI or Via
// and a mark.
//
// Hints are stored, so the arithmetic must stay. Each mark is an offset. The lowest
// bit is the maddr's alone, so that no two marks add up to a third.
const (
	besideMaddrOffset = 1 << 0
	callersOffset     = 1 << 1
	perHopOffset      = 1 << 1 // a Via is never a From or To
)

// withParam adds one parameter of a URI. A sum does not depend on their order.
func (d digest) withParam(param digest) digest { return d + param }

func (d digest) besideMaddr() digest { return d + besideMaddrOffset }

func (d digest) ofCaller() digest { return d + callersOffset }

// atHeight counts from 1 at the bottom of the stack, where a Via stays whatever is
// pushed or popped.
func (d digest) atHeight(height int) digest { return d + perHopOffset*digest(height) }
