package ipv6

import (
	"regexp"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

func TestBesideTheRoutersOwnSetUp(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "curl")
	topo := sites("hostd", "hosta", "guest1")
	topo.Site("gwa").Realm("office").ServeNAT64()
	topo.DropIPv4("hosta")
	config := topo.Node("gwa").Gateway
	config.Coexist = true
	config.Realms[0].Allow = []testbed.Rule{{From: []string{"guest"}}}
	config.Host("hosta").Allow = []testbed.Rule{{From: []string{"public"}, Ports: []string{"tcp/80"}}}
	bed := bedtest.Wire(t, topo)
	gwa, hosta := bed.Gateway("gwa"), bed.Host("hosta")
	sh(t, gwa.Host, `echo 0 >/proc/sys/net/ipv6/conf/all/forwarding; for f in /proc/sys/net/ipv6/conf/*/accept_ra; do echo 1 >$f; done
		nft -f - <<END
table inet fw {
	chain forward { type filter hook forward priority 0; policy drop
		ct state established,related accept
		iifname "lan0" oifname "wan0" accept
		iifname "lan2" oifname "lan0" tcp dport 80 accept
		iifname "wan0" oifname "lan2" meta nfproto ipv6 tcp dport 443 accept
		ip6 daddr 2001:db8:1:1::99 tcp dport 22 accept
		reject
	}
}
table ip6 own {
	chain input { type filter hook input priority 0; iifname "lan2" meta l4proto udp drop; }
}
END`)
	check(t, bed.Start(t.Context()))
	check(t, bed.Host("hostd").StartHTTP(80))
	if got := sh(t, gwa.Host, "cd /proc/sys/net/ipv6/conf; cat wan0/accept_ra lan2/accept_ra default/accept_ra"); got != "2\n1\n1\n" {
		t.Errorf("accept_ra of the uplink, a realm and new interfaces: %q", got)
	}

	doctor := func() string {
		out, _ := gwa.CES(t.Context(), "doctor", "--json")
		return out
	}
	sh(t, gwa.Host, "ip -4 address flush dev lan2")
	said := doctor()
	contains(t, said, "drops IPv6 hosts' calls by name", "drops the DNS queries of realm guest over IPv6", "drops public calls to hosta on tcp/80 over IPv6",
		"may let the public into realm guest", "limits what realm guest reaches in realm office")
	for _, m := range regexp.MustCompile(`Run: (nft [^']*'[^']*ces6[^']*')`).FindAllStringSubmatch(said, -1) {
		sh(t, gwa.Host, "%s", strings.ReplaceAll(m[1], `\"`, `"`))
	}
	if strings.Contains(doctor(), "calls by name or through NAT64") {
		t.Errorf("the remedies have not helped:\n%s", doctor())
	}
	sh(t, hosta, "curl -sSm 20 'http://[64:ff9b::198.51.100.100]/'")
	if flows := must(gwa.CES(t.Context(), "flows"))(t); strings.Count(flows, "[64:ff9b::c633:6464]:80") != 1 {
		t.Errorf("that flow is not listed once:\n%s", flows)
	}

	sh(t, gwa.Host, "ip -6 route del default")
	awaitFaults(t, gwa, "no IPv6 default route")

	contains(t, sh(t, gwa.Host, "%s down -c ces.yaml 2>&1; sysctl net.ipv6.conf.all.forwarding", bedtest.CES(t)),
		"IPv6 forwarding is off again", "forwarding = 0")
}

// br_netfilter would show the gateway what neighbours say to each other.
func TestABridgedRealmIsLeftToItsSwitch(t *testing.T) {
	t.Parallel()
	topo := sites("hosta", "hostc")
	config := topo.Node("gwa").Gateway
	config.Coexist, config.Realms[0].Interface = true, "br0"
	config.Realms, config.Hosts = config.Realms[:1], nil
	bed := bedtest.Wire(t, topo)
	gwa, hostc := bed.Gateway("gwa"), bed.Host("hostc")
	sh(t, gwa.Host, `ip link add br0 up type bridge; ip link add docker0 type bridge; ip link add port up master br0 type veth peer name eth1 netns %s
		ip address flush lan0; ip link set lan0 master br0; ip address add 2001:db8:1:1::1/64 dev br0 nodad
		sysctl -qw net.bridge.bridge-nf-call-ip6tables=1`, "ces-"+bed.Name+".hostc")
	sh(t, hostc, "ip link set eth0 down; ip link set eth1 up; ip address add %v/64 dev eth1 nodad", hostc.Addr6())
	check(t, bed.Start(t.Context()))
	echo(t, hostc, closedPort)
	passes(t, dial(t, bed.Host("hosta"), "tcp", hostc.Addr6(), closedPort), 1)
	contains(t, sh(t, gwa.Host, "ip -d link show docker0"), "nf_call_ip6tables 1")
}
