package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/policy"
	"customeredge/internal/admin"
	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/kernel"
	"customeredge/nat"
)

// This file finds where the operator's firewall and the config disagree.

var forwarding = []firewall.Hook{firewall.Forward, firewall.Postrouting}

// A blockage is the ways that one barrier stops, and that one rule would open.
type blockage struct {
	barrier firewall.Barrier
	level   admin.Level
	in, out string
}

type blockages struct {
	order []blockage
	what  map[blockage][]string
}

func (bs *blockages) add(b blockage, what string) {
	if bs.what == nil {
		bs.what = make(map[blockage][]string)
	}
	if bs.what[b] == nil {
		bs.order = append(bs.order, b)
	}
	if all := bs.what[b]; len(all) == 0 || all[len(all)-1] != what {
		bs.what[b] = append(all, what)
	}
}

func (bs *blockages) report(r *report) {
	for _, b := range bs.order {
		verb := "drops"
		if !b.barrier.Total {
			verb = "drops all but some of"
		}
		r.add(b.level, fmt.Sprintf("%v %s %s", b.barrier, verb, sample(bs.what[b])),
			"Accept what the gateway admits by its mark, now and in your saved rules:\n"+b.barrier.Opening(b.in, b.out))
	}
}

// stoppers returns the barriers that let none of some packets pass.
func (e *examination) stoppers(p firewall.Packet, hooks ...firewall.Hook) []firewall.Barrier {
	return slices.DeleteFunc(e.machine.Firewall.Walk(p, hooks...).Barriers, func(b firewall.Barrier) bool { return !b.Total })
}

func (e *examination) checkForward(_ context.Context, r *report) {
	e.canRead(r)
	var found blockages
	if e.Config == nil {
		for _, b := range e.stoppers(firewall.Packet{Ours: true}, forwarding...) {
			found.add(blockage{b, admin.Fault, "", ""}, "the gateway's packets")
		}
		found.report(r)
		r.otherwise("no chain drops all the gateway's packets")
		return
	}
	closed := e.findWaysOut(&found)
	e.findWaysIn(&found)
	e.findCrossings(&found)
	e.findNeighbours(&found)
	found.report(r)
	if len(found.order) > 0 && e.machine.Firewall.OursUntracked && e.tracksWithCoexist() {
		r.warn(`the gateway's packets are untracked here, so "ct state established" does not match them`, setCoexist+" They are then tracked.")
	}
	e.checkMarks(r)
	e.checkSources(r)

	text := "the firewall passes what the config admits"
	if len(closed) > 0 {
		text += ", but keeps " + sample(closed) + " from the Internet"
	}
	if slices.ContainsFunc(e.realms, func(to realm) bool { return e.stopsSome(e.pinholes(to, "")) }) {
		text += "; it drops what an ALG lets in, such as active FTP"
	}
	r.otherwise(text)
}

func (e *examination) tracksWithCoexist() bool {
	p := e.Plan
	p.Coexist = true
	return kernel.FitFor(p).Tracked() && e.machine.Firewall.Has((*firewall.Rule).TestsState)
}

func (e *examination) stopsSome(ways []way) bool {
	return slices.ContainsFunc(ways, func(w way) bool { return len(e.machine.Firewall.Walk(w.packet, forwarding...).Barriers) > 0 })
}

// findWaysOut returns the realms that have no Internet. That is the operator's choice,
// unless it holds for every realm.
func (e *examination) findWaysOut(found *blockages) (closed []string) {
	const https = 443
	for n, by := range e.publicLinks() {
		toInternet := func(from realm) firewall.Packet {
			p := outbound(from, by)
			p.Proto, p.Ports = uint8(nat.TCP), [2]uint16{https, https} // a rule for ping or mail is not the Internet
			return p
		}
		level := admin.Fault
		if n > 0 {
			level = admin.Warning // it may be a private line to a peer
		}
		if stopped := e.findWayOut(found, level, "the Internet by "+by.Name, e.realms, toInternet); n == 0 {
			closed = stopped
		}
	}
	if len(e.Config.Peers) > 0 {
		callers := slices.DeleteFunc(slices.Clone(e.realms), func(from realm) bool { return from.config.Deny.Bar(policy.Caller{Kind: nat.Peer}) })
		e.findWayOut(found, admin.Fault, "peers", callers, func(from realm) firewall.Packet {
			p := outbound(from, e.tunnel)
			p.Dst, p.Proto = firewall.Within(e.Config.ProxyPool), uint8(nat.TCP)
			return p
		})
	}
	if slices.ContainsFunc(e.Config.Peers, func(p config.Peer) bool { return p.Transit.First != 0 }) && len(e.uplinks) > 0 {
		p := firewall.Packet{In: e.tunnel.Link(), Out: e.uplinks[0].Link(), Dst: firewall.Internet(), Ours: true}
		for _, b := range e.stoppers(p, forwarding...) {
			found.add(blockage{b, admin.Fault, p.In.Name, ""}, "the transit that is lent to peers")
		}
	}
	return closed
}

func (e *examination) findWayOut(found *blockages, level admin.Level, where string, realms []realm, class func(realm) firewall.Packet) (closed []string) {
	var all blockages
	for _, from := range realms {
		p := class(from)
		out, back := e.stoppers(p, forwarding...), e.stoppers(answers(p), forwarding...)
		if len(out) > 0 && e.passesByOwnMark(p) {
			out = nil
		}
		for _, b := range out {
			all.add(blockage{b, level, "", p.Out.Name}, "every realm's traffic to "+where)
		}
		for _, b := range back {
			all.add(blockage{b, level, p.Out.Name, ""}, "the answers from "+where)
		}
		if len(out)+len(back) > 0 {
			closed = append(closed, from.String())
		}
	}
	if len(closed) == len(realms) {
		for _, b := range all.order {
			found.add(b, all.what[b][0])
		}
	}
	return closed
}

// passesByOwnMark reports whether the operator's marks, which replace ours, can let packets pass.
func (e *examination) passesByOwnMark(p firewall.Packet) bool {
	p.Ours = false
	unmarked := p
	unmarked.Unmarked = true
	return len(e.stoppers(p, forwarding...)) == 0 && len(e.stoppers(unmarked, forwarding...)) > 0
}

func (e *examination) findWaysIn(found *blockages) {
	find := func(w way, level admin.Level) {
		for _, b := range e.machine.Firewall.Walk(w.packet, forwarding...).Barriers {
			at := blockage{b, level, w.packet.In.Name, ""}
			if !b.Total {
				at.level = admin.Warning
			}
			found.add(at, w.what)
		}
	}
	for _, w := range slices.Concat(e.waysIn(), e.fromClients()) {
		find(w, admin.Fault)
	}
	for _, to := range e.realms {
		var ways []way
		if to.config.PortMapping {
			ways = e.pinholes(to, "calls to the port maps of "+to.String())
		}
		if slices.ContainsFunc(e.Config.Hosts, func(h config.Host) bool { return h.SIPServer && h.Realm == to.config.Name }) {
			ways = append(ways, e.pinholes(to, "the media that callers send first to "+to.String())...)
		}
		for _, w := range append(ways, e.afterTakeover(to)...) {
			find(w, admin.Warning)
		}
	}
}

// findCrossings is for what a rule opens to other realms. To keep one of them out is the
// operator's choice, unless the firewall keeps them all out.
func (e *examination) findCrossings(found *blockages) {
	find := func(to realm, name string, addr netip.Addr, rules policy.Rules) {
		var all blockages
		for _, from := range e.realms {
			if from.Overlaps(to.Interface) || from.config.Isolated {
				continue
			}
			for _, w := range e.fromRealm(from, to, name, addr, rules) {
				barriers := e.stoppers(w.packet, forwarding...)
				if len(barriers) == 0 {
					return
				}
				for _, b := range barriers {
					all.add(blockage{b, admin.Warning, from.Name, to.Name}, w.what)
				}
			}
		}
		for _, b := range all.order {
			found.add(b, all.what[b][0])
		}
	}
	for _, to := range e.realms {
		find(to, to.String(), netip.Addr{}, to.config.Allow)
		for _, h := range e.Config.Hosts {
			if h.Realm == to.config.Name {
				find(to, h.Name, h.Address, h.Allow)
			}
		}
	}
}

// findNeighbours is for names within a realm, whose packets pass through the router.
func (e *examination) findNeighbours(found *blockages) {
	for _, r := range e.realms {
		hasNames := r.config.DHCPFile != "" || slices.ContainsFunc(e.Config.Hosts, func(h config.Host) bool { return h.Realm == r.config.Name })
		if r.config.Direct || r.config.Isolated || !hasNames {
			continue
		}
		p := r.Toward(r.Interface)
		p.Src, p.Ours, p.Untracked = firewall.Within(e.Config.ProxyPool), true, true
		for _, b := range e.stoppers(p, forwarding...) {
			found.add(blockage{b, admin.Warning, r.Name, r.Name}, fmt.Sprintf(`calls by name within %v, which lacks "direct: true"`, r))
		}
	}
}
