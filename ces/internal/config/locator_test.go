package config

import (
	"fmt"
	"testing"
)

func withPeers(b, hub string) string {
	return fmt.Sprintf("zone: a.test\nuplinks: [{interface: wan0}]\npeers:\n- {zone: b.test, key: %q, %s}\n- {zone: hub.test, key: %q, %s}\n", keyText(1), b, keyText(2), hub)
}

func TestWaysToAPeer(t *testing.T) {
	c := mustParse(t, withPeers(
		`locators: [B.dyn.example.net., 192.0.2.1, "b.example.net:443", "fe80::1%eth0"], via: [HUB.test., hub.test], relay: true`,
		`relay: yes, relay_rate: 2Mbit`))
	b, hub := c.Peers[0], c.Peers[1]
	same(t, fmt.Sprint(b.Names, b.Locators, b.Via, b.RelayRate, hub.RelayRate, len(c.Realms)),
		"[b.dyn.example.net:7410 b.example.net:443] [192.0.2.1:7410 [fe80::1%eth0]:7410] [hub.test] 100000 2000 0")
}

func TestMistakesInWaysToAPeer(t *testing.T) {
	for text, want := range map[string]string{
		withPeers("via: c.test", ""):                              "4: is not the zone of a peer",
		withPeers("via: b.test", ""):                              "4: is the peer itself",
		withPeers("locators: branch", ""):                         "4: or a full DNS name",
		withPeers(`locators: "b.example.net:0"`, ""):              "4: has no valid port",
		withPeers(`locators: "https://b.example.net"`, ""):        "4: is not a DNS name with an optional port",
		withPeers("locators: 192.0.2.256", ""):                    "4: is not an IP address",
		withPeers("", "relay: b.test"):                            "5: neither true nor false",
		withPeers("", "relay_rate: 1Mbit"):                        `5: add "relay: true"`,
		withPeers("", "") + "hosts: {name: a, address: 10.1.0.2}": `6: the site has none`,
	} {
		_, err := parse(text)
		expect(t, err, want)
	}
}
