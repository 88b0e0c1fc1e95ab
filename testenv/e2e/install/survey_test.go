package install

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// officeRouter sets up two VLANs, a subnet behind one, a VPN and a container bridge, with
// the rules that such a router gathers. It first undoes what any case has changed.
const officeRouter = `
nft flush ruleset
for t in raw mangle nat filter; do iptables-legacy -t $t -F; done
ip rule flush; ip rule add priority 32766 table main; ip route flush table 7 2>/dev/null || true
ip xfrm policy flush
set_up() { [ -e /proc/sys/net/ipv4/conf/$1 ] || ip link add $1 up type bridge; ip address flush dev $1; ip address add $2 dev $1; }
set_up wg0 10.8.0.1/24; set_up docker0 172.17.0.1/16
set_up wan0 198.51.100.1/24; set_up lan0 10.1.0.1/24; set_up lan1 10.2.0.1/24
ip route add default via 198.51.100.254
ip route add 10.3.0.0/24 via 10.1.0.2
ip route add 192.168.50.0/24 dev wg0
ip route replace blackhole 198.18.0.0/15
ip route add default dev wg0 table 7; ip rule add from 10.1.0.77 table 7
echo 0 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv4/ip_forward
nft -f - <<'END'
table inet office {
	set bogons { type ipv4_addr; flags interval; elements = { 10.0.0.0/8, 198.18.0.0/15, 240.0.0.0/4 }; }
	chain early {
		type filter hook prerouting priority raw
		fib saddr . iif oif missing drop
		fib daddr type local udp dport 123 notrack
	}
	chain marks { type filter hook prerouting priority mangle; ip saddr 10.1.0.50 meta mark set 1; }
	chain input {
		type filter hook input priority 0; policy drop
		ct state established,related accept
		iifname { lo, lan0, wg0 } accept
		iifname lan1 udp dport { 53, 67 } accept
	}
	chain forward {
		type filter hook forward priority 0; policy drop
		tcp flags syn tcp option maxseg size set rt mtu
		tcp flags syn limit rate over 500/second drop
		ct state vmap { established : accept, related : accept, invalid : drop }
		iifname wan0 ip saddr @bogons counter drop
		ip saddr 10.1.0.120 counter drop
		ct status dnat accept
		iifname { lan0, lan1, docker0 } oifname wan0 counter accept
		iifname lan0 oifname { lan1, wg0, docker0 } accept
		iifname wg0 oifname lan0 accept
		limit rate 5/minute log
	}
}
table ip officenat {
	chain in { type nat hook prerouting priority dstnat; iifname wan0 tcp dport 8080 dnat to 172.17.0.2:80; }
	chain out {
		type nat hook postrouting priority srcnat
		ip daddr 10.0.0.0/8 return
		oifname wg0 snat to 10.8.0.1
		oifname wan0 masquerade
	}
}
END
cat >ces.yaml <<'END'
zone: site.internal
state_dir: state
control_socket: ces.sock
coexist: true
dns: {upstreams: [198.51.100.53]}
uplinks: [{interface: wan0}]
realms:
  - {name: office, interface: lan0, direct: true}
  - {name: guest, interface: lan1, direct: true, allow: [{from: office}]}
hosts:
  - {name: nas, realm: office, address: 10.1.0.20}
END
edit() { sed -i "$1" ces.yaml; }
rule() { nft insert rule inet office "$@"; }
snat() { nft insert rule ip officenat out "$@"; }
`

const (
	acceptMark = `'meta mark & 0xff000000 == 0xce000000 accept'`
	withPeer   = `echo 'peers: [{zone: b.test, locators: ["198.51.100.53:1"], key: "ed25519:8M8HjfyZBJWT+ojs/A5k3EL8GsEIg6qsVa9gLRZNFDc="}]' >>ces.yaml` + "\n"
	withPBX    = `edit 's/0.20/0.20, allow: {from: local, ports: udp\/5060}/'` + "\n"
	ftpHelper  = `nft 'table ip own { ct helper files { type "ftp" protocol tcp; }; chain in { type filter hook prerouting priority 0; tcp dport 21 ct helper set "files"; }; }'` + "\n"
)

var surveyChecks = []string{"interfaces", "routes", "forward", "input", "nat", "rules", "helpers"}

// Each change to the office brings these findings, and no others from the survey.
var surveyCases = map[string][]string{
	"":                                      {"ok interfaces .*docker0, wg0", "ok forward .*drops what an ALG lets in", "ok input .*closes port 7410"},
	"rule input iifname wan0 " + acceptMark: {"ok input .*hosts and peers"},
	"edit /coexist/d": {
		"warning interfaces docker0 .172.17.0.0/16.*coexist: true", "warning interfaces wg0 .*192.168.50.0/24.*coexist: true",
		"warning interfaces .*office reach realm guest, .*only by name.*coexist: true",
		"warning routes 10.3.0.0/24 is routed behind realm office.*coexist: true", "warning routes the routing rule .* by wg0.*coexist: true",
		"fault forward .*drops the answers", "warning forward .*untracked.*coexist: true", // as legacy iptables is loaded
		"warning nat .*chain in of table ip officenat forwards a port of wan0.*coexist: true",
	},

	`edit 's/, allow: [^]]*]//'`: {`warning interfaces .*office reach realm guest, but no .*allow: \[{from: office}\]`},
	"ip address add 10.1.0.254/24 dev wan0; ip route del 10.1.0.0/24 dev wan0": {"warning interfaces the subnet 10.1.0.0/24 of wan0 overlaps realm office"},
	"ip address flush dev lan1; ip address add 198.51.100.254/30 dev lan1 noprefixroute; edit s/198.51.100.53/127.0.0.1/": {
		"fault interfaces the router on wan0 has the address 198.51.100.254, .*realm guest",
	},
	"ip route add 10.4.0.0/24 via 10.1.0.2 dev lan0 table 7":                                                                      {"warning routes 10.4.0.0/24 .*only in table 7.*ip route add 10.4.0.0/24 via 10.1.0.2 dev lan0"},
	"rule forward iifname wan0 ip saddr 192.168.77.0/24 accept":                                                                   {"warning interfaces .*lets 192.168.77.0/24 in from wan0"},
	"ip xfrm policy add src 10.1.0.0/24 dst 192.168.77.0/24 dir out tmpl src 198.51.100.1 dst 198.51.100.9 proto esp mode tunnel": nil,
	"ip route add 64.0.0.0/4 via 10.1.0.2":                                                                                        {"warning routes 64.0.0.0/4 .*too wide"},
	"ip route add 198.18.5.0/24 dev wg0":                                                                                          {"fault routes the proxy pool .* hides 198.18.5.0/24 on wg0.*proxy_pool"},

	"ip address add 198.51.100.7/24 dev wan0; snat oifname wan0 snat to 198.51.100.7":                                            {"warning nat .*translates to 198.51.100.7.*source.*public_address"},
	"ip address add 198.51.100.7/24 dev wan0; snat oifname wan0 snat to 198.51.100.7; edit 's/wan0/wan0, source: 198.51.100.7/'": nil,
	"snat ip saddr 10.1.0.20 oifname wan0 snat to 198.51.100.7; edit 's/0.20/0.20, public_address: 198.51.100.7/'":               nil,
	"ip address add 198.51.100.7/24 dev wan0; ip route change default via 198.51.100.254 src 198.51.100.7":                       {"warning nat .*will use 198.51.100.7.*source: 198.51.100.1"},
	"iptables-nft -t nat -A POSTROUTING -o wan0 -j MASQUERADE --random":                                                          {"warning nat rule 1 in .*iptables-nft table nat chooses ports at random"},
	"iptables-legacy -t nat -A POSTROUTING -s 10.2.0.9 -j SNAT --to 192.0.2.1":                                                   {"warning nat rule 1 in .*iptables-legacy table nat translates to 192.0.2.1"},
	"snat ip daddr 192.168.77.0/24 accept":                                                                                       {"warning nat .*keeps NAT off traffic to 192.168.77.0/24"},
	"nft flush chain ip officenat out; snat ip saddr 10.1.0.0/24 masquerade":                                                     {"warning nat no NAT rule covers realm guest.*deny"},
	"rule forward ip daddr 10.1.0.20 accept; edit 's/0.20/0.20, forwards: [tcp\\/8080]/'": {
		"warning nat .*forwards tcp/8080, but the forward to nas takes", "warning interfaces .*guest reach realm office",
	},

	withPBX: {`warning forward .*drops calls from realm guest to nas.*iifname "lan1" oifname "lan0" meta mark`},
	withPBX + "rule forward iifname lan1 ip daddr 10.1.0.20 udp dport 5060 accept": nil,

	"edit 's/0.20/0.20, forwards: [tcp\\/22]/'": {`fault forward the policy of .* drops the forward to nas on tcp/22.*iifname "wan0" meta mark`},
	"edit 's/0.20/0.20, forwards: [tcp\\/22]/'; rule forward iifname wan0 ip daddr 10.1.0.20 tcp dport 22 accept":                 nil,
	"edit 's/0.20/0.20, forwards: [tcp\\/22]/'; rule forward iifname wan0 ip saddr 203.0.113.9 tcp dport 22 accept":               {"warning forward .*all but some of the forward to nas"},
	"edit 's/0.20/0.20, public_address: 198.51.100.7, allow: {from: public, ports: icmp}/'":                                       {"fault forward .*public calls to nas on icmp"},
	"edit 's/lan0,/lan0, port_mapping: true,/'":                                                                                   {"warning forward .*port maps of realm office"},
	"edit 's/lan0, direct: true/lan0/'":                                                                                           {"warning forward .*by name within realm office.*direct: true"},
	"rule forward iifname lan1 oifname wan0 drop":                                                                                 {"ok forward .*keeps realm guest from the Internet"},
	"rule forward oifname wan0 ip saddr 198.51.100.1 tcp dport 25 drop":                                                           {"warning forward .*matches the source 198.51.100.1,"},
	"rule forward oifname lan1 ip saddr 198.18.0.0/16 tcp dport 25 drop":                                                          {"warning forward .*matches the source 198.18.0.0/16,"},
	"edit 's/lan0, direct: true/lan0/'; rule forward iifname lan0 oifname lan0 ip saddr 198.18.0.0/16 accept":                     nil,
	"edit 's/lan0, direct: true/lan0/'; rule forward iifname lan0 oifname lan0 ct state new accept":                               {"warning forward .*by name within realm office"},
	"rule forward iifname ces0 ip saddr 198.18.0.0/16 tcp dport 25 drop":                                                          nil,
	"rule forward iifname lan1 meta mark 0 drop":                                                                                  nil,
	"rule forward iifname lan1 meta mark 0 drop; nft add rule inet office forward iifname wan0 " + acceptMark:                     {"warning forward .*drops packets that have no mark"},
	"rule forward meta mark 1 drop; nft add rule inet office forward " + acceptMark:                                               nil,
	"nft flush chain inet office forward; rule forward ct state established accept; rule forward meta mark 1 oifname wan0 accept": {"warning forward .*drops calls from realm office to realm guest"},
	"rule forward " + acceptMark:                     {"warning forward .*mark comes before the rule with handle", "warning forward .*only some traffic from realm office"},
	"nft add rule inet office forward " + acceptMark: nil,
	withPeer + "edit 's/lan0,/lan0, allow: {from: peers},/'; rule forward oifname ces0 ip saddr 240.0.0.0/4 accept": {
		`fault forward .*traffic to peers.*oifname "ces0"`, `fault forward .*peers' calls to realm office.*iifname "ces0"`,
		"warning forward .*matches the source 240.0.0.0/4", "warning input .*tcp/7410, peers' calls to udp/7410",
	},
	"edit 's/lan0,/lan0, allow: {from: guest},/'; rule forward iifname lan1 tcp dport 631 accept; nft add rule inet office forward " + acceptMark: {
		"warning forward .*only some traffic from realm guest to realm office.*iifname",
	},
	"edit 's/lan1,/lan1, isolated: true,/'; rule input tcp dport 22 accept":               nil,
	"edit 's/lan1,/lan1, isolated: true,/'; rule input iifname lan1 udp dport 123 accept": {"warning input .*to realm guest, which is isolated.*address: self"},
	"nft flush chain inet office input":                                                   {"fault input .*DNS queries from realm office", "fault input .*DNS queries from realm guest"},

	"rule early iifname lan1 udp dport 5000 notrack":                                                {"warning rules .*chain early .*turns tracking off"},
	"rule forward ip daddr 10.2.0.9 limit rate over 1 mbytes/second drop":                           {"warning rules .*one packet a second.*through_firewall"},
	"iptables-legacy -A FORWARD -s 10.2.0.9":                                                        {"warning rules rule 1 in .*FORWARD.*through_firewall"},
	"rule forward ip daddr 10.2.0.9 counter; echo fast_path: through_firewall >>ces.yaml":           nil,
	"ip address add 10.1.0.1/24 dev lan1":                                                           {"warning rules .*chain marks .*overlapping realms"},
	ftpHelper:                                                                                       {`warning helpers .*helper files.*iifname { "ces0", "wan0" } meta mark`},
	ftpHelper + "nft add rule inet office forward " + acceptMark:                                    {"ok helpers .*an ALG takes over"},
	ftpHelper + "echo 'alg: {ftp: off}' >>ces.yaml; nft add rule inet office forward " + acceptMark: {"warning helpers .*helper files"},
}

func newOffice(t *testing.T) *testbed.Gateway {
	t.Helper()
	bedtest.Need(t, "unbound", "nft", "iptables-nft", "iptables-legacy")
	topo := testbed.Standard().Keep("dns")
	site := topo.AddSite("hq", "site.internal", "198.51.100.1")
	site.AddRealm("office", "10.1.0.1/24")
	site.AddRealm("guest", "10.2.0.1/24")
	bed := bedtest.Wire(t, topo)
	check(t, bed.StartResolvers(t.Context()))
	return bed.Gateway("hq")
}

func TestSurvey(t *testing.T) {
	t.Parallel()
	g := newOffice(t)
	for _, change := range slices.Sorted(maps.Keys(surveyCases)) { // they share a machine, so the order could matter
		want := surveyCases[change]
		for _, name := range surveyChecks {
			if !slices.ContainsFunc(want, func(pattern string) bool { return strings.Fields(pattern)[1] == name }) {
				want = append(want, "ok "+name)
			}
		}
		run(t, g, officeRouter+change)
		diagnose(t, g, ": "+shellQuote(change), want...)
	}
}

func shellQuote(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }

func TestNamesInRulesStayText(t *testing.T) {
	t.Parallel()
	g := newOffice(t)
	out := run(t, g, officeRouter+`esc=$(printf '\033')
		iptables-nft -N "a$esc[2J"; iptables-nft -A "a$esc[2J" -j DROP; iptables-nft -A FORWARD -j "a$esc[2J"
		ip link set docker0 down name "docker$esc[2J"; edit /coexist/d
		`+bedtest.CES(t)+` doctor -c ces.yaml || true; `+bedtest.CES(t)+` init --print -c none 2>&1`)
	if bedtest.Contains(t, out, `a\x1b[2J`, `docker\x1b[2J`); strings.Contains(out, "\x1b") {
		t.Errorf("a terminal would act on %q", out)
	}
}

func TestInitKeepsWhatTheMachineDoes(t *testing.T) {
	t.Parallel()
	g := newOffice(t)
	const (
		printing = "rule forward iifname lan1 ip daddr 10.1.0.20 tcp dport 631 accept\n"
		toGuests = "      - from: lan0  # your firewall passes only some"
	)
	for _, c := range []struct{ change, has, lacks string }{
		{"", toGuests, "from: lan1"},
		{"", "Left out: wg0, which seems to be a VPN", "Before you start"},
		{"", "with 10.3.0.0/24 behind it", "interface: docker0"},
		{"ip route add default dev wg0 metric 9", "coexist: true", "interface: wg0"},
		{"nft flush ruleset", "- from: lan1  # your firewall passes all", "only some"},
		{"echo 0 >/proc/sys/net/ipv4/ip_forward", "interface: lan1", "allow:"},
		{printing, "- from: lan1  # your firewall passes only some", "gets no rule"},
		{printing + "nft add rule inet office forward " + acceptMark, "# lan1 may reach part of this realm now", "- from: lan1"},
		{"nft flush chain inet office forward; rule forward accept; rule early iifname lan1 ip daddr 10.1.0.0/24 drop", "# lan1 may reach", "- from: lan1"},
		{"nft flush ruleset; ip rule add iif lan1 to 10.1.0.0/24 prohibit", "# lan1 may reach", "- from: lan1"},
		{"nft flush ruleset; ip rule add from 10.2.0.0/24 table 7", "# lan1 may reach", "- from: lan1"},
		{"nft flush ruleset; ip rule add from 10.2.0.0/24 table 7; ip rule add table main suppress_prefixlength 0", "- from: lan1", "may reach"},
		{"ip route add 198.18.7.0/24 dev wg0", "proxy_pool: 198.19.0.0/16", "hides"},
		{"ip address add 198.51.100.7/24 dev wan0; snat oifname wan0 snat to 198.51.100.7", "source: 198.51.100.7", "translates to"},
		{"ip address add 198.51.100.7/24 dev wan0; snat ip saddr 10.1.0.20 tcp dport 25 snat to 198.51.100.7", "translates to 198.51.100.7", "    source:"},
	} {
		out := run(t, g, officeRouter+c.change+"\n"+bedtest.CES(t)+" init --print -c none site.internal 2>&1")
		if !strings.Contains(out, c.has) || strings.Contains(out, c.lacks) {
			t.Errorf("after %q, want %q and not %q in:\n%s", c.change, c.has, c.lacks, out)
		}
	}
}
