package config

import (
	"net/netip"
	"strings"
	"testing"
)

const besideRouter = `
zone: a.test
coexist: true
fast_path: through_firewall
uplinks: [{interface: wan0, source: 198.51.100.3}]
realms: [{name: office, interface: lan0}]
hosts:
  - {name: router, address: self}
  - {name: bench, address: 10.5.0.10}
`

func TestKeysForARouter(t *testing.T) {
	prefixes := func(texts ...string) (all []netip.Prefix) {
		for _, text := range texts {
			all = append(all, netip.MustParsePrefix(text))
		}
		return all
	}
	check := func(text string) (*Config, error) {
		c, err := Parse("ces.yaml", []byte(text), nil)
		if err != nil {
			return nil, err
		}
		return c, c.CheckMachine(map[string]Interface{
			"wan0": {Addrs: prefixes("198.51.100.1/24", "198.51.100.3/24")},
			"lan0": {Addrs: prefixes("10.1.0.1/24"), Routed: prefixes("10.5.0.0/24")},
		})
	}
	c, err := check(besideRouter)
	if err != nil || !c.Coexist || !c.FastPath || !c.NoShortcut || c.Hosts[0].Realm != SelfRealm || c.Uplinks[0].Source.String() != "198.51.100.3" {
		t.Fatalf("got %+v, %v", c, err)
	}
	for _, tt := range []struct{ old, new, want string }{
		{"100.3}", "100.9}", `:5: source 198.51.100.9 is not an address of "wan0"`},
		{"through_firewall", "filtered", "or through_firewall"},
		{"self}", "self, forwards: [tcp/80]}", `which has no "forwards"`},
		{"self}", "self, allow: [{from: public}]}", "its own firewall decides"},
		{"10.5.0.10", "self", `the host address "self" is already used on line 8`},
		{"10.5.0.10", "10.6.0.10", "is outside realm office"},
	} {
		if _, err := check(strings.Replace(besideRouter, tt.old, tt.new, 1)); err == nil || !strings.Contains(err.Error(), tt.want) {
			t.Errorf("with %s: got %v, want %q", tt.new, err, tt.want)
		}
	}
}
