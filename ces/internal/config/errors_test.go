package config

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/goccy/go-yaml/token"

	"customeredge/internal/terminal"
)

var errorLine = regexp.MustCompile(`^ces\.yaml:([1-9]\d*): .+; .+$`)

// wellFormed checks what is promised of every error, and returns its lines.
func wellFormed(t *testing.T, err error) []string {
	t.Helper()
	lines := strings.Split(err.Error(), "\n")
	if len(lines) > maxShown+1 {
		t.Errorf("%d lines", len(lines))
	}
	previous := 0
	for _, line := range lines {
		m := errorLine.FindStringSubmatch(line)
		if m == nil || terminal.Quote(line) != line {
			t.Fatalf("malformed: %q", line)
		}
		n, _ := strconv.Atoi(m[1])
		if n < previous {
			t.Errorf("out of order: %v", err)
		}
		previous = n
	}
	return lines
}

// expect checks that err has one line for each want, which is "LINE: part of the text".
func expect(t *testing.T, err error, want ...string) {
	t.Helper()
	if err == nil {
		t.Errorf("no error, want %q", want)
		return
	}
	lines := wellFormed(t, err)
	ok := len(lines) == len(want)
	for i := 0; ok && i < len(want); i++ {
		number, text, _ := strings.Cut(want[i], ": ")
		ok = strings.HasPrefix(lines[i], "ces.yaml:"+number+": ") && strings.Contains(lines[i], text)
	}
	if !ok {
		t.Errorf("got:\n%v\nwant %q", err, want)
	}
}

func edit(old, replacement string) string { return strings.Replace(minimal, old, replacement, 1) }
func withPool(pool string) string         { return edit("wan0", "wan0, pool: "+pool) }
func withHost(keys string) string         { return minimal + "hosts:\n- {" + keys + "}\n" }
func withKeys(keys string) string         { return withHost("name: pc, address: 10.1.0.2, " + keys) }
func withName(name string) string         { return withHost("address: 10.1.0.2, name: " + name) }
func withFrom(from string) string         { return withKeys("allow: [{from: " + from + "}]") }
func withPorts(ports string) string       { return withFrom("local, ports: " + ports) }

func peerLine(zone string, seed byte) string {
	return fmt.Sprintf("- {zone: %s, key: %q}\n", zone, keyText(seed))
}

// Each has exactly one mistake, which must not set off others.
var mistakes = []struct{ text, want string }{
	// YAML
	{minimal + "hosts: [a\npeers: []", "5: invalid YAML"},
	{minimal + "dns:\n\tupstreams: []", "5: spaces, not tabs"},
	{minimal + "state_dir: \"/x", "4: invalid YAML"},
	{minimal + "dns:\n  upstreams:\n  - [2001:db8::1]:53", "6: in quotes"},
	{minimal + "---\nzone: b.test", "5: second YAML document"},
	{minimal + "ZONE: b.test", `4: "zone" is already on line 1`},
	{minimal + "fast_path: !!bool true", `4: tag "!!bool"`},
	{minimal + "hosts: *all", `4: "*all" has no anchor`},
	{minimal + "hosts: &all [*all]", `4: "*all" has no anchor`},
	{minimal + "hosts: &a &b []", "4: one anchor follows another"},
	{"```yaml\n" + minimal + "```\n", "1: Markdown"},
	{withFrom("\uff50\uff43"), "5: plain ASCII"},
	{minimal + "<<: 3", "4: merges only mappings"},
	{minimal + "# caf\xe9", "4: not valid UTF-8"},
	{minimal + "# \x1b[2J", "4: control character U+001B"},
	{minimal + "dns:\n\u00a0\u00a0upstreams: []", "5: no-break"},
	{minimal + "state_dir: \u201c/x\u201d", "4: typographic quotation mark"},
	{minimal + "state_dir: /x\u200b", "4: invisible character (U+200B)"},
	{minimal + "hosts: " + strings.Repeat("[", 1000), "4: nested more than 16"},
	{minimal + "hosts:\n" + strings.Repeat("- ", 1000), "5: nested more than 16"},
	{minimal + strings.Repeat("a: b\n", 1000), "257: more than 256 keys"},
	{minimal + "state_dir: " + strings.Repeat("x", 2000), "4: longer than 1024 bytes"},
	{"z\x00o\x00n\x00e\x00", "1: UTF-16 with no byte-order mark"},
	{"\xff\xfe\x00\x00z\x00\x00\x00", "1: UTF-32"},

	// Keys and types
	{"- zone: a.test", "1: the file is a list"},
	{edit("zone", "zoen"), `1: unknown key "zoen"; did you mean "zone"?`},
	{minimal + "cetp:\n  port:7410", `4: write "key: value"`},
	{minimal + "cetp: {listen: 1}", `4: use one of port`},
	{minimal + `"\e[2J": 1`, `4: unknown key "\x1b[2j"`},
	{minimal + "cetp: 7410", `4: "cetp" is just "7410"`},
	{minimal + "fast_path: [true]", "4: write a single value"},
	{minimal + "fast_path:", "4: has no value"},
	{minimal + "fast_path: maybe", "4: neither true nor false"},
	{edit("zone: a.test", ""), `2: "zone" is missing`},
	{edit("[{interface: wan0}]", "[]"), `2: "uplinks" is missing or empty`},
	{edit("[{interface: wan0}]", "[wan0]"), "2: with the keys interface, pool"},

	// The site
	{edit("a.test", "a..test"), "1: not a valid DNS name"},
	{edit("a.test", "b\u00fcro.test"), "1: xn--"},
	{edit("a.test", "10.0.0.1"), "1: ends in a number"},
	{edit("a.test", strings.Repeat("a.", 93)+"test"), "1: keep it to 189"},
	{edit("wan0", "eth0:1"), "2: cannot be an interface's name"},
	{edit("lan0", "wan0"), `3: interface "wan0" is already used on line 2`},
	{edit("office", "Public"), "3: meaning of its own"},
	{edit("office", "my office"), "3: not a valid realm name"},
	{edit("lan0}", "lan0},\n  {name: Office, interface: lan1}"), `4: realm name "office" is already used on line 3`},
	{minimal + "state_dir: ~/ces", "4: not expanded"},
	{minimal + `state_dir: "/a\0b"`, "4: control character"},
	{minimal + "control_socket: /" + strings.Repeat("s", 107), "4: 108 bytes long"},
	{minimal + "proxy_pool: 10.0.0.0/11", "4: from /12 to /28"},
	{minimal + "proxy_pool: 10.0.0.0/29", "4: from /12 to /28"},
	{minimal + "proxy_pool: 10.0.0.1/16", "4: write 10.0.0.0/16"},
	{minimal + "proxy_pool: fd00::/16", "4: not an IPv4 prefix"},
	{minimal + "proxy_pool: 0.16.0.0/16", "4: 0.0.0.0/8"},
	{minimal + "proxy_pool: 127.1.0.0/16", "4: loopback"},
	{minimal + "proxy_pool: 169.240.0.0/12", "4: link-local"},
	{minimal + "proxy_pool: 239.0.0.0/16", "4: multicast"},
	{minimal + "proxy_pool: 250.0.0.0/16", "4: 240.0.0.0/4"},
	{withPool("192.0.2.9-192.0.2.1"), "2: write 192.0.2.1-192.0.2.9"},
	{withPool("192.0.2.1-9"), "2: both ends in full"},
	{withPool("11.0.0.0/8"), "2: keep a pool to 1024"},
	{withPool("[11.0.0.0/22, 12.0.0.1]"), "2: keep it to 1024"},
	{withPool("255.255.255.255"), "2: reserved"},
	{withPool("198.18.0.0/24"), "2: inside proxy_pool"},
	{withPool("[192.0.2.0/24,\n  192.0.2.8/29]"), `3: "192.0.2.8" is already used on line 2`},
	{minimal + "dns: {upstreams: dns.example}", "4: not an IP address"},
	{minimal + `dns: {upstreams: "192.0.2.1:0"}`, "4: not an IP address"},
	{minimal + "dns: {upstreams: 0.0.0.0}", "4: unicast"},
	{minimal + "cetp: {port: 65536}", "4: not a port"},
	{minimal + "cetp: {port: 53}", "4: answers DNS"},
	{minimal + "timeouts: {udp: 300}", "4: with the units"},
	{minimal + "timeouts: {udp: 999ms}", "4: from 1s to 720h"},
	{minimal + "limits: {flows: 0}", "4: from 1 to 16777216"},
	{minimal + "limits:\n  flows: 10\n  flows_per_host: 11", "6: more than the 10 flows"},

	// Peers
	{minimal + "peers:\n" + peerLine("A.test.", 1), "5: this site's own"},
	{minimal + "peers:\n" + peerLine("b.test", 1) + peerLine("B.test", 2), `6: "b.test" is already used on line 5`},
	{minimal + "peers:\n" + peerLine("b.test", 1) + peerLine("c.test", 1), "6: already used on line 5"},
	{minimal + "peers:\n- zone: b.test\n  key: 'ed25519:...'", `6: "ces key"`},
	{minimal + "peers:\n- zone: b.test", `5: "key" is missing`},
	{minimal + "peers:\n- zone: '*.b.test'", `5: "ca" is missing`},
	{minimal + "peers:\n- {zone: '*.b.test', ca: ca.pem, locators: 192.0.2.1}", "5: an entry of its own"},
	{minimal + "peers:\n- {zone: '*.*.test', ca: ca.pem}", "5: not a valid DNS name"},
	{minimal + "policy: {offer: []}", `4: write "anonymous"`},
	{minimal + "policy: {offer: [anonymous, name]}", `4: "anonymous" alone`},
	{minimal + "policy: {require: email}", "4: use name, id, sip or tel"},
	{minimal + "policy: {rate: 10MB}", "4: as in 500kbit"},
	{minimal + "policy: {rate: 1kbit}", "4: from 8kbit"},
	{withKeys("identity: alice@example.com"), "5: is not an identity"},
	{withKeys("identity: 'tel:0401234'"), "5: is not an identity"},
	{withKeys("identity: 'sip:" + strings.Repeat("a", 128) + "'"), "5: 127 bytes"},
	{withKeys("identity: 'id:00000001'"), "5: chooses a host's ID"},
	{withKeys("identity: ['tel:+1', 'tel:+2']"), "5: two tel identities"},
	{withFrom("peers, identity: []"), `5: "identity" is empty`},
	{edit("lan0", "lan0, allow: {from: [peers, public]}"), "3: cannot be let in to a whole realm"},
	{edit("lan0", "lan0, allow: {from: 10.2.0.0/24}"), "3: name a realm or a host"},
	{edit("lan0", "lan0, allow: {from: lab}"), "3: not a realm or a host"},
	{edit("lan0", "lan0, allow: {ports: icmp}"), `3: "from" is missing`},
	{withKeys("deny: [{ports: tcp/25}]"), `5: "to" is missing`},
	{withKeys("deny: [{to: public, ports: []}]"), "5: to deny every port"},

	// ALGs
	{minimal + "alg: {sipp: off}", `4: did you mean "sip"?`},
	{minimal + "alg: {ftp: {name_ports: [1]}}", `4: unknown key "name_ports"`},
	{minimal + "alg:\n  ftp:\n    ports:\n", "6: write [] for none"},
	{minimal + "alg:\n  sip: on\n  ftp:\n    ports: [50600]", "7: both the ftp and the sip ALG"},
	{withKeys("disable_alg: [h323]"), "5: use one of ftp, sip, tftp"},

	// Hosts
	{withName("pc.a.test"), `5: write "pc"`},
	{withName("my_pc"), "5: not a valid DNS name"},
	{withName("peers"), "5: meaning of its own"},
	{withName("NS"), "5: reserved"},
	{withName("id-0123abcd"), "5: reserved"},
	{withName("host-0123ABCD"), "5: reserved"},
	{withName("ip-10-1-0-2"), "5: reserved"},
	{withHost("name: pc, addrses: 10.1.0.2"), `5: did you mean "address"?`},
	{withHost("name: pc, address: 10.1.0.02"), "5: leading zeros"},
	{withHost("name: pc, address: 10.1.0.2/24"), "5: the address alone"},
	{withKeys("realm: ofice"), `5: did you mean "office"?`},
	{strings.Replace(withName("pc"), "lan0}", "lan0}, {name: lab, interface: lan1}", 1), "5: add one of office, lab"},
	{withName("pc") + "- {name: PC., address: 10.1.0.3}", `6: host name "pc" is already used on line 5`},
	{withName("pc") + "- {name: tv, address: 10.1.0.2}", `6: "10.1.0.2 in office" is already used on line 5`},
	{withPool("192.0.2.0/30") + "hosts: {name: pc, address: 10.1.0.2, public_address: 192.0.2.1}", "4: already used on line 2"},
	{withKeys("passive_ports: 1023-2000"), "5: privileged"},

	// Rules
	{withKeys("allow: [{ports: tcp}]"), `5: "from" is missing`},
	{withKeys("allow: [local]"), "5: with the keys from, identity, ports"},
	{withName("pc") + "- name: tv\n  address: 10.1.0.3\n  allow:\n  -\n", `9: "from" is missing`},
	{withFrom("[]"), `5: "from" is missing or empty`},
	{withFrom("peer"), `5: did you mean "peers"?`},
	{withFrom("any"), "5: use one of local, peers, public, office, pc"},
	{withFrom("[*.b.test]"), `5: write "*.b.test" with the quotes`},
	{withFrom("pc.b.test"), `5: add b.test under "peers"`},
	{withFrom("a.test"), `5: write "*.a.test"`},
	{withFrom("192.0.2.7/24"), "5: write 192.0.2.0/24"},
	{withFrom("192.0.2"), "5: not an IPv4 address"},
	{withHost("name: office, address: 10.1.0.2, allow: {from: office}"), "5: write office.a.test for the host"},
	{withFrom("local, port: tcp/22"), `5: did you mean "ports"?`},
	{withPorts("[]"), `5: "ports" is empty`},
	{withPorts("null"), `5: "ports" is empty`},
	{withPorts("{}"), "5: write a single value"},
	{withPorts(`""`), "5: does not start with a protocol"},
	{withPorts("[22]"), "5: does not start with a protocol"},
	{withPorts("tcp/0"), "5: no valid port"},
	{withPorts("tcp/"), "5: no valid port"},
	{withPorts("udp/9-1"), "5: write 1-9"},
	{withPorts("icmp/8"), "5: ICMP has none"},
}

func TestMistakes(t *testing.T) {
	for _, tc := range mistakes {
		t.Run(tc.want, func(t *testing.T) {
			_, err := parse(tc.text)
			expect(t, err, tc.want)
		})
	}
}

func TestEmptyFile(t *testing.T) {
	for _, text := range []string{"", "# nothing yet\n", "---\n"} {
		_, err := parse(text)
		expect(t, err, `1: "zone" is missing`, `1: "uplinks" is missing`, `1: or realms: [] for a relay`)
	}
}

func TestMistakesComeTogetherInLineOrder(t *testing.T) {
	_, err := parse("limits: {flow: 1}\nfast_path: 2\nfast_path: 3\n" + edit("a.test", "a_b"))
	expect(t, err, "1: unknown key", "2: neither", "3: already on line 2", "4: not a valid DNS name")
}

func TestMistakeBehindAnAliasIsReportedOnce(t *testing.T) {
	_, err := parse(withKeys("allow: &r [{from: nobody}]") + "- {name: tv, address: 10.1.0.3, allow: *r}")
	expect(t, err, "5: nobody")
}

func TestMistakesAreCapped(t *testing.T) {
	_, err := parse(minimal + "hosts:\n" + strings.Repeat("- x\n", 2*maxCollected))
	if lines := wellFormed(t, err); !strings.HasPrefix(lines[maxShown], "ces.yaml:25: more mistakes") {
		t.Error(err)
	}
}

func TestFileNameStaysText(t *testing.T) {
	_, err := Parse("a\x1b[2J\n", []byte(minimal+"x: y"), specs)
	if err == nil || !strings.HasPrefix(err.Error(), `"a\x1b[2J\n":4: `) {
		t.Errorf("%q", err)
	}
}

func TestAliasesAreBounded(t *testing.T) {
	text := minimal + "hosts:\n- &a0 [x, x]\n"
	for i := range 80 {
		text += fmt.Sprintf("- &a%d [*a%d, *a%[2]d]\n", i+1, i)
	}
	_, err := parse(text)
	expect(t, err, "23: more than 2000000 values")
}

func TestTokensAreBounded(t *testing.T) {
	word := token.String("a", "a", &token.Position{Line: 7})
	r := report{file: "ces.yaml"}
	r.checkTokens(slices.Repeat(token.Tokens{word}, maxTokens+1))
	expect(t, r.err(), "7: more than 1000000 words")
}

func TestListLimits(t *testing.T) {
	for _, tc := range []struct {
		head  string
		limit int
		item  func(i int) string
	}{
		{edit("uplinks: [{interface: wan0}]", "") + "uplinks:\n", 8, func(i int) string { return fmt.Sprintf("{interface: wan%d}", i) }},
		{edit("realms: [{name: office, interface: lan0}]", "") + "realms:\n", 64, func(i int) string { return fmt.Sprintf("{name: r%d, interface: lan%[1]d}", i) }},
		{minimal + "hosts:\n", 10_000, func(i int) string { return fmt.Sprintf("{name: h%d, address: 10.1.%d.%d}", i, i/256, i%256) }},
	} {
		var text strings.Builder
		text.WriteString(tc.head)
		for i := range tc.limit {
			text.WriteString("- " + tc.item(i) + "\n")
		}
		mustParse(t, text.String())
		_, err := parse(text.String() + "- " + tc.item(tc.limit))
		expect(t, err, fmt.Sprintf("%d: keep it to %d", 5+tc.limit, tc.limit))
	}
}
