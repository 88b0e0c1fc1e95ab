package config

import (
	"fmt"
	"strings"
	"testing"
)

const twoRealms = `zone: a.test
uplinks: [{interface: wan0}]
realms: [{name: office, interface: lan0, direct: true}, {name: lab, interface: lan1, leases: /leases}]
hosts: [{name: dc, realm: office, address: 10.1.0.5}, {name: twin, realm: lab, address: 10.1.0.5}, {name: ns2, realm: lab, address: 10.1.0.6}, {name: pc, realm: lab}, {name: router, address: self}]
`

const withZones = twoRealms + `dns:
  forwarders: [DC, pc.a.test]
  zones:
    - {zone: AD.Example.com., upstreams: [dc, "twin.a.test:5353", 10.1.0.6]}
    - {zone: _msdcs.example.com, upstreams: "[2001:db8::53]:54"}
    - {zone: 0.1.10.in-addr.arpa, upstreams: "127.0.0.1:5335"}
    - {zone: sub.a.test, upstreams: 192.0.2.53}
`

func TestDNSZonesAndForwarders(t *testing.T) {
	c := mustParse(t, withZones)
	got := fmt.Sprint(c.DNSZones, c.Forwarders, c.Realms[0].Direct, c.Realms[1].Direct)
	const want = "[{ad.example.com [{10.1.0.5:53 office} {10.1.0.5:5353 lab} {10.1.0.6:53 lab}]} " +
		"{_msdcs.example.com [{[2001:db8::53]:54 }]} {0.1.10.in-addr.arpa [{127.0.0.1:5335 }]} " +
		"{sub.a.test [{192.0.2.53:53 }]}] [dc pc] true false"
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestMistakesInDNSZonesAndForwarders(t *testing.T) {
	zone := func(name, upstreams string) string {
		return fmt.Sprintf("dns: {zones: [{zone: %q, upstreams: [%s]}]}\n", name, upstreams)
	}
	var many []string
	for i := range maxDNSZones + 1 {
		many = append(many, fmt.Sprintf("{zone: z%d.test, upstreams: dc}", i))
	}
	machine := interfaces("lo 127.0.0.1/8", "wan0 198.51.100.2/24", "lan0 10.1.0.1/24", "lan1 10.1.0.1/24")
	for text, want := range map[string]string{
		zone("a.test", "dc"):                                      "this site's own zone",
		zone("dc.a.test", "dc"):                                   "would hide the name dc",
		zone("*.ad.test", "dc"):                                   `write "ad.test"`,
		zone("10.1.0.0/24", "dc"):                                 "0.1.10.in-addr.arpa",
		zone("5.18.198.in-addr.arpa", "dc"):                       "reverse names of proxy_pool",
		zone("b.test", "dc") + "peers:\n" + peerLine("b.test", 1): `under "peers" too`,
		zone("ad.test", ""):                                       `"upstreams" is missing or empty`,
		zone("ad.test", "nobody"):                                 "neither an IP address nor a name",
		zone("ad.test", "router"):                                 "own machine",
		zone("ad.test", "pc"):                                     `no "address"`,
		zone("ad.test", `"dc:0"`):                                 "port",
		zone("ad.test", "198.18.0.9"):                             "inside proxy_pool",
		zone("ad.test", "10.1.0.5"):                               "write the host's name",
		zone("ad.test", "10.1.0.7"):                               "any of the realms",
		zone("ad.test", "10.1.0.1"):                               "the gateway itself",
		"dns: {zones: [{zone: ad.test, upstreams: dc}, {zone: AD.test, upstreams: dc}]}": "already used",
		"dns: {zones: [" + strings.Join(many, ", ") + "]}":                               "64",
		"dns: {forwarders: [10.1.0.5]}":                                                  `not a name under "hosts"`,
		"dns: {forwarders: [" + strings.Repeat("dc, ", maxForwarders) + "dc]}":           "16",
	} {
		c, err := parse(twoRealms + text)
		if err == nil {
			err = c.CheckMachine(machine)
		}
		expect(t, err, "5: "+want)
	}
}
