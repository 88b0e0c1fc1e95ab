package algs

import (
	"container/list"
	"net/netip"
	"slices"
	"time"

	"customeredge/alg"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/cetp"
	"customeredge/nat"
)

// A grant is what an ALG meant by a pinhole.
type grant struct {
	purpose   alg.Purpose
	holders   holders
	mode      mode          // Signalling: how its flows are followed
	used      bool          // a flow has been attached
	spent     bool          // Data: it has admitted its one flow
	excused   int           // Media: senders that do not count against the next
	offeredTo []string      // Media: the peers that may borrow a public port for it
	calls     []*call       // Media: those of the leases that hold it, oldest first
	use       *site.Use     // if its host has the port in IPv6
	listener  *list.Element // Signalling to a host of ours: its place among the listeners

	// calledFrom is the address by which the target knows the party: a public one, or for
	// a peer's data, a proxy or mapped one.
	calledFrom netip.Addr
}

// expects reports whether a lease under which its host offered a pinhole has named a party.
// Only those say who may send.
func (g *grant) expects(hole *nat.Pinhole, party nat.Endpoint) bool {
	for l := range g.holders.all {
		if slices.Contains(l.offered, hole) && slices.Contains(l.expected, party) {
			return true
		}
	}
	return false
}

// holders are the leases that hold a pinhole. Most have one, and need no map.
type holders struct {
	one    *lease
	others map[*lease]struct{}
}

func (h *holders) add(l *lease) {
	switch {
	case h.one == nil:
		h.one = l
	case h.others == nil:
		h.others = map[*lease]struct{}{l: {}}
	default:
		h.others[l] = struct{}{}
	}
}

func (h *holders) remove(l *lease) {
	if h.one == l {
		h.one = nil
	}
	delete(h.others, l)
}

func (h *holders) all(yield func(*lease) bool) {
	if h.one != nil && !yield(h.one) {
		return
	}
	for l := range h.others {
		if !yield(l) {
			return
		}
	}
}

// publicPort returns that of a pinhole, or the zero value if it has none.
func publicPort(hole *nat.Pinhole) netip.AddrPort {
	if m := hole.Mapping(); m != nil {
		return m.Public()
	}
	return netip.AddrPort{}
}

// What is stored of a pinhole must change only by setMapping, setCalledFrom and offerTo.

func (a *ALGs) setMapping(hole *nat.Pinhole, m *nat.Mapping) {
	old := publicPort(hole)
	hole.SetMapping(m)
	if publicPort(hole) != old {
		a.touchHolders(a.grants[hole])
	}
}

func (a *ALGs) setCalledFrom(hole *nat.Pinhole, from netip.Addr) {
	if g := a.grants[hole]; g.calledFrom != from {
		g.calledFrom = from
		a.touchHolders(g)
	}
}

func (a *ALGs) offerTo(hole *nat.Pinhole, zone string) {
	if g := a.grants[hole]; !slices.Contains(g.offeredTo, zone) {
		g.offeredTo = append(g.offeredTo, zone)
		a.touchHolders(g)
	}
}

func (a *ALGs) openPinhole(key nat.PinholeKey, purpose alg.Purpose, m mode, payer *nat.Owner) (*nat.Pinhole, error) {
	hole, err := a.pinholes.Open(key, payer)
	if err != nil {
		return nil, reason.ForLimit(err, reason.PinholeShare, reason.PinholeLimit)
	}
	if g := a.grants[hole]; g != nil {
		g.spent = false // the port has been announced again
		return hole, nil
	}
	g := &grant{purpose: purpose, mode: m}
	a.grants[hole] = g
	if purpose == alg.Signalling && key.Target.Endpoint.Kind == nat.Local {
		g.listener = a.listeners.add(hole)
	}
	if ep := key.Target.Endpoint; purpose == alg.Media && ep.Kind == nat.Local && key.Proto == nat.UDP {
		// The media may take a flow left from the last call. But one to a STUN
		// server must not pass for the media's sender.
		for _, fe := range a.table.AtPort(ep.ID, key.Target.Port) {
			if f := table.Of(fe.Flow); f.Ends[fe.Side].Pinhole == nil && Following(f) == "" {
				a.attach(hole, f, fe.Side)
			}
		}
		g.excused, _ = a.senders(hole, nat.Endpoint{})
	}
	return hole, nil
}

func (a *ALGs) releasePinhole(hole *nat.Pinhole) {
	if g := a.grants[hole]; g != nil && g.purpose == alg.Media {
		a.hangUps.note(a.now, hole) // while it still has its public port
	}
	flows, closed := a.pinholes.Release(hole)
	if !closed {
		return
	}
	g := a.grants[hole]
	delete(a.grants, hole)
	a.site.Faces.Release(g.use)
	if g.listener != nil {
		a.listeners.remove(hole, g.listener)
	}
	if g.purpose == alg.Media && hole.Target.Endpoint.Kind == nat.Local {
		for _, fe := range flows {
			a.table.End(a.now, table.Of(fe.Flow))
		}
	}
}

// find returns an open pinhole, unless a chore may be about to close it: a departed
// machine has left it, or its ALG is now off.
func (a *ALGs) find(key nat.PinholeKey) *nat.Pinhole {
	hole, hosts := a.pinholes.Find(key), a.site.Hosts
	if hole == nil || hosts.Of(key.Target.Endpoint).IsDeparting() || hosts.Of(key.Party).IsDeparting() {
		return nil
	}
	if p := a.grants[hole].mode.plugin; p.isOff() || hosts.Of(key.Target.Endpoint).Disables(p.Name) {
		return nil
	}
	return hole
}

// PinholeFor returns the pinhole that is open between a target and a party now, or nil.
func (a *ALGs) PinholeFor(t nat.Target, proto nat.Proto, party nat.Endpoint) *nat.Pinhole {
	if len(a.grants) == 0 {
		return nil
	}
	if hole := a.find(nat.PinholeKey{Target: t, Proto: proto, Party: party}); hole != nil && t.Port != 0 && !a.grants[hole].spent {
		return hole
	}
	if hole := a.find(nat.PinholeKey{Target: t, Proto: proto}); hole != nil {
		g := a.grants[hole]
		if n, among := a.senders(hole, party); among || n <= g.excused || g.expects(hole, party) {
			return hole
		}
	}
	if proto == nat.TCP {
		if hole := a.alsoForTCP(a.find(nat.PinholeKey{Target: t, Proto: nat.UDP, Party: party})); hole != nil {
			return hole
		}
	}
	// The passive ports of a server are one pinhole, with no port.
	if h := a.site.Hosts.Of(t.Endpoint); t.Port >= nat.FirstUnprivileged && (h == nil || h.PassivePorts.Contains(t.Port)) {
		return a.find(nat.PinholeKey{Target: nat.Target{Endpoint: t.Endpoint}, Proto: proto, Party: party})
	}
	return nil
}

// LeadTo reports whether any pinhole leads to a port.
func (a *ALGs) LeadTo(t nat.Target, proto nat.Proto) bool {
	return a.pinholes.LeadTo(t, proto) && !a.site.Hosts.Of(t.Endpoint).IsDeparting()
}

// Admits implements peering.Media.
func (a *ALGs) Admits(host, party nat.Endpoint) bool { return a.pinholes.Admit(host, party) }

// AgreedSource returns the public address that the far side of an arranged flow
// expects it from, if that still leads out.
func (a *ALGs) AgreedSource(caller, callee *nat.Pinhole) (netip.Addr, bool) {
	if caller != nil && caller.Mapping() != nil && a.site.CanSendFrom(caller.Mapping().Public().Addr()) {
		return caller.Mapping().Public().Addr(), true
	}
	if g := a.grants[callee]; g != nil && a.site.CanSendFrom(g.calledFrom) {
		return g.calledFrom, true
	}
	return netip.Addr{}, false
}

// senders returns how many flows have brought media to a pinhole, and whether
// one of them is from party.
func (a *ALGs) senders(hole *nat.Pinhole, party nat.Endpoint) (n int, among bool) {
	for _, fe := range hole.Flows() {
		a.table.Refresh(table.Of(fe.Flow))
		if far := &fe.Flow.Ends[fe.Side.Other()]; far.Heard() {
			n++
			among = among || far.Target().Endpoint == party
		}
	}
	return n, among
}

// widen lets a media pinhole admit one new sender, unless party already is one.
func (a *ALGs) widen(hole *nat.Pinhole, party nat.Endpoint) {
	if n, among := a.senders(hole, party); !among {
		a.grants[hole].excused = n
	}
}

// attach ties a new flow to the pinhole that it uses at one end.
func (a *ALGs) attach(hole *nat.Pinhole, f *table.Flow, at nat.Side) {
	g := a.grants[hole]
	if g == nil || g.purpose == alg.Signalling || g.purpose == alg.Data && at == nat.Caller {
		return
	}
	g.used, g.spent = true, g.purpose == alg.Data && hole.Target.Port != 0
	if !hole.Attach(&f.Flow, at) {
		a.counters.Event("pinhole", "flow_limit")
	}
}

// publish gives a pinhole a public port on an uplink. If next is not nil, that
// pinhole gets the port after it.
func (a *ALGs) publish(h *site.Host, uplink *site.Link, hole, next *nat.Pinhole) (netip.AddrPort, error) {
	addr, err := a.site.PublicAddr(h, uplink)
	if err != nil {
		return netip.AddrPort{}, err
	}
	return a.publishAt(h, addr, hole, next)
}

func (a *ALGs) publishAt(h *site.Host, addr netip.Addr, hole, next *nat.Pinhole) (netip.AddrPort, error) {
	s := h.Socket(hole.Proto, hole.Target.Port, addr)
	var first, second *nat.Mapping
	var err error
	if next == nil {
		first, err = a.mapPort(h, s)
	} else {
		first, second, err = a.table.MapPair(a.now, h, s)
	}
	if err != nil {
		return netip.AddrPort{}, err
	}
	a.setMapping(hole, first)
	if second != nil {
		a.setMapping(next, second)
	}
	return first.Public(), nil
}

func (a *ALGs) mapPort(h *site.Host, s nat.Socket) (*nat.Mapping, error) {
	if a.WouldSplit(h, s) {
		return a.table.MapElsewhere(a.now, h, s)
	}
	return a.table.Map(a.now, h, s)
}

// Lend implements peering.Media.
func (a *ALGs) Lend(now time.Time, zone string, p cetp.Port) (netip.AddrPort, error) {
	a.now = now
	h := a.site.Hosts.ByIDOrAlias(p.Host)
	hole := a.offered(h, p.Proto, p.Port, zone)
	if hole == nil {
		return netip.AddrPort{}, &cetp.Refusal{Reason: cetp.Denied, Text: "the host has not offered that port to you"}
	}
	var next *nat.Pinhole
	if p.Pair {
		next = a.offered(h, p.Proto, p.Port+1, zone)
	}
	exit, err := a.site.Exit(h)
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer a.saveTouched()
	return a.publish(h, exit, hole, next)
}

// offered returns the media pinhole that h, which may be nil, has offered to a peer.
func (a *ALGs) offered(h *site.Host, proto nat.Proto, port uint16, zone string) *nat.Pinhole {
	if h == nil {
		return nil
	}
	hole := a.find(nat.PinholeKey{Target: nat.Target{Endpoint: h.Endpoint(), Port: port}, Proto: proto})
	if hole == nil || !slices.Contains(a.grants[hole].offeredTo, zone) {
		return nil
	}
	return hole
}

// FollowOwnTransit takes from pinholes the public ports that a new transit outdates:
// those of the old one, and those that registrations got before the site had an
// anchor. Each renewal would otherwise go by them, for ever.
func (a *ALGs) FollowOwnTransit(old cetp.Transit) {
	for hole, g := range a.grants {
		m := hole.Mapping()
		if m == nil || a.site.OwnTransit().Has(m.Public()) {
			continue
		}
		if old.Has(m.Public()) || g.purpose == alg.Signalling && a.leavesByAnchor(hole.Target.Endpoint) {
			a.setMapping(hole, nil)
		}
	}
	a.saveTouched()
}

func (a *ALGs) leavesByAnchor(ep nat.Endpoint) bool {
	h := a.site.Hosts.Of(ep)
	if h == nil {
		return false
	}
	l, err := a.site.Exit(h)
	return err == nil && l == a.site.Anchor()
}
