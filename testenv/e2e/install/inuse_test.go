package install

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/guide"
	"customeredge/testenv/internal/testbed"
)

const officeFirewall = `flush ruleset
table inet filter {
  chain input {
    type filter hook input priority filter; policy drop
    ct state established,related accept
    iifname { lo, lan0, docker0 } accept
    iifname lan1 udp dport { 53, 67 } accept
  }
  chain forward {
    type filter hook forward priority filter; policy drop
    ct state established,related accept
    ip saddr 10.1.0.120 oifname wan0 reject
    iifname { lan0, lan1 } oifname wan0 accept
    iifname lan0 oifname lan1 accept
    iifname lan1 ip daddr 10.1.0.20 tcp dport 631 accept
    iifname docker0 oifname wan0 accept
    iifname wg0 oifname lan0 accept
    ct status dnat accept
    iifname lan1 reject
  }
}
table ip nat {
  chain prerouting {
    type nat hook prerouting priority dstnat
    iifname wan0 tcp dport 8080 dnat to 10.1.0.20:80
  }
  chain postrouting {
    type nat hook postrouting priority srcnat
    oifname wan0 masquerade
  }
}
`

const officeDnsmasq = `interface=lan0,lan1
bind-interfaces
dhcp-range=10.1.0.50,10.1.0.99
dhcp-range=10.2.0.50,10.2.0.99
host-record=nas.lan,10.1.0.20
address=/ads.example/
`

// A smallOffice is the example of docs/guides/router.md. Plain links stand for its VPN and its containers' bridge.
type smallOffice struct {
	*testbed.Bed
	router *router
}

func newSmallOffice(t *testing.T) smallOffice {
	t.Helper()
	bedtest.Need(t, "unbound", "nft", "dnsmasq", "busybox")
	topo := testbed.Standard().Keep("dns", "hostd", "router")
	site := topo.AddSite("hq", "office.internal", "198.51.100.1")
	office := site.AddRealm("lan0", "10.1.0.1/24")
	office.AddDHCPClient("desk")
	office.AddStranger("nas", "10.1.0.20")
	office.AddStranger("camera", "10.1.0.120")
	site.AddRealm("lan1", "10.2.0.1/24").AddDHCPClient("visitor")
	for _, link := range []struct{ iface, host, subnet string }{{"wg0", "branch", "10.8.0."}, {"docker0", "box", "172.17.0."}} {
		hq, own := topo.Node("hq"), netip.MustParsePrefix(link.subnet+"1/24")
		hq.Interfaces = append(hq.Interfaces, testbed.Interface{Name: link.iface, Network: link.host, Addrs: []netip.Prefix{own}})
		topo.Networks = append(topo.Networks, &testbed.Network{Name: link.host})
		topo.AddHost(link.host, link.host, link.subnet+"2/24", own.Addr().String())
	}
	bed := bedtest.Wire(t, topo)
	check(t, bed.StartResolvers(t.Context()))
	bedtest.Sysctl(t, bed.Host("router"), "ipv4/icmp_echo_ignore_all", "1") // which is no fault
	for _, name := range []string{"nas", "hostd", "visitor"} {
		check(t, bed.Host(name).StartHTTP(80))
	}
	check(t, bed.Host("nas").StartHTTP(631))
	r := newRouter(t, bed.Host("hq"))
	r.sh(`printf %s "$1" >/etc/nftables.conf; printf %s "$2" >/etc/dnsmasq.conf; mkdir -p /etc/dnsmasq.d
		echo 1 >/proc/sys/net/ipv4/ip_forward; systemctl reload nftables; systemctl restart dnsmasq`, officeFirewall, officeDnsmasq)
	return smallOffice{bed, r}
}

// fetch returns whom a web server sees, or "refused".
func (o smallOffice) fetch(t *testing.T, from, where string) string {
	t.Helper()
	out, err := o.Host(from).Run(t.Context(), "curl", "-sS", "--max-time", "20", "http://"+where+"/")
	if err != nil && strings.Contains(err.Error(), "exit status 7") {
		return "refused"
	}
	check(t, err)
	seen, _, _ := strings.Cut(out, ":")
	return seen
}

// works checks all that the office relies on.
func (o smallOffice) works(t *testing.T, stage string) {
	t.Helper()
	desk := bedtest.Must(o.Host("desk").JoinDHCP(t.Context()))(t)
	visitor := bedtest.Must(o.Host("visitor").JoinDHCP(t.Context()))(t)
	for _, c := range []struct{ from, where, want string }{
		{"desk", "hostd.public.test", "hostd sees 198.51.100.1"},
		{"visitor", "hostd.public.test", "hostd sees 198.51.100.1"},
		{"camera", "hostd.public.test", "refused"},
		{"desk", "nas.lan", fmt.Sprint("nas sees ", desk)},
		{"desk", visitor.String(), fmt.Sprint("visitor sees ", desk)},
		{"visitor", "nas.lan:631", fmt.Sprint("nas sees ", visitor)},
		{"visitor", "nas.lan", "refused"},
		{"box", "198.51.100.100", "hostd sees 198.51.100.1"},
		{"branch", "10.1.0.20", "nas sees 10.8.0.2"},
		{"hostd", "198.51.100.1:8080", "nas sees 198.51.100.100"},
	} {
		if got := o.fetch(t, c.from, c.where); got != c.want {
			t.Errorf("%s, %s fetches %s: got %q, want %q", stage, c.from, c.where, got, c.want)
		}
	}
	bedtest.Contains(t, bedtest.Must(o.Host("desk").Run(t.Context(), "dig", "ads.example"))(t), "NXDOMAIN")
	bedtest.Contains(t, bedtest.Must(o.Host("box").Run(t.Context(), "dig", "+short", "@10.1.0.1", "nas.lan"))(t), "10.1.0.20")
}

func TestTheGuideForARouterInUse(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "dig")
	o := newSmallOffice(t)
	r := o.router
	g := guide.Open(t, "router", guide.Places{"clone": r.inClone, "router": r.shell})
	o.works(t, "at first")
	before := r.networkState()
	dnsRule := regexp.MustCompile(`iifname .*docker0.* dport 53 .*`).FindString(g.Through("2. Write the config"))
	if dnsRule == "" {
		t.Fatalf("no rule keeps the containers' DNS:\n%s", g.Output())
	}
	if now := r.networkState(); now != before {
		t.Errorf("before:\n%s\nafter installing:\n%s", before, now)
	}
	r.sh(`echo "add rule ip nat prerouting $1" >>/etc/nftables.conf; systemctl reload nftables`, dnsRule)
	g.Through("4. Check")
	o.works(t, "after the switch")

	r.sh(`echo 'hosts: [{name: nas, realm: lan0, address: 10.1.0.20, forwards: [{port: tcp/80, public_port: 8081}]}]' >>/etc/ces/ces.yaml
		systemctl reload ces`)
	bedtest.Contains(t, r.sh("! ces doctor"), "the policy of the chain forward of table inet filter drops the forward to nas on tcp/80")
	g.Through("5. Let the gateway's callers through your firewall")
	o.works(t, "with the rule for the mark")
	o.hasTheGatewaysOwn(t)
	o.isOpenToPeersAndDevices(t)

	g.Finish()
	r.sh(`sed -i '/dport 53 dnat/d' /etc/nftables.conf; systemctl reload nftables`)
	o.works(t, "after going back")
	if strings.Contains(g.Output(), "warning") {
		t.Errorf("a command warns:\n%s", g.Output())
	}
	if pid := r.manager.pid(); pid != 0 {
		t.Errorf("process %d is left", pid)
	}
	r.sh("test ! -L /etc/systemd/system/multi-user.target.wants/ces.service")
	if after := regexp.MustCompile(`.*meta mark .*0xce000000.*\n`).ReplaceAllString(r.networkState(), ""); after != before {
		t.Errorf("before:\n%s\nafter going back:\n%s", before, after)
	}
}

func (o smallOffice) hasTheGatewaysOwn(t *testing.T) {
	t.Helper()
	bedtest.Contains(t, o.fetch(t, "hostd", "198.51.100.1:8081"), "nas sees 198.51.100.100")
	bedtest.Contains(t, o.fetch(t, "desk", "nas.office.internal"), "nas sees 10.1.0.")
	bedtest.Contains(t, o.fetch(t, "visitor", "nas.office.internal:631"), "nas sees")
	bedtest.Contains(t, o.fetch(t, "visitor", "nas.office.internal"), "refused")
}

// isOpenToPeersAndDevices checks that the guides that follow need no more rules.
func (o smallOffice) isOpenToPeersAndDevices(t *testing.T) {
	t.Helper()
	out := o.router.sh(`cd /etc/ces; ` + withPeer + `
		echo 'hosts: [{name: web, realm: lan0, address: 10.1.0.30, allow: {from: peers}}]' >ces.yaml.d/web.yaml
		ces reload; ces client add alice --all-traffic --reach local >/dev/null 2>&1
		ces doctor || true`)
	bedtest.Contains(t, out, "the firewall passes what the config admits\n", "the firewall lets hosts and peers reach the gateway\n")
}
