package config

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"customeredge/ces/internal/policy"
	"customeredge/cetp"
)

const maxSessions = 1 << 16

var identityTypes = []cetp.IdentityType{cetp.Name, cetp.ID, cetp.SIP, cetp.Phone}

// terms decodes the "policy" of the site or of a host.
func (d *decoder) terms(n node) policy.Terms {
	n = d.fields(n, "offer", "available", "require", "idle", "lifetime", "rate", "sessions")
	t := policy.Terms{Offer: d.offer(n.get("offer")), Require: d.types(n.get("require"))}
	if available := n.get("available"); available.kind != absent {
		t.Available = new(d.types(available))
	}
	set(d, &t.Limits.Idle, n.get("idle"), parseTimeout)
	set(d, &t.Limits.Lifetime, n.get("lifetime"), parseTimeout)
	set(d, &t.Limits.Rate, n.get("rate"), parseRate)
	set(d, &t.Sessions, n.get("sessions"), upTo(maxSessions))
	return t
}

func (d *decoder) offer(n node) *cetp.Types {
	switch items := d.items(n, maxRuleList); {
	case n.kind == absent:
		return nil
	case n.blank():
		d.failf(n.line, `"offer" is empty; list some identities, or write "anonymous"`)
	case len(items) == 1 && strings.EqualFold(items[0].text, "anonymous"):
		return new(cetp.Types)
	}
	return new(d.types(n))
}

func (d *decoder) types(n node) cetp.Types {
	return cetp.TypesOf(each(d, n, maxRuleList, parseIdentityType)...)
}

func parseIdentityType(s string) (cetp.IdentityType, error) {
	for _, t := range identityTypes {
		if strings.EqualFold(s, t.String()) {
			return t, nil
		}
	}
	return 0, errors.New(`is not a type of identity; use name, id, sip or tel, or "anonymous" alone under "offer"`)
}

// identities decodes the "identity" of a host. Its name and ID are not written there.
func (d *decoder) identities(n node) (ids cetp.Identities) {
	for _, item := range d.items(n, maxRuleList) {
		var id policy.Identity
		switch {
		case !set(d, &id, item, parseIdentity):
		case id.Type == cetp.ID:
			d.failf(item.line, `the gateway chooses a host's ID; remove this, and see "ces hosts"`)
		case ids[id.Type] != "":
			d.failf(item.line, "the host has two %v identities; keep one", id.Type)
		default:
			ids[id.Type] = id.Value
		}
	}
	return ids
}

// phonePunctuation is the visual separators of RFC 3966, and the space.
var phonePunctuation = strings.NewReplacer("-", "", ".", "", "(", "", ")", "", " ", "")

func parseIdentity(s string) (policy.Identity, error) {
	scheme, value, _ := strings.Cut(s, ":")
	t, err := parseIdentityType(scheme)
	switch t {
	case cetp.ID:
		value = strings.ToLower(value)
	case cetp.Phone:
		value = phonePunctuation.Replace(value)
	case cetp.SIP: // only the user's part has case
		host := strings.LastIndex(value, "@") + 1
		value = value[:host] + strings.ToLower(value[host:])
	}
	switch {
	case len(value) > cetp.MaxIdentity:
		err = fmt.Errorf("is too long; keep what follows the colon to %d bytes", cetp.MaxIdentity)
	case err != nil || t == cetp.Name || !t.Valid(value):
		err = errors.New(`is not an identity; write it in ASCII, as in "sip:alice@example.com", "tel:+358401234567" or "id:1a2b3c4d"`)
	}
	return policy.Identity{Type: t, Value: value}, err
}

var rateText = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?) ?([kmg])bit(?:/s)?$`)

// parseRate returns kilobits a second.
func parseRate(s string) (uint32, error) {
	const least, most = 8, 1e9
	if m := rateText.FindStringSubmatch(strings.ToLower(s)); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64) // too large a number gives infinity
		if n *= map[string]float64{"k": 1, "m": 1e3, "g": 1e6}[m[2]]; n >= least && n <= most {
			return uint32(math.Round(n)), nil
		}
	}
	return 0, errors.New("is not a rate from 8kbit to 1000Gbit; write it as in 500kbit or 2.5Mbit")
}

// denials decodes the "deny" of a host or a realm.
func (d *decoder) denials(n node) (rules policy.Rules) {
	for _, item := range d.items(n, maxRules) {
		if d.full() {
			break
		}
		item = d.fields(item, "to", "ports")
		to := d.need(item, "to", "[peers, public]")
		r := policy.Rule{From: d.everywhere(each(d, to, maxRuleList, d.parseSource)), Ports: d.ports(item.get("ports"), "deny")}
		for _, s := range r.From {
			if s.Kind == policy.Prefix {
				d.denied = append(d.denied, callerPrefix{s.Prefix, to.line})
			}
		}
		rules = append(rules, r)
	}
	return rules
}

// HasDenials reports whether a realm, or any host of it, has a deny rule.
func (c *Config) HasDenials(r Realm) bool {
	return len(r.Deny) > 0 || slices.ContainsFunc(c.Hosts, func(h Host) bool { return h.Realm == r.Name && len(h.Deny) > 0 })
}
