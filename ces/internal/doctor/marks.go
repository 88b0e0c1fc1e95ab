package doctor

import (
	"fmt"
	"slices"
	"strings"

	"customeredge/ces/internal/policy"
	"customeredge/internal/linux/firewall"
	"customeredge/internal/linux/survey"
	"customeredge/nat"
)

// checkMarks finds where the gateway's mark takes packets past the operator's own rules.
func (e *examination) checkMarks(r *report) {
	var hidden, missed []*firewall.Rule
	compare := func(ours firewall.Packet) {
		plain := ours
		plain.Ours, plain.Unmarked = false, true
		without := e.machine.Firewall.Walk(plain, forwarding...)
		with := e.machine.Firewall.Walk(ours, forwarding...)
		takesOurs := func(rule *firewall.Rule) bool { return rule.TestsMark() && !slices.Contains(without.Reached, rule) }
		for _, rule := range without.Only(firewall.Drop, with) {
			isLastResort := slices.ContainsFunc(without.Barriers, func(b firewall.Barrier) bool { return b.Rule == rule })
			if rule.TestsMark() || !slices.ContainsFunc(with.Reached, takesOurs) {
				missed = append(missed, rule)
			} else if !isLastResort {
				hidden = append(hidden, rule)
			}
		}
	}
	for _, from := range e.realms {
		for _, by := range e.publicLinks() {
			compare(outbound(from, by))
		}
		for _, to := range e.realms {
			isAllowed := len(to.config.Allow.Services(policy.Caller{Kind: nat.Local, Realm: from.config.Name, Zone: e.Config.Zone})) > 0
			if isAllowed && e.machine.Crossing(from.Interface, to.Interface, e.Config.ProxyPool) == survey.Bypassed {
				r.warn(fmt.Sprintf(`the firewall passes only some traffic from %v to %v, but its rule for the gateway's mark passes all that "allow" admits`, from, to),
					fmt.Sprintf("Narrow the realm's \"allow\", or keep that rule to what comes from outside, as with:\n%s", e.narrowAcceptRule()))
			}
		}
	}
	if len(missed) > 0 {
		r.warn(rulesNamed(missed)+" drops packets that have no mark, but the realms' will have the gateway's",
			`Test only the bits that you set, as in "meta mark & 0xfffff == 0".`)
	}
	if len(hidden) > 0 {
		r.warn("the rule that accepts the gateway's mark comes before "+rulesNamed(hidden)+", which then drops nothing of the realms'",
			"Move the rule for the mark after your own drop and reject rules.")
	}
}

func (e *examination) narrowAcceptRule() string {
	names := []string{fmt.Sprintf("%q", e.tunnel.Name)}
	for _, u := range e.Config.Uplinks {
		names = append(names, fmt.Sprintf("%q", u.Interface))
	}
	return fmt.Sprintf("iifname { %s } meta mark & 0xff000000 == 0xce000000 accept", strings.Join(names, ", "))
}
