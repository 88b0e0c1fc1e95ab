package engine

import (
	"net/netip"

	"customeredge/alg"
	"customeredge/nat"
)

// A grant is what an ALG meant by a pinhole.
type grant struct {
	purpose   alg.Purpose
	mode      mode     // Signalling: how its flows are followed
	used      bool     // a flow has been attached
	spent     bool     // Data: it has admitted its one flow
	excused   int      // Media: senders that do not count against the next
	offeredTo []string // Media: the peers that may borrow a public port for it
	calls     []*call  // Media: those of the leases that hold it, oldest first

	// calledFrom is the public address by which the target knows the party.
	calledFrom netip.Addr
}

func (e *Engine) openPinhole(key nat.PinholeKey, purpose alg.Purpose, m mode, payer *nat.Owner) (*nat.Pinhole, error) {
	hole, err := e.pinholes.Open(key, payer)
	if err != nil {
		return nil, limitReason(err, holeShare, holeLimit)
	}
	if g := e.grants[hole]; g != nil {
		g.spent = false // the port has been announced again
		return hole, nil
	}
	g := &grant{purpose: purpose, mode: m}
	e.grants[hole] = g
	if ep := key.Target.Endpoint; purpose == alg.Media && ep.Kind == nat.Local && key.Proto == nat.UDP {
		// The media may take a flow left from the last call. But one to a STUN
		// server must not pass for the media's sender.
		for _, fe := range e.flows.AtPort(ep.ID, key.Target.Port) {
			if fe.Flow.Ends[fe.Side].Pinhole == nil && e.followers[fe.Flow] == nil {
				e.attach(hole, fe.Flow, fe.Side)
			}
		}
		g.excused, _ = e.senders(hole, nat.Endpoint{})
	}
	return hole, nil
}

func (e *Engine) releasePinhole(hole *nat.Pinhole) {
	flows, closed := e.pinholes.Release(hole)
	if !closed {
		return
	}
	media := e.grants[hole].purpose == alg.Media
	delete(e.grants, hole)
	if !media || hole.Target.Endpoint.Kind != nat.Local {
		return
	}
	for _, fe := range flows {
		// A flow from a port to itself is listed twice.
		if !e.hasEnded(fe.Flow) {
			e.endFlow(fe.Flow)
		}
	}
}

// pinholeFor returns the pinhole that is open between a target and a party now,
// or nil.
func (e *Engine) pinholeFor(t nat.Target, proto nat.Proto, party nat.Endpoint) *nat.Pinhole {
	if len(e.grants) == 0 {
		return nil
	}
	if hole := e.pinholes.Find(nat.PinholeKey{Target: t, Proto: proto, Party: party}); hole != nil && t.Port != 0 && !e.grants[hole].spent {
		return hole
	}
	if hole := e.pinholes.Find(nat.PinholeKey{Target: t, Proto: proto}); hole != nil {
		if n, among := e.senders(hole, party); among || n <= e.grants[hole].excused {
			return hole
		}
	}
	// The passive ports of a server are one pinhole, with no port.
	if h := e.hostOf(t.Endpoint); t.Port >= nat.FirstUnprivileged && (h == nil || h.PassivePorts.Contains(t.Port)) {
		return e.pinholes.Find(nat.PinholeKey{Target: nat.Target{Endpoint: t.Endpoint}, Proto: proto, Party: party})
	}
	return nil
}

// senders returns how many flows have brought media to a pinhole, and whether
// one of them is from party.
func (e *Engine) senders(hole *nat.Pinhole, party nat.Endpoint) (n int, among bool) {
	for _, fe := range hole.Flows() {
		e.refresh(fe.Flow)
		if far := &fe.Flow.Ends[fe.Side.Other()]; far.Heard() {
			n++
			among = among || far.Target().Endpoint == party
		}
	}
	return n, among
}

// widen lets a media pinhole admit one new sender, unless party already is one.
func (e *Engine) widen(hole *nat.Pinhole, party nat.Endpoint) {
	if n, among := e.senders(hole, party); !among {
		e.grants[hole].excused = n
	}
}

// attach ties a new flow to the pinhole that it uses at one end.
func (e *Engine) attach(hole *nat.Pinhole, f *nat.Flow, at nat.Side) {
	g := e.grants[hole]
	if g == nil || g.purpose == alg.Signalling || g.purpose == alg.Data && at == nat.Caller {
		return
	}
	g.used, g.spent = true, g.purpose == alg.Data && hole.Target.Port != 0
	if !hole.Attach(f, at) {
		e.events[event{"pinhole", "flow_limit"}]++
	}
}

// publish gives a pinhole a public port on an uplink. If next is not nil, that
// pinhole gets the port after it.
func (e *Engine) publish(h *host, uplink *link, hole, next *nat.Pinhole) (netip.AddrPort, error) {
	addr, err := e.publicAddr(h, uplink)
	if err != nil {
		return netip.AddrPort{}, err
	}
	return e.publishAt(h, addr, hole, next)
}

func (e *Engine) publishAt(h *host, addr netip.Addr, hole, next *nat.Pinhole) (netip.AddrPort, error) {
	s := nat.Socket{Host: h.id, Proto: hole.Proto, Port: hole.Target.Port, Public: addr}
	var first, second *nat.Mapping
	var err error
	if _, fixed := e.fixedPort(h, s); fixed || next == nil {
		first, err = e.mapSocket(h, s)
	} else {
		err = limitReason(e.withRoom(&h.outbound.Owner, func() (err error) {
			first, second, err = e.ports.MapPair(s, &h.outbound.Owner)
			return err
		}), portsShare, portLimit)
	}
	if err != nil {
		return netip.AddrPort{}, err
	}
	hole.SetMapping(first)
	if second != nil {
		next.SetMapping(second)
	}
	return first.Public(), nil
}
