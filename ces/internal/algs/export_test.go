package algs

import (
	"slices"

	"customeredge/alg"
	"customeredge/nat"
)

// IsFirstHand reports whether one side of a flow knows an address at first hand.
func IsFirstHand(f alg.Flow, from alg.Side, a alg.Addr, u alg.Use) bool {
	return f.(*follower).decode(from, a, u).firstHand
}

// Holds reports whether a lease holds a pinhole to a target.
func Holds(l alg.Lease, t nat.Target) bool {
	return slices.ContainsFunc(l.(*lease).holes, func(hole *nat.Pinhole) bool { return hole.Target == t })
}
