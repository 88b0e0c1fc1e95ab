package admin

import (
	"net/netip"

	"customeredge/nat"
)

// A CallEnd is one end of a flow that carries a call's signalling or media.
type CallEnd struct {
	Tuple       nat.Tuple // how its packets arrive
	Kind        nat.Kind
	Name        string
	Address     netip.AddrPort // for a peer's host, its proxy address
	Site, Realm string         // as far as it has them
}
