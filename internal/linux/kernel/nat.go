package kernel

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

// This file has the rules that keep the kernel's NAT off what is ours, and give it the rest.

// keepDestination keeps the operator's DNAT off what we have found a destination for.
func (r *ruleset) keepDestination(c chain) {
	for _, k := range ourFlows {
		c.add(markFamily(k), dnatToItself())
	}
	c.add(markKind(mark.Own), dnatToItself())
	if !r.plan.Coexist {
		c.add(inAny(r.realms), dstType(unix.RTN_UNICAST), dnatToItself())
	}
}

// oneResolver answers a host that asks the gateway's address in another realm, as where
// DHCP names one server to all. Our sockets each serve one realm at its own addresses.
func (r *ruleset) oneResolver(c chain) {
	for _, l := range r.plan.links(nat.Local) {
		for _, p := range l.Addrs {
			c.add(inName(l.Name), dstWithin(netip.PrefixFrom(p.Addr(), 32)), accept())
		}
	}
	for _, p := range transports {
		c.add(inAny(r.realms), dstIn(r.routers), proto(p), dstPort(dnsPort), redirect())
	}
}

// keepSource keeps the operator's source NAT off our flows, and a "masquerade random" off
// the gateway's own, whose replies we know only by their socket.
func (r *ruleset) keepSource(c chain) {
	c.add(outAny(r.uplinks), srcIn(r.shared), snatToItself())
	for _, k := range ourFlows {
		c.add(markFamily(k), snatToItself())
	}
	c.add(markKind(mark.Injected), snatToItself())
	c.add(markKind(mark.Resent), snatToItself())
	if !r.plan.Coexist {
		c.add(inAny(r.managed), snatToItself())
		return
	}
	if r.followsIPsec() {
		c.add(willBeEncrypted(), accept())
	}
	c.add(inAny(r.exits), outAny(r.realms), notNATed(), snatToItself())
	for _, l := range r.plan.links(nat.Public) {
		for _, p := range transports {
			if r.ourPorts != nil && len(l.Addrs) > 0 { // see avoidClashes
				c.add(proto(p), notInAny(r.realms), outName(l.Name), departure.in(r.ourPorts), snatToPorts(l.Addrs[0].Addr(), r.plan.localPorts))
			}
		}
	}
	// A protocol such as ESP must leave from the same address as its host's key exchange, which is
	// UDP.
	for _, l := range r.plan.links(nat.Public) {
		for _, s := range l.Senders {
			c.add(isOtherProto(), inName(s.Realm), outName(l.Name), srcWithin(s.Hosts), snatTo(s.Public))
		}
	}
	for _, p := range append([]byte{unix.IPPROTO_ICMP}, transports...) {
		c.add(proto(p), inAny(r.realms), outAny(r.exits), snatToItself())
	}
}

// masqueradeOthers gives the kernel's NAT the protocols that the engine does not translate. It
// comes after any rule of the operator's for them.
func (r *ruleset) masqueradeOthers(c chain) {
	if r.followsIPsec() {
		c.add(willBeEncrypted(), accept())
	}
	c.add(inAny(r.realms), outAny(r.uplinks), isOtherProto(), masquerade())
}

// avoidClashes keeps our NAT and the kernel's from using the same port of one address toward the
// same destination. Ours never takes a port from the machine's local range. For any other port,
// each NAT notes in a set where it sends from that port, and the second to come takes another.
func (r *ruleset) avoidClashes(c chain) {
	for _, p := range transports {
		c.add(proto(p), srcIn(r.shared), isNATed(), arrivalOfAnswer.addTo(r.kernelsFlows))
		contested := slices.Concat(proto(p), srcPortOutside(r.plan.localPorts), outAny(r.uplinks))
		c.add(contested, srcIn(r.shared), isNATed(), departure.addTo(r.kernelsPorts))
		c.add(contested, inAny(r.realms), srcIn(r.inner), isUnconfirmed(), departure.in(r.kernelsPorts), setMark(mark.Clashing.On(0)), goTo(finish))
		c.add(contested, inAny(r.realms), srcIn(r.inner), departure.addTo(r.ourPorts))
	}
}
