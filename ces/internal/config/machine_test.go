package config

import (
	"net/netip"
	"strings"
	"testing"
)

// interfaces builds a machine from entries such as "lan0 10.1.0.1/24 10.2.0.1/24".
func interfaces(entries ...string) map[string]Interface {
	all := map[string]Interface{}
	for _, e := range entries {
		words := strings.Fields(e)
		var addrs []netip.Prefix
		for _, w := range words[1:] {
			addrs = append(addrs, prefix(w))
		}
		all[words[0]] = Interface{Addrs: addrs}
	}
	return all
}

func TestCheckMachine(t *testing.T) {
	at := func(a string) string { return withHost("name: pc, address: " + a) }
	for _, tc := range []struct {
		name, text string
		change     string // replaces one interface
		want       string
	}{
		{"plain", at("10.1.0.2"), "", ""},
		{"uplink waiting for DHCP", withPool("198.51.100.20"), "wan0", ""},
		{"modem unplugged", "zone: a.test\nuplinks: [{interface: wwan0}, {interface: wan0}]\nrealms: [{name: office, interface: lan0}]", "", ""},
		{"second subnet", at("10.2.0.2"), "lan0 10.1.0.1/24 10.2.0.1/24", ""},
		{"point to point", at("10.1.0.0"), "lan0 10.1.0.1/31", ""},
		{"pool has uplink", withPool("198.51.100.1-198.51.100.9"), "", ""},
		{"leased host", leased + "hosts: [{name: pc}]", "", ""},
		{"routed pool", withPool("203.0.113.0/29"), "", ""},
		{"prefix wider than a realm", withFrom("10.0.0.0/8"), "", ""},
		{"prefix on an uplink too", withFrom("10.1.0.0/25"), "wan0 10.1.0.99/24", ""},

		{"misspelt", edit("lan0", "LAN0"), "", `3: (this machine has lan0, lo, mgmt, wan0); did you mean "lan0"?`},
		{"missing", edit("wan0", "enp3s0"), "", `2: no interface "enp3s0"`},
		{"no address", at("10.1.0.2"), "lan0", "3: has no IPv4 address"},
		{"proxy pool in realm", minimal + "proxy_pool: 10.1.0.128/28", "", "4: overlaps 10.1.0.0/24, the subnet of realm office"},
		{"proxy pool around uplink", minimal + "proxy_pool: 198.48.0.0/12", "", "4: the subnet of uplink"},
		{"default proxy pool", minimal, "lan0 198.18.5.1/24", "3: set proxy_pool"},
		{"pool in realm", withPool("10.1.0.16/28"), "", "2: subnet of realm office"},
		{"pool has another interface's", withPool("203.0.113.0/29"), "mgmt 203.0.113.2/24", `2: 203.0.113.2 is the gateway's own address on "mgmt"`},
		{"pool has broadcast", withPool("198.51.100.252/30"), "", "2: broadcast"},
		{"public in realm", withKeys("public_address: 10.1.0.9"), "", "5: subnet of realm office"},
		{"public is uplink", withKeys("public_address: 198.51.100.2"), "", "5: gateway's own"},
		{"host outside", at("10.1.1.2"), "", "5: outside realm office (10.1.0.0/24)"},
		{"host is network", at("10.1.0.0"), "", "5: network address"},
		{"host is broadcast", at("10.1.0.255"), "", "5: broadcast address"},
		{"host is gateway", at("10.1.0.1"), "", `5: gateway's own on "lan0"`},
		{"host is gateway elsewhere", at("10.1.0.254"), "mgmt 10.1.0.254/24", `5: gateway's own on "mgmt"`},
		{"private prefix", withFrom("10.1.0.0/24"), "", "5: name the realm or the host"},
		{"private address", withFrom("10.1.0.7"), "", "5: name the realm or the host"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			entries := []string{"lo 127.0.0.1/8", "wan0 198.51.100.2/24", "lan0 10.1.0.1/24", "mgmt"}
			if tc.change != "" {
				entries = append(entries, tc.change)
			}
			err := mustParse(t, tc.text).CheckMachine(interfaces(entries...))
			if tc.want != "" {
				expect(t, err, tc.want)
			} else if err != nil {
				t.Error(err)
			}
		})
	}
}
