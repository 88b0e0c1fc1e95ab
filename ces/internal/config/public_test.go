package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const (
	secret     = "a secret of thirty-two bytes, ok"
	secretText = "YSBzZWNyZXQgb2YgdGhpcnR5LXR3byBieXRlcywgb2s="
)

var leased = edit("lan0", "lan0, leases: leases")

func withUpdateKey(keys string) string {
	return minimal + "dns: {update_keys: [{name: k, " + keys + "}]}\n"
}

func TestPublicAndDynamicMistakes(t *testing.T) {
	const signed = "secret: " + secretText
	twoRealms := func(s string) string { return strings.Replace(s, "lan0}", "lan0}, {name: guest, interface: lan1}", 1) }
	for _, tc := range [][2]string{
		{minimal + "public: {web_ports: 53}", "4: answers DNS"},
		{minimal + "public: {trusted_resolvers: '2001:db8::1/32'}", "4: not an address or a prefix"},
		{withKeys("web_names: www"), "5: not a full name"},
		{withKeys("web_names: tv.a.test"), "5: in the site's zone"},
		{withKeys("web_names: [b.test, B.test.]"), "5: already used"},
		{withKeys("services: [tcp/22]"), "5: labels and ports"},
		{withKeys("services: {_ssh: tcp/22}"), "5: not a DNS label"},
		{withKeys("services: {ssh: tcp/22-23}"), "5: not one TCP or UDP port"},
		{withKeys("services: {ping: icmp}"), "5: not one TCP or UDP port"},
		{withKeys("forwards: tcp"), "5: a protocol and its ports"},
		{withKeys("forwards: udp/50-60"), "5: 53 is where"},
		{withKeys("forwards: tcp/7000") + "cetp: {port: 7000}", "5: listens for peers"},
		{withKeys("forwards: [tcp/65000-65535, {port: tcp/1, public_port: 65535}]"), "5: 65535 is already taken"},
		{withKeys("forwards: {port: tcp/1-2, public_port: 80}"), "5: a range keeps"},
		{withKeys("forwards: {port: tcp/1, from: []}"), `5: "from" is empty`},
		{withKeys("forwards: tcp/1, public_address: 192.0.2.1"), "5: cannot have"},
		{withHost("name: pc"), `5: "address" is missing`},
		{withKeys("mac: 02-00-00-00-00-01"), "5: fixed"},
		{withHost("name: pc, mac: 02-00-00-00-00-01"), `5: no "leases"`},
		{leased + "hosts: {name: pc, mac: 02-00}", "4: not an Ethernet address"},
		{leased + "hosts: {name: pc, mac: 01-00-5e-00-00-01}", "4: no machine has"},
		{leased + "hosts: {name: pc, mac: 00-00-00-00-00-00}", "4: no machine has"},
		{leased + "hosts: [{name: a, mac: 02-00-00-00-00-01}, {name: b, mac: 0200.0000.0001}]", "4: already used"},
		{withUpdateKey("realm: office"), `4: "secret" is missing`},
		{withUpdateKey("secret: c2hvcnQ="), "4: 16 bytes or more"},
		{withUpdateKey("secret_file: /dev/zero"), "4: not a plain file"},
		{withUpdateKey(signed + ", secret_file: x"), "4: has both"},
		{withUpdateKey(signed + ", algorithm: hmac-md5"), "4: not supported"},
		{withUpdateKey(signed + ", hosts: []"), `4: "hosts" is empty`},
		{withUpdateKey(signed) + "hosts: {name: pc}", `5: "address" is missing`},
		{withUpdateKey(signed+", hosts: pc") + "hosts: {name: pc, address: 10.1.0.2}", "4: no update can move it"},
		{twoRealms(withUpdateKey(signed)), `4: the key has no "realm"`},
		{twoRealms(withUpdateKey(signed+", realm: guest, hosts: pc")) + "hosts: {name: pc, realm: office}", "4: works in guest"},
	} {
		_, err := parse(tc[0])
		expect(t, err, tc[1])
	}
}

func TestNoWebPorts(t *testing.T) {
	same(t, mustParse(t, minimal+"public: {web_ports: []}").WebPorts, nil)
}

func TestSecretFile(t *testing.T) {
	path := writeFile(t, withUpdateKey("secret_file: key"))
	if err := os.WriteFile(filepath.Join(filepath.Dir(path), "key"), []byte(secretText+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := Load(path, specs)
	if err != nil {
		t.Fatal(err)
	}
	same(t, c.UpdateKeys, []UpdateKey{{"k", "hmac-sha256", []byte(secret), "office", nil}})
}

func TestSecretsStayOutOfErrors(t *testing.T) {
	for _, slip := range []string{"secret: %!", "secret %", "secret: “%”", "secret: !%", "secret: *%", "secret: [%]", "secret_file: %", "algorithm: %"} {
		_, err := parse(withUpdateKey(strings.Replace(slip, "%", secretText, 1)))
		if err == nil || strings.Contains(strings.ToLower(err.Error()), strings.ToLower(secretText[8:16])) {
			t.Errorf("%s: %v", slip, err)
		}
	}
}

func TestIsHostLabel(t *testing.T) {
	for _, name := range []string{"pc", "7", "a-b", "", "PC", "pc.", "a.b", "-a", "a_b", "ns", "public", "id-0000000a", "pc\n"} {
		parsed, err := parseHostName(name)
		same(t, IsHostLabel(name), err == nil && parsed == name)
	}
}

func TestServicesInBracesAreBounded(t *testing.T) {
	var services strings.Builder
	for i := range maxKeys {
		fmt.Fprintf(&services, "s%d: tcp/22, ", i)
	}
	same(t, len(mustParse(t, withKeys("services: {"+services.String()+"}")).Hosts[0].Services), maxKeys)
	_, err := parse(withKeys("services: {" + services.String() + "more: tcp/22}"))
	expect(t, err, "5: more than 256 keys")
}
