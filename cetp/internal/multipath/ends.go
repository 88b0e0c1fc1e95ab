package multipath

import "net/netip"

// ends follows the addresses of a path by UDP, and counts the changes that break a control connection on it.
//
// Probes may tell of a change only after a new connection has been made because of it. That change must
// not count, or the good connection would be replaced too. Two things give it away: the new address is the
// connection's own, or the probe echoes none of ours since the connection was made.
type ends struct {
	moves int // since the path got the control connection

	// What probes have told. Each is zero until one has.
	near, far netip.Addr // where they arrive, and where they come from
	seen      netip.Addr // our address, as the peer sees it
	locator   netip.Addr // the peer's, as it sees it

	connection            Way    // the last on this path
	connected, renumbered uint64 // stamps: of that, and of the last change of our own address
}

func (e *ends) noteConnection(now uint64, w Way) { e.moves, e.connection, e.connected = 0, w, now }

// noteSource takes a change of our own address. What probes have told of our end no longer holds.
func (e *ends) noteSource(now uint64, from netip.Addr) {
	e.moves += oneIf(from != e.connection.From)
	e.near, e.seen, e.renumbered = netip.Addr{}, netip.Addr{}, now
}

// noteProbe takes a probe that none has overtaken, and the peer's word for its address.
func (e *ends) noteProbe(in *probe, by Way, locator netip.Addr) {
	fresh := in.EchoSent >= e.connected
	note := func(was *netip.Addr, is, ofConnection netip.Addr) {
		e.moves += oneIf(fresh && was.IsValid() && is != *was && is != ofConnection)
		*was = is
	}
	// A peer that has moved since the connection was made may have had no probe to echo. So a new
	// way is left for a fresh probe to confirm, which takes a round trip.
	if fresh || !e.far.IsValid() {
		note(&e.near, by.From, e.connection.From)
		note(&e.far, by.To.Addr(), e.connection.To.Addr())
	}
	if in.EchoSent >= e.renumbered {
		note(&e.seen, netip.AddrFrom16(in.Seen).Unmap(), e.connection.From)
	}
	note(&e.locator, locator, e.connection.To.Addr())
}
