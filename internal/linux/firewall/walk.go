package firewall

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// An Outcome is what the chains of some hooks do to a class of packets.
type Outcome struct {
	MayPass, MayDrop bool
	Reached          []*Rule   // those that may match
	NAT              []*Rule   // those of them that a NAT chain runs
	Barriers         []Barrier // one for each chain that drops whatever no narrower rule accepts
}

// A Barrier is a rule that drops, or a chain's policy.
type Barrier struct {
	Chain *Chain
	Rule  *Rule // nil for the policy
	Total bool  // no narrower rule accepts anything

	last *Rule // that the packets meet in the chain; nil if they run off its end
}

// Walk takes a class of packets through every chain on the hooks. It ignores what
// one chain may change for the next.
func (rs Ruleset) Walk(p Packet, hooks ...Hook) Outcome {
	if rs.OursUnmarked && p.Ours && !p.Local {
		p.Ours, p.Untracked = false, p.Untracked || rs.OursUntracked
	}
	marked := !p.Ours && !p.Unmarked && rs.Has(func(r *Rule) bool { return r.SetsMark })
	o := Outcome{MayPass: true}
	for _, c := range rs.chains {
		if !slices.Contains(hooks, c.hook) || c.isNAT && p.Established {
			continue
		}
		w := walk{values: p.at(c.hook).values(marked), fates: make(map[*Chain]fate)}
		if rs.is6 {
			w.values[family], w.values[etherType] = []span{only(family.value(unix.NFPROTO_IPV6))}, []span{only(etherType.value(unix.ETH_P_IPV6))}
		}
		if p.Untracked || rs.OursUntracked && p.Ours && !p.Local {
			w.values[state] = []span{only(state.value(stateUntracked))}
		}
		f := w.run(c)
		passes := f.accepts || f.returns && c.policy == Accept
		o.MayPass = o.MayPass && passes
		o.MayDrop = o.MayDrop || f.drops || f.returns && c.policy == Drop
		o.Reached = append(o.Reached, w.reached...)
		if c.isNAT {
			o.NAT = append(o.NAT, w.reached...)
		}
		switch {
		case f.usual == nil && c.policy == Drop:
			o.Barriers = append(o.Barriers, Barrier{c, nil, !passes, f.last})
		case f.usual != nil && f.usual.Action == Drop:
			o.Barriers = append(o.Barriers, Barrier{f.usual.chain, f.usual, !passes, f.usual})
		}
	}
	return o
}

// at leaves out what the chains of a hook cannot know yet.
func (p Packet) at(h Hook) Packet {
	if h == Prerouting {
		p.Out = Link{}
	}
	return p
}

// A fate is what one chain may do.
type fate struct {
	accepts, drops, returns bool

	usual *Rule // that decides if no narrower one does; nil if the chain returns then
	last  *Rule // of this chain, that is run then
}

type walk struct {
	values  values
	fates   map[*Chain]fate
	reached []*Rule
}

func (w *walk) run(c *Chain) (f fate) {
	if c == nil { // a target such as LOG
		return fate{returns: true}
	}
	if known, ok := w.fates[c]; ok {
		return known
	}
	w.fates[c] = fate{returns: true} // ends a loop
	defer func() { w.fates[c] = f }()

	settled := false
	for _, r := range c.rules {
		match := r.matches(&w.values)
		if match == never {
			continue
		}
		w.reached = append(w.reached, r)
		then := w.act(r)
		comesBack := r.Action == jump || r.Action == carryOn
		f.accepts = f.accepts || then.accepts
		f.drops = f.drops || then.drops
		f.returns = f.returns || then.returns && !comesBack
		if !settled && match >= mostly && (then.usual != nil || !comesBack) {
			f.usual, f.last, settled = then.usual, r, true
		}
		if match == always && (!comesBack || !then.returns) {
			return f
		}
	}
	f.returns = true
	return f
}

func (w *walk) act(r *Rule) fate {
	switch r.Action {
	case carryOn, Return:
		return fate{returns: true}
	case jump, goTo:
		return w.run(r.chain.table.chains[r.target])
	case Drop:
		return fate{drops: true, usual: r}
	}
	return fate{accepts: true, usual: r}
}

// Only returns the rules with an action that this outcome reaches, and another does not.
func (o Outcome) Only(a Action, other Outcome) []*Rule {
	return slices.DeleteFunc(slices.Clone(o.Reached), func(r *Rule) bool { return r.Action != a || slices.Contains(other.Reached, r) })
}

func (b Barrier) String() string {
	if b.Rule != nil {
		return b.Rule.String()
	}
	return "the policy of " + b.Chain.String()
}

// Opening returns the command that accepts the gateway's packets between two
// interfaces, either of which may be empty for any. Its rule goes just ahead of the
// barrier, so that the narrower ones still hold.
func (b Barrier) Opening(in, out string) string {
	return b.accepting(in, out, "meta mark & 0xff000000 == 0xce000000 ", "-m mark --mark 0xce000000/0xff000000 ")
}

// WideOpening is like Opening, for any packet.
func (b Barrier) WideOpening(in, out string) string { return b.accepting(in, out, "", "") }

// OpeningForService is like Opening, for the protocol and the first port of p on the interface that it comes by.
func (b Barrier) OpeningForService(p Packet) string {
	nftTest, iptablesTest := fmt.Sprintf("meta l4proto %d ", p.Proto), fmt.Sprintf("-p %d ", p.Proto)
	if port := p.Ports[0]; port != 0 {
		nftTest, iptablesTest = nftTest+fmt.Sprintf("th dport %d ", port), iptablesTest+fmt.Sprintf("--dport %d ", port)
	}
	return b.accepting(p.In.Name, "", nftTest, iptablesTest)
}

func (b Barrier) accepting(in, out, nftTest, iptablesTest string) string {
	t, chain := b.Chain.table, Word(b.Chain.name)
	var forNft, forIptables string
	if in != "" {
		forNft, forIptables = fmt.Sprintf("iifname %q ", in), "-i "+Word(in)+" "
	}
	if out != "" {
		forNft, forIptables = forNft+fmt.Sprintf("oifname %q ", out), forIptables+"-o "+Word(out)+" "
	}
	if t.iptables != "" {
		place := "-A " + chain
		if b.last != nil {
			place = fmt.Sprintf("-I %s %d", chain, b.last.number)
		}
		return fmt.Sprintf("%s -t %s %s %s-j ACCEPT", t.iptables, Word(t.name), place, forIptables+iptablesTest)
	}
	verb, place := "add", fmt.Sprint(t.family, " ", Word(t.name), " ", chain)
	if b.last != nil {
		verb, place = "insert", fmt.Sprint(place, " position ", b.last.number)
	}
	return fmt.Sprintf("nft %s rule %s %s", verb, place, Word(forNft+nftTest+"accept"))
}
