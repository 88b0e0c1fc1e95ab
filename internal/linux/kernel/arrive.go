package kernel

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

// This file has the rules that a packet meets before it is routed. A packet goes to the engine
// if only the engine can find its real destination. What a realm sends to a real address goes on
// as it is, for the machine to route.

// arrive comes before all else. It is needed only where realms overlap.
func (r *ruleset) arrive(c chain) {
	c.add(markKind(mark.Steered), setMark(0)) // it was meant for a tunnel's outer packet
	// The kernel's reassembly would mix up the fragments of realms that overlap.
	realms := r.plan.links(nat.Local)
	for i, l := range realms {
		if slices.ContainsFunc(realms[:i], l.overlaps) {
			c.add(inName(l.Name), isFragment(), notrack())
		}
	}
}

func (r *ruleset) prerouting(c chain) {
	c.add(markFamily(mark.Translated), accept()) // by eBPF
	c.add(markFamily(mark.Cached), accept())
	r.ownChain()
	for _, l := range r.plan.Links {
		next := "from-" + l.Name
		switch l.Kind {
		case nat.Local:
			r.realmChain(l)
		case nat.Public:
			r.uplinkChain(l)
		default:
			next = toEngine
		}
		c.add(inName(l.Name), goTo(next))
	}
	// An uplink that has only just appeared.
	c.add(inAny(r.uplinks), dstType(unix.RTN_UNICAST), goTo(toEngine))
	c.add(inAny(r.uplinks), dstIn(r.shared), goTo("own"))
}

// linkChain starts the chain of a realm or an uplink.
func (r *ruleset) linkChain(l Link) chain {
	c := r.chain("from-" + l.Name)
	c.add(dstType(unix.RTN_BROADCAST), accept())
	c.add(dstWithin(multicast), accept())
	c.add(localSrc(), goTo(toEngine)) // accept_local would let it in
	return c
}

func (r *ruleset) realmChain(l Link) {
	valid := r.chain("host-" + l.Name)
	service := setMark(mark.Service.On(l.Index))
	for _, p := range l.Addrs {
		own := dstWithin(netip.PrefixFrom(p.Addr(), 32))
		valid.add(own, proto(unix.IPPROTO_UDP), dstPort(dnsPort), service, accept())
		valid.add(own, proto(unix.IPPROTO_TCP), dstPort(dnsPort), service)
		valid.add(own, proto(unix.IPPROTO_UDP), dstPort(pcpPort), socketMark(mark.Service.On(l.Index)), service)
		valid.add(own, accept())
	}
	for _, p := range transports {
		valid.add(dstIn(r.shared), proto(p), dstPort(dnsPort), hasSocket(), service, accept())
	}
	valid.add(r.toProxied(), goTo(toEngine))
	valid.add(dstWithin(tags), goTo(toEngine))
	valid.add(notLocalDst(), accept())
	if r.plan.Coexist && !l.Isolated {
		valid.add(dstIn(r.routers), accept())
	}
	valid.add(goTo("own"))

	c := r.linkChain(l)
	c.add(srcIn(r.subnets[l.Index]), goTo(valid.Name))
	// The operator may well log in from a subnet that is routed behind the realm.
	c.add(routedBack(), goTo(valid.Name))
	c.add(goTo(toEngine))
}

func (r *ruleset) uplinkChain(l Link) {
	c := r.linkChain(l)
	for _, p := range l.Addrs {
		c.add(srcWithin(p), goTo("own"))
	}
	for _, typ := range icmpErrors { // a provider's routers may use our subnets
		c.add(icmpType(typ), goTo("own"))
	}
	c.add(srcIn(r.inner), goTo(toEngine))
	if r.followsIPsec() {
		c.add(r.toProxied(), goTo(toEngine))
		c.add(wasDecrypted(), dstIn(r.inner), accept())
	}
	c.add(goTo("own"))
}

// ownChain takes the packets for an address of the machine, which its own programs share with
// NAT. Those for its programs pass, as they must never depend on the daemon. The rest go to the
// engine.
func (r *ruleset) ownChain() {
	c, unclaimed := r.chain("own"), goTo(toEngine)
	if r.kernelsFlows != nil {
		for _, p := range transports {
			c.add(proto(p), arrival.in(r.kernelsFlows), accept())
		}
	}
	if r.plan.Coexist {
		unclaimed = goTo(offerToEngine) // see deliver
		c.add(notLocalDst(), dstNotIn(r.inner), accept())
	}
	c.add(dstIn(r.lent), unclaimed)
	c.add(dstIn(r.routers), goTo(toEngine))
	c.add(notLocalDst(), goTo(toEngine))
	c.add(dstNotIn(r.shared), accept())
	// Only the engine can tell whose these are, but they pass if it is not there.
	c.add(isFragment(), goTo(offerToEngine))
	for _, p := range transports {
		for _, port := range []uint16{dnsPort, r.plan.CETPPort} {
			c.add(proto(p), dstPort(port), hasSocket(), setMark(mark.Service.On(0)), accept())
		}
	}
	c.add(socketMark(mark.Service.On(0)), setMark(mark.Service.On(0)), accept())
	c.add(hasSocket(), accept())
	for _, typ := range append([]byte{echoReply}, icmpErrors...) {
		c.add(icmpType(typ), goTo(offerToEngine))
	}
	for _, p := range transports {
		c.add(proto(p), unclaimed)
	}
	c.add(accept())
}

// untrack keeps packets from conntrack if it could make no sense of them, or if no rule would
// ask it about them.
func (r *ruleset) untrack(c chain) {
	if translated := markFamily(mark.Translated); r.tracked {
		// The answers to these will not have the same addresses in reverse.
		c.add(translated, inAny(r.realms), notrack())
		c.add(translated, localSrc(), notrack())
		c.add(translated, dstWithin(tags), notrack())
		return
	}
	c.add(markKind(mark.Service), accept())
	for _, k := range ourFlows {
		c.add(markFamily(k), notrack(), accept())
	}
	if !r.plan.Coexist {
		c.add(inAny(r.realms), dstType(unix.RTN_UNICAST), notrack())
		return
	}
	for _, p := range transports {
		c.add(proto(p), inAny(r.realms), routedToAny(r.uplinks), notrack())
	}
}

// forgetMark takes our mark from a connection. An operator who saves marks there would
// restore it to other packets, of which it is not true.
func (r *ruleset) forgetMark(c chain) {
	const top, loose = 0xff << 24, uint32(mark.Loose)
	c.add(ctMark(wholeMark, 0), accept())
	for _, k := range []mark.Kind{mark.RoutedFrom, mark.Resent, mark.Steered, mark.Passed} {
		c.add(ctMark(mark.KindMask, uint32(k)), maskCtMark(0))
	}
	c.add(ctMark(top|loose, uint32(mark.Translated)), maskCtMark(0))
	c.add(ctMark(top|loose, uint32(mark.Translated)|loose), maskCtMark(mark.LinkMask))
}

// passGuard gives a mark to each packet that has none yet, or the routing rules of guard.go
// would discard it. It comes after the operator's rules, so that those do not see the mark.
func (r *ruleset) passGuard(c chain) {
	forwarded := dstType(unix.RTN_UNICAST)
	if r.plan.Coexist {
		c.add(markKind(mark.Service), forwarded, setMark(0)) // DNAT has sent it elsewhere
	}
	c.add(isMarked(), accept())
	for _, l := range r.plan.links(nat.Local) {
		if r.plan.isShadowed(l) {
			c.add(inIndex(l.Index), dstType(unix.RTN_LOCAL), setMark(mark.Steered.On(l.Index)), accept())
			c.add(inIndex(l.Index), forwarded, setMark(mark.RoutedFrom.On(l.Index)), accept())
		}
	}
	if !r.plan.Coexist {
		c.add(inAny(r.managed), forwarded, setMark(mark.Routed.On(0)))
		return
	}
	if r.followsIPsec() {
		c.add(wasDecrypted(), forwarded, setMark(mark.Routed.On(0)), accept())
	}
	// Nothing else has got this far.
	c.add(inAny(r.exits), forwarded, dstIn(r.inner), notNATed(), setMark(mark.Translated.Toward(0, false)), accept())
	c.add(forwarded, setMark(mark.Routed.On(0)))
}
