package nat

import "net/netip"

// A socket has a public port to itself while there is room. Once an address is crowded, a
// new flow shares a port with flows to other destinations (RFC 7857, section 3). The last
// free ports are so kept for what cannot share: calls, and ports that hosts ask for.

const (
	// An address is crowded when crowdedAt sixteenths of its ports are taken. An owner with fewer than
	// lightFlows has not caused that, and may go on to crowdedForLightAt.
	crowdedAt, crowdedForLightAt = 13, 14
	lightFlows                   = 1024

	sharingTries = 64
)

// A Wish is what a new flow asks of its public port.
type Wish struct {
	To  netip.AddrPort
	Had uint16 // the port that the flow had before, or zero

	// Suits reports whether the flow's answers would differ from all others at a port.
	Suits func(port uint16) bool
}

// MapFor is Map for a flow that needs no port to itself. Its mapping counts against no share,
// but an owner with as many flows as its share of ports gets none of the last free ones.
func (t *Ports) MapFor(s Socket, w Wish, o *Owner) (*Mapping, error) {
	own := t.BySocket(s)
	if own != nil && (w.Had == 0 || w.Had == own.public) && (!t.isShared(own) || w.Suits(own.public)) {
		own.Retain()
		return own, nil
	}
	take := func(port uint16) *Mapping {
		if own == nil && t.free(s, port) {
			return t.insert(s, port, plain, nil)
		}
		return t.share(s, port, w.To)
	}
	if w.Had != 0 && !t.reservedFor(s).Has(w.Had) && w.Suits(w.Had) {
		return take(w.Had), nil
	}
	if own != nil || t.isCrowded(s, o) {
		if port, ok := t.pickToShare(s, w); ok {
			return take(port), nil
		}
	}
	if t.isCrowded(s, o) {
		if err := o.room(flowTable, o.Limit.Ports, t.reservedFor(s).left, t.space(s.space()).taken); err != nil {
			return nil, err
		}
	}
	if port, ok := t.choose(s); ok {
		return take(port), nil
	}
	return nil, ErrFull
}

func (t *Ports) isCrowded(s Socket, o *Owner) bool {
	if s.Port < FirstUnprivileged && t.free(s, s.Port) {
		return false // privileged ports do not count
	}
	sixteenths := crowdedAt
	if o.Flows() < min(lightFlows, o.Limit.Ports) {
		sixteenths = crowdedForLightAt
	}
	return t.space(s.space()).taken+len(t.companionsIn(s.space()).keptFor) >= t.reservedFor(s).left*sixteenths/16
}

func (t *Ports) pickToShare(s Socket, w Wish) (uint16, bool) {
	space, reserved := t.space(s.space()), &t.reservedFor(s).PortSet
	kept := &t.companionsIn(s.space()).PortSet
	for range sharingTries {
		port, ok := t.pickAmong(FirstUnprivileged, 1<<16, func(i int) uint64 { return space.used[i] &^ space.held[i] &^ reserved[i] &^ kept[i] })
		if !ok || w.Suits(port) {
			return port, ok
		}
	}
	return 0, false
}

// share makes a mapping for one flow, which no lookup finds.
func (t *Ports) share(s Socket, port uint16, to netip.AddrPort) *Mapping {
	m := t.newMapping(s, port, sharing)
	m.remote, m.remotePort = to.Addr().As4(), to.Port()
	t.enter(m)
	t.watch(m, true)
	return m
}

func (t *Ports) isShared(m *Mapping) bool {
	for other := range t.at(m.publicKey()) {
		if other != m {
			return true
		}
	}
	return false
}

// isSharedToward reports whether a flow shares m's port to reach an address.
func (t *Ports) isSharedToward(m *Mapping, remote [4]byte) bool {
	for other := range t.at(m.publicKey()) {
		if other.tenure == sharing && other.remote == remote && other.host != m.host {
			return true
		}
	}
	return false
}

// unshared returns a socket's mapping, unless others are on its port. That one is left to
// the flows that it has, so that the socket can be given another.
func (t *Ports) unshared(s Socket) *Mapping {
	m := t.BySocket(s)
	if m != nil && m.tenure == plain && t.isShared(m) {
		t.byPrivate.remove(m.privateKey(), m)
		return nil
	}
	return m
}

// hold takes a reference to a mapping, and keeps others off its port for as long as it lasts.
func (t *Ports) hold(m *Mapping, o *Owner) (*Mapping, error) {
	if m.tenure == plain {
		if o.held[portTable+protoIndex(m.proto)] >= o.Limit.Ports {
			return nil, ErrShare
		}
		m.chargeTo(o)
	}
	m.Retain()
	return m, nil
}
