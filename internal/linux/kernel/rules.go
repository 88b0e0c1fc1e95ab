package kernel

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"customeredge/internal/linux/mark"
	"customeredge/nat"
)

var (
	tags = netip.MustParsePrefix("240.0.0.0/4")

	// Unreachable, time exceeded and parameter problem.
	icmpErrors = []byte{3, 11, 12}
)

const (
	dnsPort   = 53
	pcpPort   = 5351
	echoReply = 0

	loopback nat.Link = 1
)

// TableName is the name of our nftables table.
const TableName = "ces"

func ourTable() *nftables.Table {
	return &nftables.Table{Name: TableName, Family: nftables.TableFamilyIPv4}
}

// HasRules reports whether some run's nftables rules are in place.
func HasRules() bool {
	// Flushing a table keeps its chains, so look for a rule.
	rules, err := new(nftables.Conn).GetRules(ourTable(), &nftables.Chain{Name: "untrack"})
	return err == nil && len(rules) > 0
}

// othersDoNAT reports whether someone else has a chain that may rewrite sources.
func othersDoNAT() bool {
	chains, _ := new(nftables.Conn).ListChains() // writing the rules will report any fault
	return slices.ContainsFunc(chains, func(c *nftables.Chain) bool {
		return c.Type == nftables.ChainTypeNAT && c.Table.Name != ourTable().Name && c.Table.Family != nftables.TableFamilyIPv6
	})
}

func removeRules() error {
	conn := new(nftables.Conn)
	conn.DelTable(conn.AddTable(ourTable())) // adding it first makes deleting it safe
	return conn.Flush()
}

// applyRules replaces our table in one transaction, which begins with start.
func applyRules(p Plan, besideNAT bool, start func(*builder)) error {
	write := func(queue queueStatement) error {
		b, err := newBuilder(ourTable())
		if err != nil {
			return err
		}
		start(b)
		b.rules(p, besideNAT, queue)
		return b.commit()
	}
	// Try the native queue expression, which some kernels lack.
	if write(nativeQueue) == nil {
		return nil
	}
	return write(xtablesQueue)
}

func (b *builder) rules(p Plan, besideNAT bool, queue queueStatement) {
	r := ruleset{builder: b, plan: p, queue: queue}
	r.sets()
	// The hooks come first, so that a table that has kept them lists as a new one does.
	r.input()
	r.forward()
	r.output()
	if besideNAT {
		r.keepSource()
	}
	postrouting := r.hook("postrouting", nftables.ChainHookPostrouting, afterFirewall)
	r.prerouting()
	r.postrouting(postrouting)
}

// ruleset writes the table. Its rules drop almost nothing themselves: whatever
// is not plainly the gateway's own goes to the engine, which counts it.
type ruleset struct {
	*builder
	plan  Plan
	queue queueStatement

	shared *nftables.Set // uplink addresses, which the gateway shares with NAT
	closed *nftables.Set // lent addresses, and those of realms, which no other link may use
}

func (r *ruleset) sets() {
	var shared, closed []netip.Addr
	for _, l := range r.plan.Links {
		closed = append(closed, l.Lent...)
		for _, p := range l.Addrs {
			if l.Kind == nat.Public {
				shared = append(shared, p.Addr())
			} else {
				closed = append(closed, p.Addr())
			}
		}
	}
	r.shared, r.closed = r.set("shared", shared), r.set("closed", closed)
}

func (r *ruleset) queueChain() {
	c := r.chain("engine")
	r.enqueue(c, FragmentQueue, false, isFragment())
	for _, port := range r.plan.WebPorts {
		// The engine turns such a packet into a SYN, which an aggregate cannot be.
		r.enqueue(c, OtherQueue, false, proto(unix.IPPROTO_TCP), dstPort(port), dstType(unix.RTN_LOCAL))
	}
	r.enqueue(c, TCPQueue, false, proto(unix.IPPROTO_TCP))
	r.enqueue(c, OtherQueue, false)
}

// enqueue sends what matches to a queue, or to its twin for the uplinks.
func (r *ruleset) enqueue(c chain, number uint16, bypass bool, match ...term) {
	for _, l := range r.plan.links(nat.Public) {
		c.add(slices.Concat(match...), inName(l.Name), r.queue(number+FromUplink, bypass))
	}
	c.add(slices.Concat(match...), r.queue(number, bypass))
}

// ownChain sorts the packets for an address of the machine into its own, which
// must never depend on the daemon, and NAT's.
func (r *ruleset) ownChain() {
	c := r.chain("own")
	c.add(dstIn(r.closed), goTo("engine"))
	c.add(notLocalDst(), goTo("engine"))
	c.add(dstNotIn(r.shared), accept())
	// Only the engine can tell whose these are, but they pass if it is not there.
	r.enqueue(c, FragmentQueue, true, isFragment())
	for _, p := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP} {
		for _, port := range []uint16{dnsPort, r.plan.CETPPort} {
			c.add(proto(p), dstPort(port), hasSocket(), setMark(mark.Service.On(0)), accept())
		}
	}
	c.add(socketMark(mark.Service.On(0)), setMark(mark.Service.On(0)), accept())
	c.add(hasSocket(), accept())
	for _, typ := range append([]byte{echoReply}, icmpErrors...) {
		r.enqueue(c, OtherQueue, true, icmpType(typ))
	}
	c.add(proto(unix.IPPROTO_TCP), goTo("engine"))
	c.add(proto(unix.IPPROTO_UDP), goTo("engine"))
	c.add(accept())
}

// linkChain starts the chain of a realm or an uplink.
func (r *ruleset) linkChain(l Link) chain {
	c := r.chain("from-" + l.Name)
	c.add(dstType(unix.RTN_BROADCAST), accept())
	c.add(dstType(unix.RTN_MULTICAST), accept())
	c.add(localSrc(), goTo("engine")) // accept_local would let it in
	return c
}

func (r *ruleset) realmChain(l Link) {
	valid := r.chain("host-" + l.Name)
	if r.overlaps(l) {
		valid.add(inIndex(l.Index), setMark(mark.Steered.On(l.Index)))
	}
	for _, p := range l.Addrs {
		own := dstWithin(netip.PrefixFrom(p.Addr(), 32))
		valid.add(own, proto(unix.IPPROTO_UDP), dstPort(dnsPort), setMark(mark.Service.On(l.Index)))
		valid.add(own, proto(unix.IPPROTO_TCP), dstPort(dnsPort), setMark(mark.Service.On(l.Index)))
		valid.add(own, proto(unix.IPPROTO_UDP), dstPort(pcpPort), socketMark(mark.Service.On(l.Index)), setMark(mark.Service.On(l.Index)))
		valid.add(own, accept())
	}
	valid.add(goTo("own"))

	c := r.linkChain(l)
	for _, p := range l.Addrs {
		c.add(srcWithin(p), goTo(valid.Name))
	}
	// The operator may well log in from a subnet that is routed behind the realm.
	c.add(routedBack(), goTo(valid.Name))
	c.add(goTo("engine"))
}

// overlaps reports whether the main table might route l's subnets elsewhere.
func (r *ruleset) overlaps(l Link) bool {
	return slices.ContainsFunc(r.plan.Links, func(other Link) bool {
		return other.Index != l.Index && slices.ContainsFunc(other.Addrs, func(p netip.Prefix) bool {
			return slices.ContainsFunc(l.Addrs, p.Overlaps)
		})
	})
}

func (r *ruleset) uplinkChain(l Link) {
	c := r.linkChain(l)
	for _, p := range l.Addrs {
		c.add(srcWithin(p), goTo("own"))
	}
	for _, typ := range icmpErrors { // a provider's routers may use our subnets
		c.add(icmpType(typ), goTo("own"))
	}
	inner := []netip.Prefix{r.plan.ProxyPool, tags}
	for _, realm := range r.plan.links(nat.Local) {
		inner = append(inner, realm.Addrs...)
	}
	for _, p := range inner {
		c.add(srcWithin(p), goTo("engine"))
	}
	c.add(goTo("own"))
}

// Our hooks come before the kernel's reassembly, which would mix up fragments
// from realms that overlap. A packet resumes at the next hook after its verdict.
const (
	beforeDefrag = -450
	afterQueue   = beforeDefrag + 1

	beforeOthersNAT = -199 // the earliest that the kernel allows
	afterFirewall   = 450
)

func (r *ruleset) prerouting() {
	c := r.hook("prerouting", nftables.ChainHookPrerouting, beforeDefrag)
	c.add(markKind(mark.Translated), accept()) // by eBPF
	c.add(markKind(mark.Steered), setMark(0))  // it was meant for a tunnel's outer packet
	// Untracked, a packet is also out of reach of any leftover NAT rule.
	r.hook("untrack", nftables.ChainHookPrerouting, afterQueue).add(markKind(mark.Translated), notrack())

	r.queueChain()
	r.ownChain()
	for _, l := range r.plan.Links {
		next := "from-" + l.Name
		switch l.Kind {
		case nat.Local:
			r.realmChain(l)
		case nat.Public:
			r.uplinkChain(l)
		default:
			next = "engine"
		}
		c.add(inName(l.Name), goTo(next))
	}
}

// input closes the machine to peers. The engine cannot know every address that the
// kernel takes for its own, such as a broadcast or one on a link that we do not manage.
func (r *ruleset) input() {
	c := r.hook("input", nftables.ChainHookInput, beforeDefrag)
	for _, l := range r.plan.links(nat.Peer) {
		c.add(inName(l.Name), countAndDrop())
	}
}

// forward closes the realms to the interfaces that we do not manage. It also stops
// what has lost our mark, should another's routing rule have come before our guard.
func (r *ruleset) forward() {
	c := r.hook("forward", nftables.ChainHookForward, beforeDefrag)
	c.add(markKind(mark.Translated), accept())
	for _, l := range r.plan.Links {
		if l.Kind != nat.Public {
			c.add(outName(l.Name), countAndDrop())
		}
		c.add(inName(l.Name), dstType(unix.RTN_UNICAST), countAndDrop())
	}
}

// output catches the kernel's answers to translated packets, such as "host
// unreachable" or an operator's reject, which must be translated back.
func (r *ruleset) output() {
	c := r.hook("output", nftables.ChainHookOutput, beforeDefrag)
	c.add(markKind(mark.Translated), proto(unix.IPPROTO_ICMP), r.queue(OtherQueue, false))
	c.add(markKind(mark.Passed), proto(unix.IPPROTO_ICMP), r.queue(OtherQueue, false))
	c.add(markKind(mark.Translated), proto(unix.IPPROTO_TCP), r.queue(OtherQueue, false))
	r.hook("untrack-output", nftables.ChainHookOutput, afterQueue).add(markKind(mark.Injected), notrack())
}

// postrouting lets a packet leave only by the link in its mark, whatever routing rules
// others have added.
func (r *ruleset) postrouting(c chain) {
	leave := r.leaveChain()
	c.add(outIndex(loopback), accept())
	for _, l := range r.plan.Links {
		c.add(markedFor(l.Index), outIndex(l.Index), goTo(leave.Name))
		c.add(markedFor(l.Index), countAndDrop())
	}
	// Their link has gone. A socket's packets may still find another way.
	c.add(markKind(mark.Translated), countAndDrop())
	c.add(markKind(mark.Injected), countAndDrop())
	c.add(goTo(leave.Name))
}

// leaveChain takes off the marks that routing heeds, as a tunnel device would heed
// them again.
func (r *ruleset) leaveChain() chain {
	c := r.chain("leave")
	// A joined datagram that the operator's firewall has let through goes back, to be
	// cut up. A translated packet is a fragment for no other reason.
	c.add(markKind(mark.Translated), isFragment(), r.queue(FragmentQueue, false))
	// The link is still needed, to arm the fast path and to answer if ARP fails.
	c.add(markKind(mark.Translated), setKind(mark.Passed), accept())
	for _, k := range []mark.Kind{mark.Injected, mark.Service, mark.Steered, mark.Passed} {
		c.add(markKind(k), setMark(0))
	}
	return c
}

// keepSource keeps a leftover "masquerade random" off the gateway's own traffic,
// whose replies we know only by their socket. Any NAT chain turns connection
// tracking on, so this one is written only beside another.
func (r *ruleset) keepSource() {
	c := r.natHook("keep-source", nftables.ChainHookPostrouting, beforeOthersNAT)
	for _, l := range r.plan.links(nat.Public) {
		c.add(outName(l.Name), srcIn(r.shared), snatToItself())
	}
}
