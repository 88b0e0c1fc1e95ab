package firewall

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// isolate moves the test to a network namespace that ends with it.
func isolate(t *testing.T) {
	t.Helper()
	lack := t.Skipf
	if os.Getenv("CI") == "true" {
		lack = t.Fatalf
	}
	for _, program := range []string{"nft", "iptables-nft", "iptables-legacy"} {
		if _, err := exec.LookPath(program); err != nil {
			lack("%v", err)
		}
	}
	runtime.LockOSThread() // for good, so that the thread ends too
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		lack("a network namespace needs root: %v", err)
	}
}

// change runs a script, and reads the rules.
func change(t *testing.T, script string) Ruleset {
	t.Helper()
	if out, err := exec.CommandContext(t.Context(), "sh", "-ec", script).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	rs, err := Read(t.Context(), "ces")
	if err != nil {
		t.Fatal(err)
	}
	return rs
}

// web is a realm's new connections to port 443 of the Internet.
var web = Packet{
	In: Link{"lan0", 1}, Out: Link{"wan0", 9}, Src: Within(netip.MustParsePrefix("10.1.0.0/24")), Dst: Internet(),
	Proto: unix.IPPROTO_TCP, Ports: [2]uint16{443, 443}, Ours: true,
}

// verdictOn says how much of web passes.
func verdictOn(rs Ruleset) string {
	switch o := rs.Walk(web, Forward); {
	case !o.MayPass:
		return "none"
	case !o.MayDrop:
		return "all"
	case len(o.Barriers) > 0:
		return "some"
	}
	return "most"
}

// Each is a match before "accept", in a chain that drops by default.
var matches = []struct{ nft, iptables, want string }{
	{"", "", "all"},
	{"iifname lan0 oifname wan0", "-i lan0 -o wan0", "all"},
	{"iifname lan", "-i lan", "none"},
	{`iifname "lan*"`, "-i lan+", "all"},
	{`oifname != "wan*"`, "! -o wan+", "none"},
	{"ip saddr 10.0.0.0/8", "-s 10.0.0.0/8", "all"},
	{"ip saddr 10.0.0.0/15", "-s 10.0.0.0/15", "all"},
	{"ip saddr 10.1.0.64/26", "-s 10.1.0.64/26", "some"},
	{"ip saddr 10.2.0.0/24", "-s 10.2.0.0/24", "none"},
	{"ip daddr != 172.16.0.0/12", "! -d 172.16.0.0/12", "all"},
	{"ip saddr 10.1.0.5 ip daddr 8.8.8.8", "-s 10.1.0.5 -d 8.8.8.8", "some"},
	{"ip saddr 10.1.0.5 ip daddr 10.8.8.8", "-s 10.1.0.5 -d 10.8.8.8", "none"},
	{"meta l4proto udp", "-p udp", "none"},
	{"ip protocol != 97", "! -p 97", "all"},
	{"tcp dport 443", "-p tcp --dport 443", "all"},
	{"tcp dport != 400-500", "-p tcp ! --dport 400:500", "none"},
	{"tcp dport { 22, 440-450 }", "-p tcp -m multiport --dports 22,440:450", "all"},
	{"tcp dport { 22, 444-450 }", "-p tcp -m multiport --dports 22,444:450", "none"},
	{"tcp sport 5 tcp dport 443", "-p tcp --sport 5 --dport 443", "some"},
	{"tcp flags & (syn|ack) == syn", "-p tcp --syn", "all"},
	{"tcp flags & ack != 0", "-p tcp --tcp-flags ACK ACK", "none"},
	{"ct state established,related", "-m conntrack --ctstate ESTABLISHED,RELATED", "none"},
	{"ct state { new, related }", "-m state --state NEW,RELATED", "all"},
	{"ct state != untracked", "-m conntrack ! --ctstate UNTRACKED", "all"},
	{"ct status dnat", "-m conntrack --ctstate DNAT", "none"},
	{"meta mark & 0xff000000 == 0xce000000", "-m mark --mark 0xce000000/0xff000000", "all"},
	{"meta mark 5", "-m mark --mark 5", "none"},
	{"meta mark & 0xff == 5", "-m mark --mark 5/0xff", "some"},
	{"ct mark 5", "-m connmark --mark 5", "some"},
	{"fib daddr type local", "-m addrtype --dst-type LOCAL", "none"},
	{"limit rate 5/second", "-m limit --limit 5/s", "most"},
	{"counter", "-m comment --comment '-s 1.2.3.4/32 -j DROP'", "all"},

	{"iif lo", "-", "all"}, // whose index web has
	{"iifname { lan0, lan1 }", "-", "all"},
	{"meta nfproto ipv6", "-", "none"},
	{"ip6 saddr ::1", "-", "none"},
	{"ip saddr @empty", "-", "none"},
	{"ip saddr != @empty", "-", "all"},
	{"ip saddr @private", "-", "all"},
	{"ip daddr @private", "-", "none"},
	{"ip saddr 10.1.0.0-10.1.0.255", "-", "all"},
	{"tcp dport > 443", "-", "none"},
	{"tcp dport <= 443", "-", "all"},
	{"meta mark 1-9", "-", "some"},
	{"iifname . oifname { lan0 . wan0, lan1 . wan1 }", "-", "all"},
	{"iifname . oifname { lan0 . wan1, lan1 . wan0 }", "-", "none"},
	{"tcp dport . ip saddr @services", "-", "all"},
	{"tcp dport . ip daddr @services", "-", "none"},
	{"iifname lan0 rt mtu 1500", "-", "some"},
}

func forwardChain(rules string) string {
	return `nft 'flush ruleset; table inet own { set empty { type ipv4_addr; }
		set private { type ipv4_addr; flags interval; elements = { 10.0.0.0/8, 192.168.0.0/16, 240.0.0.0/4 }; }
		set services { type inet_service . ipv4_addr; flags interval; elements = { 400-500 . 10.0.0.0/8, 22 . 8.8.8.8 }; }
		chain idle { counter; }; chain closed { reject; }; chain open { accept; }; chain early { return; drop; }
		chain forward { type filter hook forward priority 0; ` + rules + `; }; }'`
}

func TestMatches(t *testing.T) {
	isolate(t)
	for _, m := range matches {
		scripts := []string{forwardChain("policy drop; " + m.nft + " accept")}
		for _, iptables := range []string{"iptables-nft", "iptables-legacy"} {
			if m.iptables != "-" {
				scripts = append(scripts, fmt.Sprintf("nft flush ruleset; %s -P FORWARD DROP; %[1]s -A FORWARD %s -j ACCEPT", iptables, m.iptables))
			}
		}
		for _, script := range scripts {
			if got := verdictOn(change(t, script)); got != m.want {
				t.Errorf("%s: %s of it passes, want %s", script, got, m.want)
			}
		}
		change(t, "iptables-legacy -P FORWARD ACCEPT; iptables-legacy -F")
	}
}

func TestChainsAndOpenings(t *testing.T) {
	isolate(t)
	scripts := map[string]string{
		"nft 'table inet own { flags dormant; chain c { type filter hook forward priority 0; policy drop; }; }'": "all",
		"nft 'table ip6 own { chain c { type filter hook forward priority 0; policy drop; }; }'":                 "all",
		"nft 'table ip ces { chain c { type filter hook forward priority 0; policy drop; }; }'":                  "all",
	}
	for rules, want := range map[string]string{
		"policy drop; jump idle; jump open":                           "all",
		"policy drop; goto idle; accept":                              "none",
		"jump early; jump closed":                                     "none",
		"jump early":                                                  "all",
		"ip saddr 10.1.0.7 jump closed":                               "most",
		"ip saddr 10.1.0.7 goto open; drop":                           "some",
		"policy drop; return; accept":                                 "none",
		"iifname vmap { lan0 : jump closed, wan0 : accept }":          "none",
		"policy drop; ct state vmap { new : accept, invalid : drop }": "all",
	} {
		scripts[forwardChain(rules)] = want
	}
	for _, iptables := range []string{"iptables-nft", "iptables-legacy"} {
		for rules, want := range map[string]string{
			"-N x; I -A x -j LOG; I -A x -j REJECT; I -A FORWARD -j x":           "none",
			"-N x; I -A x -j RETURN; I -A x -j DROP; I -A FORWARD -j x":          "all",
			"-N x; I -P FORWARD DROP; I -A FORWARD -g x; I -A FORWARD -j ACCEPT": "none",
			"-t mangle -P FORWARD DROP":                                          "none",
		} {
			scripts[iptables+" "+strings.ReplaceAll(rules, "; I ", "; "+iptables+" ")] = want
		}
	}
	for script, want := range scripts {
		rs := change(t, script)
		if got := verdictOn(rs); got != want {
			t.Errorf("%s: %s of it passes, want %s", script, got, want)
		}
		for _, b := range rs.Walk(web, Forward).Barriers {
			if opening := b.Opening("lan0", "wan0"); verdictOn(change(t, opening)) != "all" {
				t.Errorf("%s: it does not all pass after %s", script, opening)
			}
		}
		change(t, "nft flush ruleset; for t in filter mangle; do iptables-legacy -t $t -P FORWARD ACCEPT; iptables-legacy -t $t -F; iptables-legacy -t $t -X; done")
	}
}

func TestWhatRulesDo(t *testing.T) {
	isolate(t)
	describe := func(r *Rule) string {
		return fmt.Sprint(r.Action, r.To, r.Random, r.Helper, r.Untracks, r.SetsMark, r.Meters(), r.Sources(), r.Ports())
	}
	x := netip.MustParseAddr("192.0.2.7")
	for _, c := range []struct {
		nft, iptables string
		want          Rule
	}{
		{"nat hook postrouting priority 100; masquerade", "nat -A POSTROUTING -j MASQUERADE", Rule{Action: Masquerade}},
		{"nat hook postrouting priority 100; masquerade fully-random", "nat -A POSTROUTING -j MASQUERADE --random-fully", Rule{Action: Masquerade, Random: true}},
		{"nat hook postrouting priority 100; snat to 192.0.2.7", "nat -A POSTROUTING -j SNAT --to 192.0.2.7", Rule{Action: SNAT, To: x}},
		{"nat hook postrouting priority 100; snat to 192.0.2.7-192.0.2.9 random", "nat -A POSTROUTING -j SNAT --to 192.0.2.7-192.0.2.9 --random", Rule{Action: SNAT, Random: true}},
		{"nat hook prerouting priority -100; redirect", "nat -A PREROUTING -j REDIRECT", Rule{Action: DNAT}},
		{"filter hook prerouting priority -300; notrack", "raw -A PREROUTING -j CT --notrack", Rule{Untracks: true}},
		{"filter hook prerouting priority -300; notrack", "raw -A PREROUTING -j NOTRACK", Rule{Untracks: true}},
		{"filter hook prerouting priority 0; counter meta mark set 1", "mangle -A PREROUTING -j MARK --set-mark 1", Rule{SetsMark: true}},
		{"filter hook prerouting priority 0; meta mark set ct mark", "mangle -A PREROUTING -j CONNMARK --restore-mark", Rule{SetsMark: true}},
		{"filter hook prerouting priority 0; counter ct mark set 1", "mangle -A PREROUTING -j CONNMARK --save-mark", Rule{}},
		{"filter hook forward priority 0; counter", "filter -A FORWARD", Rule{counts: true}},
		{"filter hook forward priority 0; counter accept", "filter -A FORWARD -j ACCEPT", Rule{Action: Accept}},
		{"filter hook forward priority 0; limit rate 1/second log", "filter -A FORWARD -m limit -j LOG", Rule{}},
		{"filter hook forward priority 0; quota 5 mbytes accept", "filter -A FORWARD -m quota --quota 5 -j ACCEPT", Rule{Action: Accept, limits: true}},
		{
			"filter hook forward priority 0; meter m { ip saddr limit rate over 9/second } drop",
			"filter -A FORWARD -m hashlimit --hashlimit-name m --hashlimit-above 9/s -j DROP", Rule{Action: Drop, limits: true},
		},
	} {
		for _, script := range []string{"nft 'table ip own { chain c { type " + c.nft + "; }; }'", "iptables-nft -t " + c.iptables, "iptables-legacy -t " + c.iptables} {
			reached := change(t, script).Walk(web, Prerouting, Forward, Postrouting).Reached
			if len(reached) != 1 {
				t.Fatalf("%s: reaches %v", script, reached)
			}
			if got, want := describe(reached[0]), describe(&c.want); got != want {
				t.Errorf("%s: got %s, want %s", script, got, want)
			}
			change(t, "nft flush ruleset; iptables-legacy -F -t "+strings.Fields(c.iptables)[0])
		}
	}
	r := change(t, forwardChain("ip saddr 10.0.0.0/15 tcp dport { 21, 440-450 }")).Walk(web, Forward).Reached[0]
	if got := fmt.Sprint(r.Sources(), r.Ports()); got != "[10.0.0.0-10.1.255.255] [[21 21] [440 450]]" {
		t.Errorf("the rule names %s", got)
	}
}
