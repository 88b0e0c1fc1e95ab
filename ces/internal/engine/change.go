package engine

import (
	"slices"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/dhcp"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/table"
	"customeredge/cetp"
	"customeredge/nat"
)

// This file takes changes to the config, the machine and the peers. Each holds for the
// next packet that the engine sees. Ending what it forbids is left to [Engine.Work].

// Reload changes to a new config. The zone, the proxy pool and the number of flows
// must be as before. Call ReservePorts afterwards, as the forwards may have changed.
func (e *Engine) Reload(now time.Time, cfg *config.Config, ifaces map[string]config.Interface, tunnelName string) {
	e.now = now
	coursesChange := cfg.Coexist != e.Site.Config.Coexist || !slices.EqualFunc(cfg.Realms, e.Site.Config.Realms, func(a, b config.Realm) bool {
		return a.Isolated == b.Isolated
	})
	e.Site.Reload(now, cfg)
	e.cutOffDeparted()
	revoked := e.Public.Reload()
	e.Web.Reload()
	e.setOwnTransit(e.Peers.ReviewOwnTransit())
	e.SetInterfaces(now, ifaces, tunnelName)
	e.ALGs.Reload()
	e.Peers.Reload(now)
	e.revokeUnless(func(now time.Time, f *table.Flow) bool {
		return e.Router.stillAdmits(now, f, f.Granted && !revoked[f.Ends[nat.Callee].Mapping])
	})
	if coursesChange {
		e.Table.SweepCache(func(*nat.End) bool { return true })
	}
	e.saveSetup()
	e.wake(func(reason.Wait) bool { return true })
}

// revokeUnless has the flows that fail a review ended, and counted.
func (e *Engine) revokeUnless(passes table.Review) {
	e.Table.Sweep(func(now time.Time, f *table.Flow) bool {
		ok := passes(now, f)
		if !ok {
			e.Counters.Event("flow", "revoked")
		}
		return ok
	})
}

// SetInterfaces tells the engine the machine's interfaces by name, and which
// is the tunnel. Flows end if a link or public address that they use has gone and does
// not soon return, or if the link now leads to another realm.
func (e *Engine) SetInterfaces(now time.Time, ifaces map[string]config.Interface, tunnelName string) {
	e.now = now
	change := e.Site.SetInterfaces(now, ifaces, tunnelName)
	e.machine.ifaces, e.machine.tunnelName, e.machine.reviewAt = ifaces, tunnelName, e.Site.NextReview(now)
	for _, m := range change.Moved {
		e.Table.Move(m)
	}
	e.cutOffDeparted() // the gateway's own machine may have moved
	e.Site.Faces.SearchSoon(now)
	e.answers = make(map[*site.Link]*answerRates)
	for link := range e.fragments {
		if l := e.Site.Link(link); l == nil || !l.Up || slices.Contains(change.Lost, link) {
			e.dropFragments(link)
		}
	}
	e.Peers.ReviewTransits()
	e.Peers.ReviewSubnets()
	// The gateway does this for TCP and UDP. ICMP has no sockets, and only the transits to reserve.
	e.ReservePorts(now, nat.ICMP, new(nat.PortSet))

	isGone := func(m *nat.Mapping) bool { return m != nil && !e.Site.Owns(m.Public()) }
	e.Public.EndPortMaps(isGone)
	e.Table.SweepEnds(func(end *nat.End) bool { return isOn(end, change.Lost) || isGone(end.Mapping) })
	e.leaveAbandonedUplinks()
	// An uplink has a new source address, perhaps because the old one led nowhere. End the unanswered
	// flows from the old one, or their hosts' retries would keep to it.
	if len(change.Replaced) > 0 {
		e.Table.Sweep(func(_ time.Time, f *table.Flow) bool {
			m := f.Ends[nat.Caller].Mapping
			return m == nil || !slices.Contains(change.Replaced, m.Public().Addr()) || e.Table.Refresh(f) != nat.Opening
		})
	}
	if change.Shrunk && e.machine.recheckAt.IsZero() {
		e.machine.recheckAt = now.Add(site.BriefAbsence)
	}
	if len(change.Resized) > 0 {
		e.Table.SweepCache(func(end *nat.End) bool { return isOn(end, change.Resized) })
	}
}

// interfaces is what the engine was last told of the machine's.
type interfaces struct {
	ifaces     map[string]config.Interface
	tunnelName string
	reviewAt   time.Time // when what is away may be given up; zero if nothing is
	recheckAt  time.Time // when hosts whose route has gone lose their flows; likewise
}

// giveUpAbsent ends the flows of what has gone, and not returned.
func (e *Engine) giveUpAbsent() {
	m := &e.machine
	if !m.reviewAt.IsZero() && !e.now.Before(m.reviewAt) {
		e.SetInterfaces(e.now, m.ifaces, m.tunnelName)
	}
	if !m.recheckAt.IsZero() && !e.now.Before(m.recheckAt) {
		m.recheckAt = time.Time{}
		e.revokeUnless(func(now time.Time, f *table.Flow) bool { return e.Router.stillAdmits(now, f, f.Granted) })
	}
}

func isOn(end *nat.End, links []nat.Link) bool { return slices.Contains(links, end.Tuple().Link) }

// SetFailed names the uplinks that have a carrier, but lead nowhere.
func (e *Engine) SetFailed(now time.Time, names []string) {
	e.now = now
	e.Site.SetFailed(names)
	e.leaveAbandonedUplinks()
}

// leaveAbandonedUplinks ends the flows on a dead uplink. Their hosts would otherwise
// keep them alive, and never try the one that works. A connection cannot move, so it waits
// for an uplink that may recover.
func (e *Engine) leaveAbandonedUplinks() {
	links := e.Site.Abandoned()
	if len(links) == 0 {
		return
	}
	hopeless := slices.DeleteFunc(slices.Clone(links), func(l nat.Link) bool { return e.Site.MayRecover(e.now, l) })
	e.Table.SweepEnds(func(end *nat.End) bool {
		return isOn(end, hopeless) || end.Tuple().Proto != nat.TCP && isOn(end, links)
	})
}

// ReservePorts keeps NAT off the ports that the gateway's own sockets have or may be
// given, and off those that are forwarded or lent to peers. It ends the flows that
// are on them, and moves the pinholes off them.
func (e *Engine) ReservePorts(now time.Time, proto nat.Proto, ports *nat.PortSet) {
	e.now = now
	e.Site.OwnPorts[proto] = ports
	reserved := *ports
	e.Public.AddForwarded(proto, &reserved)
	for _, p := range e.Site.Config.Peers {
		for port := int(p.Transit.First); port != 0 && port <= int(p.Transit.Last); port++ {
			reserved.Add(uint16(port))
		}
	}
	evicted := make(map[*nat.Mapping]bool)
	for _, m := range e.Table.Ports.Reserve(proto, &reserved) {
		evicted[m] = true
	}
	if len(evicted) > 0 {
		e.Public.EndPortMaps(func(m *nat.Mapping) bool { return evicted[m] })
		e.ALGs.Evict(evicted)
		e.Table.SweepEnds(func(end *nat.End) bool { return evicted[end.Mapping] })
	}
}

// SetDHCP takes all of a realm's current DHCP leases. They hold as Work gets to them.
func (e *Engine) SetDHCP(realm string, all []dhcp.Lease) { e.Site.Hosts.SetDHCP(realm, all) }

// cutOffDeparted ends all that the hosts who have departed had open.
func (e *Engine) cutOffDeparted() {
	e.Edge.followFaces()
	hosts := e.Site.Hosts.Departed()
	if len(hosts) == 0 {
		return
	}
	e.ALGs.CutOff(hosts)
	e.Public.CutOff(e.now, hosts)
	flows := 0
	for _, h := range hosts {
		e.Peers.CutOff(h)
		flows += h.Flows()
	}
	if flows > 0 {
		e.Table.SweepEnds(func(end *nat.End) bool { return hosts[end.Host] != nil })
	}
	e.chores.Then(func() {
		for _, h := range hosts {
			h.ClearedUp()
		}
	})
}

// HandlePeer takes an event from the CETP node.
func (e *Engine) HandlePeer(now time.Time, ev cetp.Event) {
	e.now = now
	e.Peers.Handle(now, ev)
	switch {
	case ev.Peer != e.Site.Config.Anchor:
	case ev.Kind == cetp.Gone:
		e.setOwnTransit(e.Peers.LoseOwnTransit())
	default:
		e.setOwnTransit(e.Peers.ReviewOwnTransit())
	}
	e.wake(func(w reason.Wait) bool { return w.MayBeFor(ev.Peer) })
}

// Block refuses a peer's host for a time, as [peering.Peers.Block] describes.
func (e *Engine) Block(now time.Time, name string, d time.Duration) (int, error) {
	e.now = now
	return e.Peers.Block(now, name, d)
}

// setOwnTransit moves the site to what its anchor lends it now.
func (e *Engine) setOwnTransit(t cetp.Transit) {
	old := e.Site.OwnTransit()
	if t == old {
		return
	}
	isOld := func(m *nat.Mapping) bool { return m != nil && old.Has(m.Public()) }
	e.Public.EndPortMaps(isOld)
	e.Table.SweepEnds(func(end *nat.End) bool { return isOld(end.Mapping) })
	if t.Public == old.Public {
		e.chores.Finish(e.now) // or a new flow could find an old one's port, which is no longer ours
	}
	e.Site.SetOwnTransit(t)
	e.Table.Ports.Confine(t.Public, t.First, t.Last)
	e.ALGs.FollowOwnTransit(old)
}
