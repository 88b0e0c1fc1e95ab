package kernel

import (
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

// This file has the rules for what the machine itself receives and sends.

// input closes the machine to peers. The engine cannot know every address that the
// kernel takes for its own, such as a broadcast or one on a link that we do not manage.
func (r *ruleset) input(c chain) {
	c.add(markKind(mark.Own), accept())
	for _, l := range r.plan.links(nat.Peer) {
		c.add(inName(l.Name), countAndDrop())
	}
	r.seal(c)
}

// deliver gives the engine a second look at a packet that it left to the kernel, if the kernel's
// NAT had no use for it either. It also keeps isolated realms from the machine's services.
func (r *ruleset) deliver(c chain) {
	c.add(markKind(mark.Own), accept())
	c.add(notInAny(r.managed), accept())
	c.add(isEstablished(), accept())
	c.add(isNATed(), accept())
	c.add(dstIn(r.lent), goTo(toEngineSingly))

	isolated := r.chain("isolated")
	for _, p := range []byte{unix.IPPROTO_ICMP, unix.IPPROTO_IGMP} {
		isolated.add(proto(p), accept())
	}
	isolated.add(proto(unix.IPPROTO_TCP), dstPort(dnsPort), accept())
	isolated.add(proto(unix.IPPROTO_UDP), dstPort(dnsPort), accept())
	isolated.add(proto(unix.IPPROTO_UDP), dstPort(dhcpPort), accept())
	for _, l := range r.plan.links(nat.Local) {
		if l.Isolated {
			isolated.add(proto(unix.IPPROTO_UDP), dstPort(pcpPort), socketMark(mark.Service.On(l.Index)), accept())
			c.add(inName(l.Name), goTo(isolated.Name))
		}
	}
	isolated.add(goTo(toEngineSingly))

	c.add(dstNotIn(r.shared), accept())
	c.add(hasSocket(), accept())
	for _, p := range transports {
		c.add(proto(p), goTo(toEngineSingly))
	}
}

// output catches the kernel's answers to our flows' packets, such as "host
// unreachable" or an operator's reject, which must be translated back.
func (r *ruleset) output(c chain) {
	c.add(proto(unix.IPPROTO_UDP), accept())
	marked, unmarked := r.answerChain("answer", false), r.answerChain("answer-unmarked", true)
	for _, k := range ourFlows {
		c.add(markFamily(k), proto(unix.IPPROTO_ICMP), marked)
		c.add(markFamily(k), proto(unix.IPPROTO_TCP), marked)
	}
	c.add(markKind(mark.Passed), proto(unix.IPPROTO_ICMP), marked)

	// The operator may have replaced that mark. The engine leaves alone what has no flow.
	for _, k := range []mark.Kind{mark.Injected, mark.Resent, mark.RoutedFrom} {
		c.add(markKind(k), accept())
	}
	c.add(r.toProxied(), accept())
	c.add(icmpType(unreachable), member(quotedDst(), r.inner, true), member(quotedDst(), r.routers, false), outAny(r.managed), unmarked)
	c.add(isReset(), srcIn(r.inner), srcNotIn(r.routers), outAny(r.managed), unmarked)
}

// answerChain returns the way to the queue. The kernel will not queue the answer to a first
// packet, as the two share a connection that conntrack has yet to confirm. A copy has none.
func (r *ruleset) answerChain(name string, bypass bool) term {
	c := r.chain(name)
	if r.tracked && r.full {
		c.add(isUnconfirmed(), sendCopy(), drop())
	}
	c.add(r.queue(OtherQueue, bypass))
	return goTo(name)
}

func (r *ruleset) untrackOutput(c chain) { c.add(markKind(mark.Injected), notrack()) }

// toProxy gives the engine what the machine's own programs send to a proxy address. It comes
// after conntrack, so that conntrack has each connection as its program sees it.
func (r *ruleset) toProxy(c chain) {
	c.add(r.toProxied(), notMarkKind(mark.Injected), notMarkKind(mark.Resent), goTo(toEngine))
}
