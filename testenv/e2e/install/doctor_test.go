package install

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"customeredge/internal/admin"
	"customeredge/internal/linux/fastpath"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// diagnose runs "ces doctor" after a script, which has a mount namespace of its
// own and may set $with to a wrapper. It wants a finding to match each pattern,
// as "LEVEL CHECK TEXT REMEDY", and no other trouble from the same checks.
func diagnose(t *testing.T, g *testbed.Gateway, script string, patterns ...string) []admin.Finding {
	t.Helper()
	out, err := g.Run(t.Context(), "sh", "-ec", script+"\nexec $with \"$0\" doctor -c ces.yaml --json", bedtest.CES(t))
	var findings []admin.Finding
	if json.Unmarshal([]byte(out), &findings) != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	if slices.ContainsFunc(findings, func(f admin.Finding) bool { return f.Level == admin.Fault }) != (err != nil) {
		t.Errorf("it ended with %v after:\n%s", err, out)
	}
	matches := func(pattern string, f admin.Finding) bool {
		return regexp.MustCompile("(?s)^" + pattern).MatchString(fmt.Sprint(f.Level, " ", f.Check, " ", f.Text, " ", f.Remedy))
	}
	for _, pattern := range patterns {
		if !slices.ContainsFunc(findings, func(f admin.Finding) bool { return matches(pattern, f) }) {
			t.Errorf("%s: nothing matches %q in:\n%s", script, pattern, out)
		}
	}
	for _, f := range findings {
		inQuestion := slices.ContainsFunc(patterns, func(p string) bool { return strings.Fields(p)[1] == f.Check })
		wanted := slices.ContainsFunc(patterns, func(p string) bool { return matches(p, f) })
		if f.Level != admin.OK && (f.Remedy == "" || inQuestion && !wanted) {
			t.Errorf("%s: found %+v", script, f)
		}
	}
	return findings
}

func run(t *testing.T, g *testbed.Gateway, script string) string {
	t.Helper()
	out, err := g.Run(t.Context(), "sh", "-ec", script)
	check(t, err)
	return out
}

// stoppedGateway has a resolver, no peer and no daemon.
func stoppedGateway(t *testing.T, hosts ...string) (*testbed.Bed, *testbed.Gateway) {
	t.Helper()
	bedtest.Need(t, "unbound", "nft", "setpriv")
	bed := bedtest.Wire(t, testbed.Standard().Keep(append(hosts, "dns", "gwa")...))
	check(t, bed.StartResolvers(t.Context()))
	check(t, bed.Gateway("gwa").WriteConfig(t.Context()))
	return bed, bed.Gateway("gwa")
}

func TestDoctorGivesACleanBill(t *testing.T) {
	t.Parallel()
	g := bedtest.Start(t, testbed.Standard().Keep("dns", "gwa", "gwb")).Gateway("gwa")
	before := run(t, g, "nft -s list ruleset")
	diagnose(t, g, "", "ok config", "ok gateway", "ok kernel", "ok ports", "ok forward", "ok helpers", "ok resolvers",
		"ok interfaces", "ok routes", "ok input", "ok nat", "ok rules", "ok names", "ok pool",
		"ok delegation cesa.test leads to this gateway", "ok peers cesb.test is connected")
	if after := run(t, g, "nft -s list ruleset"); after != before {
		t.Errorf("the rules changed from:\n%s\nto:\n%s", before, after)
	}
	check(t, g.Stop(t.Context()))
	diagnose(t, g, "", "fault gateway .*drop every new flow.*ces down", "ok ports", "ok peers cesb.test answers at 198.51.100.2:7410")
}

func TestDoctorOnAHungGateway(t *testing.T) {
	t.Parallel()
	_, g := stoppedGateway(t)
	check(t, g.Start(t.Context()))
	check(t, g.Daemon.Freeze(t.Context()))
	diagnose(t, g, "", "fault gateway it does not answer.*restart", "ok ports")
}

func TestDoctorOnTheMachine(t *testing.T) {
	t.Parallel()
	_, g := stoppedGateway(t)
	without := func(capabilities string) string {
		return "with='setpriv --inh-caps=-all --bounding-set=" + capabilities + "'"
	}
	diagnose(t, g, "", "warning gateway it is not running", "ok kernel", "warning delegation .*cesa.test. IN NS ns.cesa.test.")
	diagnose(t, g, without("-net_admin,-net_raw"), "fault kernel cannot use nftables", "fault kernel cannot use NFQUEUE",
		"fault kernel cannot use raw sockets", "warning forward cannot read")
	diagnose(t, g, without("-bpf,-sys_admin"), "warning kernel there is no fast path: .*CAP_BPF")
	diagnose(t, g, without("-net_bind_service"), "fault ports cannot listen")
	diagnose(t, g, "mkdir -p state; echo '{' >state/kernel.json", "fault kernel .*kernel.json is damaged")
	diagnose(t, g, `rm state/kernel.json; exec 3<"$0"; exec setpriv --reuid=65534 /proc/self/fd/3 doctor --json`, "fault kernel only root")
	diagnose(t, g, "mount -t tmpfs none /dev/net; tc qdisc add dev lan1 ingress; echo 1024 65535 >/proc/sys/net/ipv4/ip_local_port_range",
		"fault kernel cannot use TUN.*modprobe tun", "fault kernel .*ip_local_port_range", "warning kernel .*on lan1.*clsact")
	diagnose(t, g, "echo coexist: true >>ces.yaml; echo 32768 60999 >/proc/sys/net/ipv4/ip_local_port_range", withIngressQdisc())
	diagnose(t, g, "sed -i s/lan2/lan7/ ces.yaml", "fault config .*lan7", "ok ports")
	diagnose(t, g, "rm ces.yaml", "fault config .*ces init", "ok forward")
}

// withIngressQdisc is what doctor says of one on lan1, given coexist.
func withIngressQdisc() string {
	if fastpath.KernelHasTCX() {
		return "ok kernel"
	}
	return "warning kernel .*on lan1.*clsact"
}

func TestDoctorNamesWhoHoldsAPort(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "busybox")
	_, g := stoppedGateway(t)
	_, err := g.ListenUDP("127.0.0.1:53")
	check(t, err)
	diagnose(t, g, "", "ok ports")

	other, err := g.StartResolver(t.Context())
	check(t, err)
	// A socket of the test's own would also be held, for a moment, by each program that it starts.
	web, err := g.StartServer(t.Context(), "tcp", 7410, "busybox", "httpd", "-f", "-p", "0.0.0.0:7410")
	check(t, err)
	diagnose(t, g, "", fmt.Sprintf(`fault ports unbound \(process %d\) holds port 53 on wan0`, other.PID()),
		fmt.Sprintf(`fault ports .*process %d\) holds port 7410.*cetp.port`, web.PID()))
}

// TestDoctorOnFirewalls holds each verdict, and each remedy, against real packets.
func TestDoctorOnFirewalls(t *testing.T) {
	t.Parallel()
	for name, coexist := range map[string]bool{"coexist": true, "as released": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testFirewalls(t, coexist)
		})
	}
}

func testFirewalls(t *testing.T, coexist bool) {
	bedtest.Need(t, "iptables-nft", "iptables-legacy", "ping")
	bed, g := stoppedGateway(t, "hosta", "hostd")
	g.Config.FastPath = false // so that the firewall sees every packet
	g.Config.Hosts, g.Config.Realms, g.Config.Coexist = nil, g.Config.Realms[:1], coexist
	check(t, g.Start(t.Context()))
	passes := func(seconds string) bool {
		bedtest.Must(g.CES(t.Context(), "reload"))(t) // by itself, it takes a moment to follow new rules
		_, err := bed.Host("hosta").Run(t.Context(), "ping", "-c1", "-W"+seconds, "198.51.100.100")
		return err == nil
	}
	nft := func(forward string) string {
		return "nft 'table inet own { chain sub { counter reject; }; chain out { type filter hook forward priority 0; " + forward + "; }; }'"
	}
	type firewall struct {
		rules string
		drops bool
	}
	firewalls := []firewall{
		{nft("policy drop; ct state established,related accept; iifname lan0 accept"), false},
		{nft("policy drop; iifname lan0 accept"), true},
		{nft("tcp dport 25 accept; jump sub"), true},
		{nft("policy drop; meta mark 5 accept"), true},
		{nft("tcp dport 25 drop; ct state invalid drop; meta nfproto ipv6 drop"), false},
		{nft("policy drop; ct state { established, untracked } accept"), coexist},
		{nft("policy drop; ct state vmap { invalid : drop, untracked : accept }"), coexist},
	}
	// Legacy iptables comes last, as it cannot be unloaded.
	for _, iptables := range []string{"iptables-nft", "iptables-legacy"} {
		accepting := fmt.Sprintf("%s -P FORWARD DROP; %[1]s -A FORWARD -i lan7 -j ACCEPT; %[1]s -A FORWARD -m conntrack --ctstate ", iptables)
		firewalls = append(firewalls,
			firewall{iptables + " -P FORWARD DROP", true},
			firewall{fmt.Sprintf("%s -N x; %[1]s -A x -m comment --comment 'no -j ACCEPT' -j REJECT; %[1]s -A FORWARD -j x", iptables), true},
			firewall{accepting + "UNTRACKED -j ACCEPT", coexist},
			firewall{accepting + "NEW,ESTABLISHED -j ACCEPT", !coexist && iptables == "iptables-legacy"})
	}
	for _, f := range firewalls {
		rules := f.rules
		if f.drops {
			want := []string{"fault forward .*0xce000000"}
			if strings.Contains(rules, "ESTABLISHED") {
				want = append(want, "warning forward .*untracked.*coexist: true")
			}
			findings := diagnose(t, g, rules, want...)
			if passes("0.1") {
				t.Errorf("%s: packets pass", rules)
			}
			rules = ""
			for _, f := range findings {
				if _, command, _ := strings.Cut(f.Remedy, "\n"); f.Check == "forward" {
					rules += command + "\n"
				}
			}
		}
		if diagnose(t, g, rules, "ok forward"); !passes("10") {
			t.Errorf("%s: no packet passes", rules)
		}
		run(t, g, `nft 'add table inet own; delete table inet own; add table ip filter; delete table ip filter'
			if grep -q . /proc/net/ip_tables_names; then iptables-legacy -P FORWARD ACCEPT; iptables-legacy -F; iptables-legacy -X; fi`)
	}
}

func TestDoctorOnHelpers(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "iptables-nft", "iptables-legacy")
	_, g := stoppedGateway(t)
	diagnose(t, g, `echo 'alg: {ftp: off, sip: off, tftp: off}' >>ces.yaml
		iptables-nft -t raw -A PREROUTING -p tcp --dport 21 -j CT --helper ftp
		iptables-legacy -t raw -A PREROUTING -p udp --dport 69 -j CT --helper tftp
		nft 'table ip own { ct helper phones { type "sip" protocol udp; }; chain in { type filter hook prerouting priority 0; udp dport 5060 ct helper set "phones"; }; }'
		# Linux 6.0 removed this sysctl.
		mount -t tmpfs none /proc/sys/net/netfilter; echo 1 >/proc/sys/net/netfilter/nf_conntrack_helper`,
		"warning helpers .*helper ftp", "warning helpers .*legacy.*helper tftp", "warning helpers .*helper phones", "warning helpers .*nf_conntrack_helper=0")
}

func TestDoctorOnPeers(t *testing.T) {
	t.Parallel()
	bed, g := stoppedGateway(t, "gwb")
	g.Config.Peers[0].Locators = []string{"198.51.100.2"}
	check(t, g.WriteConfig(t.Context()))
	diagnose(t, g, "", "fault peers cesb.test does not answer.*Start the gateway there")

	// The far site has no peers, so it turns our key away.
	far := bed.Gateway("gwb")
	far.Config.Peers = nil
	check(t, far.Start(t.Context()))
	stranger, err := g.CES(t.Context(), "key", "next")
	check(t, err)
	g.Config.Peers = append(g.Config.Peers, &testbed.Peer{Zone: "lost.test", Keys: []string{strings.TrimSpace(stranger)}})
	check(t, g.WriteConfig(t.Context()))
	diagnose(t, g, "", "fault peers lost.test cannot be found.*locators")
	check(t, g.Start(t.Context()))
	diagnose(t, g, "", "fault peers cesb.test is not connected.*ces init", "fault peers lost.test is not connected.*locators")
	diagnose(t, g, "sed -i s/lost.test/new.test/ ces.yaml", "fault peers .* is not connected", "fault peers new.test is in the config.*ces reload")
}

func TestDoctorOnDelegation(t *testing.T) {
	t.Parallel()
	bed := bedtest.Wire(t, testbed.Standard().Keep("dns", "gwa"))
	g := bed.Gateway("gwa")
	check(t, g.WriteConfig(t.Context()))
	diagnose(t, g, "", "fault resolvers outside names will not resolve", "warning delegation cannot tell whether .*servers of test. failed.*refused")

	// One server plays both the resolver and the parent zone.
	type world struct {
		glue, announced string
		silent          bool
	}
	var now atomic.Pointer[world]
	conn, err := bed.Host("dns").ListenUDP(":53")
	check(t, err)
	server := &dns.Server{PacketConn: conn, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, q *dns.Msg) {
		records := func(text string) []dns.RR {
			rr, _ := dns.NewRR(text)
			return []dns.RR{rr}
		}
		m, question, world := new(dns.Msg).SetReply(q), q.Question[0], now.Load()
		switch {
		case question.Name == "test.":
			m.Answer = records("test. NS parent.test.")
		case question.Name == "parent.test.":
			m.Answer = records("parent.test. A 198.51.100.53")
		case question.Name != "cesa.test.":
		case !q.RecursionDesired && world.silent:
			return
		case !q.RecursionDesired && world.glue == "":
			m.Rcode = dns.RcodeNameError
		case !q.RecursionDesired:
			m.Ns, m.Extra = records("cesa.test. NS ns.cesa.test."), records("ns.cesa.test. A "+world.glue)
		case world.announced != "":
			m.Answer = records(`cesa.test. NAPTR 100 10 "U" "CES+cesid" "!^.*$!cesid=1:cesa.test.?cetp_ipv4=` + world.announced + `?proto=tls?port=7410!" .`)
		default:
			m.Rcode = dns.RcodeServerFailure
		}
		_ = w.WriteMsg(m) // the doctor will say so
	})}
	go server.ActivateAndServe() //nolint:errcheck // It ends with an error when the bed closes its socket.

	now.Store(&world{silent: true})
	diagnose(t, g, "", "warning delegation cannot tell whether .*asking the servers of test. failed.*timeout")
	now.Store(&world{})
	diagnose(t, g, "", "warning delegation found no delegation")
	now.Store(&world{glue: "198.51.100.9"})
	diagnose(t, g, "", "fault delegation .*delegated to 198.51.100.9.*IN A 198.51.100.1")
	now.Store(&world{glue: "198.51.100.1"})
	diagnose(t, g, "", "ok delegation cesa.test is delegated to this gateway")
	check(t, g.Start(t.Context()))
	diagnose(t, g, "", "fault delegation .*does not resolve.*port 53")
	now.Store(&world{announced: "198.51.100.9"})
	diagnose(t, g, "", "fault delegation .*another gateway, at 198.51.100.9")
}
