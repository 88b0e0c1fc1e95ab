package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"customeredge/internal/linux/mark"
)

// A table is someone else's rules, from nftables or from legacy iptables, reduced
// to what they do to any packet that the gateway has translated.
type table struct {
	name   string
	chains map[string]*chain
}

type chain struct {
	rules   []rule
	forward bool   // it is on the forward hook
	drops   bool   // by its policy
	admit   string // the command that makes it accept our packets
}

type rule struct {
	applies bool // to all of our packets; a rule for some is the operator's choice
	action  action
	target  string // of a jump or a goto
	helper  string // the connection-tracking helper that it assigns
}

type action int

const (
	carryOn action = iota
	accept
	drop
	jump
	goTo
	leave
)

const (
	ourMark     = uint32(mark.Translated)
	nftAdmit    = "meta mark & 0xff000000 == 0xce000000 accept"
	xtAdmit     = "-m mark --mark 0xce000000/0xff000000 -j ACCEPT"
	autoHelpers = "/proc/sys/net/netfilter/nf_conntrack_helper"
)

// run returns accept or drop, or carryOn if the chain decides nothing. A chain
// that has been seen decided nothing then, so it is not run again.
func (t table) run(name string, seen map[string]bool) action {
	c := t.chains[name]
	if c == nil || seen[name] {
		return carryOn
	}
	seen[name] = true
	for _, r := range c.rules {
		if !r.applies {
			continue
		}
		switch r.action {
		case accept, drop:
			return r.action
		case leave:
			return carryOn
		case jump, goTo:
			if verdict := t.run(r.target, seen); verdict != carryOn || r.action == goTo {
				return verdict
			}
		}
	}
	return carryOn
}

// dropping returns the forward chains that drop what no narrower rule accepts.
func (t table) dropping() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(t.chains)), func(name string) bool {
		if !t.chains[name].forward {
			return true
		}
		verdict := t.run(name, make(map[string]bool))
		return verdict == accept || verdict == carryOn && !t.chains[name].drops
	})
}

func readTables(ctx context.Context, r *report) []table {
	native, nativeErr := readNftables()
	legacy, legacyErr := readLegacy(ctx)
	if err := errors.Join(nativeErr, legacyErr); err != nil {
		r.warn("cannot read all of the firewall: "+strings.ReplaceAll(err.Error(), "\n", "; "), `Look through "nft list ruleset" and "iptables-legacy-save" yourself.`)
	}
	return append(native, legacy...)
}

func checkForward(ctx context.Context, r *report) {
	for _, t := range readTables(ctx, r) {
		for _, name := range t.dropping() {
			r.fault(fmt.Sprintf("the chain %s of %s drops the gateway's packets, which are untracked", name, t.name),
				"Accept them by their mark, now and in your saved rules:\n"+t.chains[name].admit)
		}
	}
	r.otherwise("no chain drops the gateway's packets by default")
}

// checkHelpers only warns: a helper cannot edit an untracked packet, so it does
// no harm, but neither does it do what the operator has relied on.
func checkHelpers(ctx context.Context, r *report) {
	const idle = ", but helpers see none of the gateway's flows"
	const instead = ` For FTP, SIP and TFTP, list the ports under "alg" instead.`
	if value, _ := os.ReadFile(autoHelpers); strings.TrimSpace(string(value)) == "1" {
		r.warn("the kernel assigns helpers by itself"+idle, "Set net.netfilter.nf_conntrack_helper=0."+instead)
	}
	for _, t := range readTables(ctx, r) {
		for _, name := range slices.Sorted(maps.Keys(t.chains)) {
			for _, rule := range t.chains[name].rules {
				if rule.helper != "" {
					r.warn(fmt.Sprintf("the chain %s of %s assigns the helper %s%s", name, t.name, rule.helper, idle),
						"Remove the rule, unless it is for the router's own traffic."+instead)
				}
			}
		}
	}
	r.otherwise("no connection-tracking helper is in use")
}

// shellWord quotes a name for a command that the operator may paste.
func shellWord(s string) string {
	if strings.Trim(strings.ToLower(s), "abcdefghijklmnopqrstuvwxyz0123456789_-") == "" {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
