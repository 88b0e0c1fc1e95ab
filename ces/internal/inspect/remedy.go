package inspect

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/policy"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/cetp"
	"customeredge/internal/admin"
	"customeredge/nat"
)

// This file says what would admit something that was refused. It is worked out only
// for a reader, so that a flood does not pay for it.

var fixedRemedies = map[reason.Reason]string{
	reason.NoSuchHost:         `Check the name. "ces hosts" at its site lists those that there are.`,
	reason.NoUplink:           `"ces status" says what is wrong with each uplink.`,
	reason.NoAnchor:           `"ces peers" says what is wrong with the anchor.`,
	reason.PeerDown:           `"ces peers" says why it cannot be reached.`,
	reason.HostBlocked:        `"ces peers" lists the blocks, and the site that has set each.`,
	reason.UnboundProxy:       "The sender has kept an old address. Have it look the name up again.",
	reason.PrivateDestination: "Call the host by its name, and not by its address.",
	reason.NoMapping:          `To publish a host at this port, give it a "forwards" entry.`,
	reason.FlowShare:          "Look at the host's flows. If they are wanted, raise limits.flows_per_host.",
	reason.FlowLimit:          "Raise limits.flows.",
}

// An attempt is what was refused.
type attempt struct {
	from, to string    // full names, or else addresses
	proto    nat.Proto // zero for a lookup
	port     uint16
	isDirect bool // it was sent to an address that is the callee's alone
}

// service is like tcp/22, and empty if a rule cannot name it.
func (a attempt) service() string {
	switch a.proto {
	case nat.TCP, nat.UDP:
		return fmt.Sprint(a.proto, "/", a.port)
	case nat.ICMP:
		return a.proto.String()
	}
	return ""
}

func protoNamed(name string) nat.Proto {
	for _, p := range []nat.Proto{nat.TCP, nat.UDP, nat.ICMP} {
		if p.String() == name {
			return p
		}
	}
	return 0
}

// withRemedy adds one to a refusal, if one is known.
func (i *Inspector) withRemedy(ev admin.Event) admin.Event {
	if ev.Reason != "" && !ev.AfterCall && !ev.LateAnswer {
		dst := ev.Sent.Dst.Addr()
		a := attempt{ev.From, strings.TrimSuffix(strings.ToLower(ev.To), "."), protoNamed(ev.Proto), ev.Sent.Dst.Port(), !i.Site.IsUplinkAddr(dst)}
		ev.Advice = i.advise(reason.Reason(ev.Reason), a)
	}
	return ev
}

func (i *Inspector) adviseOn(q admin.Question, x admin.Explanation) admin.Advice {
	name := func(p admin.Party, asked string) string {
		if strings.Contains(p.Name, ".") {
			return p.Name
		}
		return asked
	}
	dst, _ := netip.ParseAddr(q.To)
	a := attempt{name(x.From, strings.ToLower(q.From)), name(x.To, strings.ToLower(q.To)), q.Proto, q.Port, !i.Site.IsUplinkAddr(dst)}
	if x.From.Name == newHost {
		a.from = x.From.Realm
	}
	return i.advise(reason.Reason(x.Reason), a)
}

func (i *Inspector) advise(why reason.Reason, a attempt) admin.Advice {
	switch why {
	case reason.NoRule, reason.NotAdmitted, reason.PeerRefused:
		return i.adviseRule(why, a)
	case reason.DenyRule:
		return admin.Advice{Remedy: fmt.Sprintf(`At %s, narrow the "deny" list of %s or of its realm.`, i.Site.Config.Zone, a.from)}
	case reason.NoMapping:
		if i.lacksOnlyAPool(a) {
			return admin.Advice{Remedy: `A rule admits this call, but no uplink has a pool. Give one "pool: self".`}
		}
	}
	return admin.Advice{Remedy: fixedRemedies[why]}
}

// lacksOnlyAPool reports whether a host's rules admit a public caller that has no address to call.
// A packet for an uplink's address names no host, so any that would share a pool will do.
func (i *Inspector) lacksOnlyAPool(a attempt) bool {
	from, _ := netip.ParseAddr(a.from)
	if !from.Is4() || !i.Site.IsOutside(from) || len(i.Site.Pool()) > 0 {
		return false
	}
	label, _ := i.splitName(a.to)
	return slices.ContainsFunc(i.Site.Config.Hosts, func(h config.Host) bool {
		return (h.Name == label || !a.isDirect) && !h.PublicAddress.IsValid() &&
			h.Allow.Admit(policy.Caller{Kind: nat.Public, Addr: from}, a.proto, a.port)
	})
}

// adviseRule writes the narrowest allow rule that would do. Names may come from the
// network, so only those that are plain get into lines that someone will paste.
func (i *Inspector) adviseRule(why reason.Reason, a attempt) admin.Advice {
	label, zone := i.splitName(a.to)
	source := i.sourceFor(a.from, zone)
	if source == "" || !isPlain(a.to) {
		return admin.Advice{}
	}
	rule, note := fmt.Sprintf("{from: %s, ports: %s}", source, a.service()), ""
	if a.service() == "" {
		rule, note = fmt.Sprintf("{from: %s}", source), ` It opens every port, unless you add some, like "ports: tcp/22".`
	}
	if why == reason.PeerRefused {
		note += ` If there is such a rule, "ces peers" has the site's own reason.`
	}
	advice := func(format, owner, entry string) admin.Advice {
		return admin.Advice{
			Remedy: fmt.Sprintf(`At %s, `+format+`, and run "ces reload" there.%s`, zone, owner, note),
			Config: entry + "\n    allow:\n      - " + rule,
		}
	}
	const toHost, hostEntry = "add this allow rule to the host %s", "hosts:\n  - name: "
	if place, _, ok := i.Site.SplitPlace(a.to); ok {
		return advice("add this allow rule for every host of the realm %s", place.Realm, "realms:\n  - name: "+place.Realm)
	}
	if zone != i.Site.Config.Zone {
		if _, isID := site.ParseIDLabel(label); isID {
			return admin.Advice{Remedy: fmt.Sprintf(`At %s, add this to the host that "ces hosts" lists with the ID in %s.`, zone, label), Config: "allow:\n  - " + rule}
		}
		return advice(toHost, label, hostEntry+label)
	}
	h := i.hostNamed(label)
	caller, err := netip.ParseAddr(a.from)
	switch {
	case h == nil:
		return admin.Advice{}
	case err == nil && caller.Is4() && isForwarded(h, a):
		return admin.Advice{Remedy: fmt.Sprintf(`The forward of %s to %s is only for some callers. Add %v to its "from".`, a.service(), label, caller)}
	case err == nil && caller.Is4() && (!h.PublicAddress.IsValid() || !a.isDirect):
		return admin.Advice{Remedy: fmt.Sprintf(`To let the Internet call %s, give it a "forwards" entry or a public_address.`, label)}
	case !h.Configured && h.Address.IsValid():
		return advice("add the host %s with this allow rule", label, fmt.Sprintf("%s%s\n    realm: %s\n    address: %v", hostEntry, label, h.Realm, h.Address))
	}
	return advice(toHost, label, hostEntry+label)
}

// isForwarded reports whether an attempt is for the public port of one of a host's forwards that has a "from".
func isForwarded(h *site.Host, a attempt) bool {
	return slices.ContainsFunc(h.Forwards, func(f config.Forward) bool {
		return len(f.From) > 0 && a.proto == f.Proto && a.port >= f.PublicFirst && a.port-f.PublicFirst <= f.Ports.Last-f.Ports.First
	})
}

// sourceFor returns what a rule at a site can call the caller, or "".
func (i *Inspector) sourceFor(from, at string) string {
	if a, err := netip.ParseAddr(from); err == nil {
		if a.Is4() && i.Site.IsOutside(a) || a.Is6() && i.Site.IsOutside6(a) {
			return `"` + a.WithZone("").String() + `"`
		}
		return ""
	}
	if !isPlain(from) {
		return ""
	}
	own := i.Site.Config.Zone
	label, zone := i.splitName(from)
	wholeSite := `"*.` + zone + `"`
	if zone != own {
		if !site.CanNameHost(label) || site.IsLearnedName(label) {
			return wholeSite
		}
		return from
	}
	switch h := i.hostNamed(label); {
	case at != own && (h == nil || !i.showsName(h)):
		return wholeSite
	case h == nil && i.Site.Realm(from) != nil:
		return from
	case h == nil:
		return ""
	case at == own && !h.Configured:
		return h.Realm
	default:
		return h.Name + "." + own
	}
}

func (i *Inspector) showsName(h *site.Host) bool {
	terms := i.Site.Terms(h.Host)
	return !site.IsLearnedName(h.Name) && (terms.Offer | terms.Available).Has(cetp.Name)
}

func isPlain(name string) bool {
	return name != "" && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-.") == ""
}
