package kernel

import (
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

// This file has the rules for a packet that has been routed. Between two of our
// interfaces it is the engine's, unless eBPF has it or the kernel's NAT does.

// forward drops what may not pass at all, and takes our mark off what the kernel is to carry. An
// operator's rule that accepts our mark then accepts only packets on which the engine has the
// last word.
func (r *ruleset) forward(c chain) {
	for _, name := range r.plan.AbsentRealms { // closed from when it appears until we have seen it
		c.add(inName(name), countAndDrop())
		c.add(outName(name), countAndDrop())
	}
	for _, l := range r.plan.Links {
		if l.Native != "" { // it has no IPv4 of its own
			c.add(inName(l.Native), countAndDrop())
		}
	}
	c.add(markKind(mark.Cached|mark.Loose), notOutAny(r.managed), setKind(mark.Halfway|mark.Loose)) // no program is there
	if r.full {
		c.add(markKind(mark.Cached|mark.Loose), willBeEncrypted(), setKind(mark.Routed))
	}
	for _, k := range ourFlows {
		if r.hidesMark {
			c.add(markKind(k), setMark(0))
			c.add(markFamily(k), maskMark(mark.LinkMask))
		}
		c.add(markFamily(k), accept())
	}
	for _, l := range r.plan.links(nat.Peer) {
		c.add(notInAny(r.managed), outName(l.Name), countAndDrop())
	}
	kernels := r.chain("kernels")
	kernels.add(markKind(mark.Routed), maskMark(mark.LinkMask))
	kernels.add(markKind(mark.RoutedFrom), setMark(0))
	if !r.plan.Coexist {
		c.add(markKind(mark.Service), countAndDrop()) // DNAT has taken it from our socket
		c.add(outAny(r.realms), notInAny(r.managed), countAndDrop())
		c.add(outAny(r.realms), dstType(unix.RTN_MULTICAST), countAndDrop())
		c.add(inAny(r.exits), notOutAny(r.managed), dstType(unix.RTN_UNICAST), countAndDrop())
		return
	}
	if r.hidesMark {
		c.add(goTo(kernels.Name))
	}
	c.add(notInAny(r.realms), goTo(kernels.Name))
	c.add(notOutAny(r.managed), goTo(kernels.Name))
	if r.followsIPsec() {
		c.add(willBeEncrypted(), goTo(kernels.Name))
	}
	c.add(outAny(r.realms), isNATed(), goTo(kernels.Name))
	for _, l := range r.plan.links(nat.Local) {
		if !l.Isolated {
			c.add(inName(l.Name), outName(l.Name), goTo(kernels.Name))
		}
	}
}

// judge asks the engine about what a realm opens and the kernel may go on to carry. It comes
// before the kernel's NAT, which would hide the sender.
func (r *ruleset) judge(c chain) {
	ask := goTo(toEngineSingly)
	c.add(notInAny(r.realms), accept())
	for _, k := range ourFlows {
		c.add(markFamily(k), accept())
	}
	c.add(dstWithin(multicast), accept())
	if !r.plan.Coexist {
		c.add(notOutAny(r.managed), ask)
		if r.full {
			c.add(willBeEncrypted(), countAndDrop())
		}
		return
	}
	for _, l := range r.plan.links(nat.Local) {
		if l.HasDenials && r.followsIPsec() {
			c.add(inName(l.Name), willBeEncrypted(), notEstablished(), ask)
		}
	}
	c.add(outAny(r.exits), isOtherProto(), notEstablished(), ask)
	c.add(outAny(r.exits), accept())
	c.add(isEstablished(), accept())
	c.add(isDNATed(), accept())
	for _, l := range r.plan.links(nat.Local) {
		if l.HasDenials {
			c.add(inName(l.Name), ask)
		} else if !l.Isolated {
			c.add(inName(l.Name), outName(l.Name), accept())
		}
	}
	c.add(outAny(r.realms), ask)
}

// postrouting lets a packet leave only by the link in its mark, whatever routing rules
// others have added, and has the engine finish or check the rest.
func (r *ruleset) postrouting(c chain) {
	r.finishChain()
	c.add(outIndex(loopback), accept())
	if r.kernelsFlows != nil {
		r.avoidClashes(c)
	}
	c.add(markKind(mark.Cached|mark.Loose), accept())
	if !r.plan.Coexist {
		c.add(markKind(mark.Routed), inAny(r.realms), goTo(finish)) // even if a new NAT rule has had it
		c.add(markKind(mark.RoutedFrom), inAny(r.realms), goTo(finish))
	}
	onItsLink := r.chain("on-its-link")
	onItsLink.add(markKind(mark.Halfway), goTo(toEngine))
	// A joined datagram that the operator's firewall has let through goes back, to be
	// cut up. A translated packet is a fragment for no other reason.
	onItsLink.add(markFamily(mark.Translated), isFragment(), r.queue(FragmentQueue, false))
	arrived := r.arrivedChain(onItsLink)
	c.add(isSteered(), goTo(r.steeredChain(onItsLink, arrived).Name))
	c.add(markFamily(mark.Translated), goTo(arrived.Name))
	c.add(markFamily(mark.Halfway), goTo(finish))
	c.add(markKind(mark.Resent), goTo(toEngineSingly))
	if r.plan.Coexist {
		r.leaveToKernel(c)
		c.add(markIs(uint32(mark.Routed)), outAny(r.realms), isAnswer(), setMark(mark.Answering.On(0)))
	} else {
		c.add(localSrc(), accept()) // a tunnel's outer packet seems to come from its device
		c.add(dstWithin(multicast), accept())
	}
	c.add(inAny(r.realms), goTo(finish))
	c.add(inAny(r.exits), goTo(arrived.Name))
}

func (r *ruleset) steeredChain(onItsLink, arrived chain) chain {
	c := r.chain("steered")
	for _, l := range r.plan.Links {
		c.add(markedFor(l.Index), outIndex(l.Index), goTo(onItsLink.Name))
		c.add(markedFor(l.Index), countAndDrop())
	}
	// Their link has gone. A socket's packets may still find another way.
	c.add(markKind(mark.Cached), countAndDrop())
	c.add(markKind(mark.Injected), countAndDrop())
	c.add(markKind(mark.Translated), goTo(arrived.Name))
	c.add(markKind(mark.Halfway), goTo(finish))
	return c
}

// leaveToKernel accepts what is not ours.
func (r *ruleset) leaveToKernel(c chain) {
	c.add(notInAny(r.managed), accept())
	c.add(localSrc(), accept()) // the kernel's NAT has had it, or it is a tunnel's outer packet
	c.add(dstWithin(multicast), accept())
	for _, l := range r.plan.links(nat.Peer) {
		c.add(inName(l.Name), goTo("arrived"))
		c.add(outName(l.Name), goTo(toEngineSingly))
	}
	c.add(notOutAny(r.managed), accept())
	if r.followsIPsec() {
		c.add(outAny(r.uplinks), willBeEncrypted(), accept())
	}
	c.add(outAny(r.realms), isNATed(), accept())
	c.add(outAny(r.uplinks), inAny(r.uplinks), accept())
	c.add(outAny(r.uplinks), isNATed(), srcNotIn(r.inner), accept())
	c.add(inAny(r.realms), outAny(r.realms), isOtherProto(), accept())
	for _, l := range r.plan.links(nat.Local) {
		if !l.Isolated {
			c.add(inName(l.Name), outName(l.Name), accept())
		}
	}
}

const finish = "finish"

// finishChain sends packets to the engine, to have their source translated. It hands over
// aggregates only where they are sure to leave by the link that they were routed to.
func (r *ruleset) finishChain() {
	c := r.chain(finish)
	for _, l := range r.plan.Links {
		soleExit := l.Kind == nat.Public && !r.plan.SeveralUplinks && !r.plan.Anchored
		if soleExit || l.Kind == nat.Local && !r.plan.isShadowed(l) {
			c.add(outName(l.Name), goTo(toEngine))
		} else if l.Kind == nat.Peer {
			c.add(outName(l.Name), r.toProxied(), goTo(toEngine))
		}
	}
	c.add(goTo(toEngineSingly))
}

// arrivedChain is for packets that have been translated, and then routed by the machine.
// Prerouting lets no other packet from outside have a host's address. But two realms may have
// that address, so the engine checks the link unless the realm overlaps no other.
func (r *ruleset) arrivedChain(onItsLink chain) chain {
	c := r.chain("arrived")
	for _, l := range r.plan.links(nat.Local) {
		if r.plan.Coexist && !r.plan.isShadowed(l) {
			c.add(outName(l.Name), dstIn(r.subnets[l.Index]), goTo(onItsLink.Name))
		}
	}
	c.add(goTo(toEngineSingly))
	return c
}

// leave takes off the marks that routing heeds, as a tunnel device would heed them again.
// The mark of a flow's packet is still needed, to answer if ARP fails.
func (r *ruleset) leave(c chain) {
	c.add(outIndex(loopback), accept())
	for _, isRefusal := range []term{isReset(), icmpType(unreachable)} { // or eBPF drops it; see refusals.h
		c.add(isRefusal, outAny(r.managed), localSrc(), setKind(mark.Passed), accept())
	}
	c.add(markKind(mark.Service), setMark(0), accept())
	c.add(markKind(mark.Translated), setKind(mark.Passed), accept())
	for _, k := range []mark.Kind{mark.Routed, mark.Translated | mark.Loose, mark.Halfway | mark.Loose} {
		c.add(markIs(uint32(k)), inAny(r.managed), setKind(mark.Passed), accept())
		c.add(markKind(k), maskMark(mark.LinkMask), accept()) // the rest is the operator's
	}
	c.add(markFamily(mark.Cached), accept()) // for eBPF
	c.add(markKind(mark.Halfway), setKind(mark.Passed), accept())
	c.add(markKind(mark.RoutedFrom), inAny(r.managed), setMark(mark.Passed.On(0)), accept())
	for _, k := range []mark.Kind{mark.Injected, mark.Steered, mark.Passed, mark.RoutedFrom} {
		c.add(markKind(k), setMark(0), accept())
	}
	for _, k := range []mark.Kind{mark.Resent, mark.Clashing, mark.Answering} {
		c.add(markKind(k), setMark(mark.Passed.On(0)))
	}
}
