package packet

import "customeredge/nat"

// A Translation is all that the fast path needs to forward a flow. Each array is
// by [nat.Side].
type Translation struct {
	Ends  [2]nat.Tuple
	MTU   [2]int   // of the end's link
	Shift [2]Shift // for the end's segments

	Granted bool // as in [nat.Flow]; the cache only keeps it for the next run
	Metered bool // the cache gives a [Summary] of its packets
}
