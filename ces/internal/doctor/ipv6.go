package doctor

import (
	"context"
	"fmt"
	"slices"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/policy"
	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/kernel"
	"customeredge/nat"
)

// SetIPv6 is the remedy for what [Undone] finds.
const SetIPv6 = `Set "ipv6: true" in the config, unless your own firewall sees to that.`

// Undone says which rules the kernel's IPv6 gets round, for a config that leaves that to it.
func Undone(cfg *config.Config) (texts []string) {
	if cfg.IPv6 || !kernel.Forwards6() {
		return nil
	}
	ifaces, err := kernel.Interfaces()
	all6, err6 := kernel.Interfaces6()
	if err != nil || err6 != nil {
		return []string{"the kernel routes IPv6, where no rule holds"}
	}
	realms := slices.DeleteFunc(slices.Clone(cfg.Realms), func(r config.Realm) bool { return len(all6[ifaces[r.Interface].Index].Subnets()) == 0 })
	isOnline := slices.ContainsFunc(cfg.Uplinks, func(u config.Uplink) bool {
		v := all6[ifaces[u.Interface].Index]
		return v.IsExit || v.Global().IsValid()
	})
	for _, r := range realms {
		if isOnline {
			texts = append(texts, fmt.Sprintf("over IPv6, anyone on the uplink reaches the hosts of realm %s", r.Name))
		}
		switch {
		case len(realms) < 2:
		case r.Isolated:
			texts = append(texts, fmt.Sprintf("over IPv6, the isolated realm %s reaches the other realms", r.Name))
		default:
			texts = append(texts, fmt.Sprintf("over IPv6, realm %s reaches the other realms whatever they allow", r.Name))
		}
		if (isOnline || len(realms) > 1) && cfg.HasDenials(r) {
			texts = append(texts, fmt.Sprintf("over IPv6, the deny rules in realm %s do not hold", r.Name))
		}
	}
	return texts
}

func (e *examination) checkIPv6(_ context.Context, r *report) {
	if !e.Config.IPv6 {
		for _, text := range Undone(e.Config) {
			r.warn(text, SetIPv6)
		}
		r.otherwise("it is left to the kernel, which takes it round no rule")
		return
	}
	six, err := firewall.Read6(kernel.TableName)
	if err != nil {
		r.warn(fmt.Sprint("cannot read all of the firewall for IPv6: ", err), "Run the command as root.")
	}
	e.checkTranslators(r, six)
	for _, to := range e.allRealms() {
		if len(to.IPv6.OnLink) > 0 {
			e.checkRealm6(r, six, to)
		}
		e.checkLimitsByName(r, to)
	}
	r.otherwise("the rules hold for it")
}

// checkTranslators finds the chains, of either family, that stop a packet which changes its own.
func (e *examination) checkTranslators(r *report, six firewall.Ruleset) {
	four, said := e.machine.Firewall, make(map[string]bool)
	edge, clat := firewall.Link{Name: config.EdgeInterface}, firewall.Link{Name: config.CLATInterface}
	try := func(rs firewall.Ruleset, in, out firewall.Link, isMarked bool) {
		rs.OursUnmarked = false
		for _, b := range rs.Walk(firewall.Packet{In: in, Out: out, Proto: uint8(nat.TCP), Ours: isMarked}, firewall.Forward).Barriers {
			what, command := "IPv6 hosts' calls by name or through NAT64", b.WideOpening("", out.Name)
			if in == edge || in == clat {
				command = b.WideOpening(in.Name, "")
			}
			if in == clat || out == clat {
				what = "what goes through the provider's NAT64"
			}
			// Any rule for an IPv6 address seems to let some through, as a walk cannot compare those.
			if (b.Total || in == edge || out == edge) && !said[command] {
				said[command] = true
				r.warn(fmt.Sprintf("%v drops %s", b, what), "The gateway's own rules judge those packets. Run: "+command)
			}
		}
	}
	for _, realm := range e.allRealms() {
		if len(realm.IPv6.OnLink) > 0 {
			try(six, realm.Link(), edge, true)
			try(six, edge, realm.Link(), true)
			try(four, edge, realm.Link(), true)
		}
		for _, u := range e.uplinks {
			if realm.config.NAT64 {
				try(four, edge, u.Link(), false)
			}
			if len(realm.Addrs) > 0 && slices.ContainsFunc(e.Plan.Links, func(l kernel.Link) bool { return l.Native == u.Name }) {
				try(four, realm.Link(), clat, false)
				try(six, clat, u.Link(), true)
			}
		}
	}
}

// checkRealm6 compares what the firewall lets in over IPv6 with what the config does.
func (e *examination) checkRealm6(r *report, six firewall.Ruleset, to realm) {
	query := firewall.Packet{In: to.Link(), Local: true, Proto: uint8(nat.UDP), Ports: [2]uint16{dnsPort, dnsPort}}
	if !six.Walk(query, firewall.Input).MayPass {
		r.warn(fmt.Sprintf("the firewall drops the DNS queries of %v over IPv6", to), "Accept UDP and TCP port 53 from "+to.Name+" in your input chain.")
	}
	for _, u := range e.uplinks {
		in, isPublic := firewall.Packet{In: u.Link(), Out: to.Link(), Unmarked: true}, false
		for _, h := range e.Config.Hosts {
			for _, rule := range h.Allow {
				if h.Realm != to.config.Name || !(policy.Rules{rule}).NamePublic6() || !u.IPv6.IsExit {
					continue
				}
				isPublic = true
				for _, w := range toServices("public calls to "+h.Name, in, rule.Ports) {
					if !six.Walk(w.packet, firewall.Forward).MayPass {
						r.warn(fmt.Sprintf("the firewall drops %s over IPv6, though the public is given its address", w.what),
							fmt.Sprintf("Accept them from %s to %s in your forward chain.", u.Name, to.Name))
					}
				}
			}
		}
		for _, rule := range six.Walk(in, firewall.Forward).Reached {
			if rule.Action == firewall.Accept && len(rule.Ports()) > 0 && !isPublic && u.IPv6.IsExit {
				r.warn(fmt.Sprintf("%v may let the public into %v over IPv6, and no allow rule does", rule, to),
					`If it should, give the host a rule from "public". Ignore this if the rule names an address in another realm.`)
			}
		}
	}
}

// checkLimitsByName finds the rules that lean on the firewall, which sees only the edge in a call
// by name that has IPv6 at either end.
func (e *examination) checkLimitsByName(r *report, to realm) {
	for _, from := range e.allRealms() {
		isWide := func(rule policy.Rule) bool {
			return len(rule.Ports) == 0 && slices.ContainsFunc(rule.From, func(s policy.Source) bool {
				return s.Kind == policy.AnyLocal || s.Kind == policy.Realm && s.Name == from.config.Name
			})
		}
		if from.Name == to.Name || len(from.IPv6.OnLink)+len(to.IPv6.OnLink) == 0 || !slices.ContainsFunc(to.config.Allow, isWide) {
			continue
		}
		if e.machine.Firewall.Walk(firewall.Packet{In: from.Link(), Out: to.Link(), Unmarked: true}, firewall.Forward).MayDrop {
			r.warn(fmt.Sprintf("your firewall limits what %v reaches in %v, but cannot for calls by name over IPv6", from, to),
				`Put that limit in the realm's allow rule, with "ports".`)
		}
	}
}
