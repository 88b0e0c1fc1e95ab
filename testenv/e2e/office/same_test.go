package office

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"customeredge/internal/linux/fastpath"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// firewall says nothing of the gateway.
const firewall = `table inet filter {
	counter dropped {}
	counter invalid {}
	counter seen {}
	chain raw { type filter hook prerouting priority raw; meta nfproto ipv6 drop; }
	chain mangle {
		type filter hook prerouting priority mangle
		iifname "lan0" th dport 7004 meta mark set 0x64
	}
	chain input {
		type filter hook input priority filter; policy drop
		ct state established,related accept
		iifname { "lo", "lan0", "lan1", "wg0-wire" } accept
		icmp type echo-request accept
		th dport { 22, 25, 80 } counter name dropped
	}
	chain forward {
		type filter hook forward priority filter; policy drop
		ip saddr 10.1.0.120 counter name dropped drop
		th dport 25 reject
		th dport 7001 ip dscp set ef
		th dport 7002 meta mark set 0x10
		th dport 7003 meta priority set 1:20
		th dport 7005 counter name seen
		ct state invalid counter name invalid drop
		ct state established,related accept
		ct status dnat accept
		iifname { "lan0", "wg0" } accept
		iifname { "lan1", "lan2", "docker0" } oifname "wan0" accept
		counter name dropped
	}
}
table ip nat {
	chain prerouting {
		type nat hook prerouting priority dstnat
		ip daddr ` + uplink + ` th dport 8080 meta l4proto { tcp, udp } dnat to 172.17.0.2:80
		ip daddr ` + uplink + ` th dport 8443 meta l4proto { tcp, udp } dnat to 10.3.0.10:80
		iifname "lan0" meta l4proto { tcp, udp } th dport 3128 redirect to :80
	}
	chain postrouting {
		type nat hook postrouting priority srcnat
		oifname "wan0" masquerade
		oifname "wg0" ip daddr != { 10.8.0.0/24, 192.168.50.0/24 } masquerade
	}
}
table netdev wire { # sees what leaves by the uplink
	counter marked {}
	counter expedited {}
	chain copies {
		type filter hook ingress device copy1 priority filter
		meta mark 0x10 counter name marked
		ip dscp ef counter name expedited
	}
}`

const shaping = `
ip link add ifb0 up type ifb
tc qdisc add dev ifb0 root ` + downloadShaper + `
tc qdisc add dev wan0 handle ffff: ingress
tc filter add dev wan0 parent ffff: protocol ip u32 match u32 0 0 action mirred egress redirect dev ifb0
tc qdisc add dev wan0 root handle 1: htb default 10
tc class add dev wan0 parent 1: classid 1:10 htb rate 1gbit quantum 1514
tc class add dev wan0 parent 1: classid 1:20 htb rate 1gbit quantum 1514
tc filter add dev wan0 parent 1: protocol ip u32 match u32 0 0 action mirred egress mirror dev copy0 continue
`

const dnsmasq = `interface=lan0
interface=lan1
local=/lan/
dhcp-range=10.1.0.50,10.1.0.50,1h
host-record=nas.lan,10.3.0.10
address=/ads.public.test/0.0.0.0`

var everyday = []row{
	{"the Internet", "pc", hostd + ":80", uplink},
	{"the Internet, from the other VLAN", "nas", hostd + ":80", uplink},
	{"a host that the firewall bans", "banned", hostd + ":80", dropped},
	{"a host that the firewall bans, to the other VLAN", "banned", "10.3.0.10:80", dropped},
	{"a port that the firewall rejects", "pc", hostd + ":25", refused},
	{"the other VLAN", "pc", "10.3.0.10:80", "10.1.0.10"},
	{"the other VLAN, against the firewall", "nas", "10.1.0.10:80", dropped},
	{"the router", "pc", "10.1.0.1:80", "10.1.0.10"},
	{"the router, from the Internet", "hostd", uplink + ":22", dropped},

	{"from behind the inner router", "bench", hostd + ":80", uplink},
	{"from behind the inner router, to the other VLAN", "bench", "10.3.0.10:80", "10.5.0.10"},
	{"to behind the inner router, from the VPN", "branch", "10.5.0.10:80", "10.8.0.2"},

	{"from a container", "box", hostd + ":80", uplink},
	{"to a container", "pc", "172.17.0.2:80", "10.1.0.10"},
	{"from a container, against the firewall", "box", "10.1.0.10:80", dropped},
	{"a published port", "hostd", uplink + ":8080", hostd},
	{"a published port, from inside", "pc", uplink + ":8080", "10.1.0.10"},
	{"a forwarded port", "hostd", uplink + ":8443", hostd},
	{"a forwarded port, from inside", "pc", uplink + ":8443", "10.1.0.10"},
	{"a redirect", "pc", hostd + ":3128", "10.1.0.10"},

	{"to the VPN", "pc", "10.8.0.2:80", "10.1.0.10"},
	{"from the VPN", "branch", "10.1.0.10:80", "10.8.0.2"},
}

// The servers at the branch's other addresses answer only TCP from them.
var overTCP = []row{
	{"a subnet at the branch", "pc", "192.168.50.9:80", "10.1.0.10"},
	{"a host whose Internet is the VPN", "private", "192.0.2.9:80", "10.8.0.1"},
	{"a port whose Internet is the VPN", "pc", "192.0.2.9:7004", "10.8.0.1"},
	{"the router's address in the other VLAN", "nas", "10.1.0.1:80", "10.3.0.10"},
}

// TestSameAsNAT holds plain NAT and the gateway to the same results, on the same router.
func TestSameAsNAT(t *testing.T) {
	t.Run("nftables", func(t *testing.T) {
		t.Parallel()
		o := newOffice(t, topology(false))
		o.nft(t, firewall)
		sh(t, o.gw.Host, shaping)
		check(t, o.StartResolvers(t.Context()))
		bedtest.Must(o.gw.StartDnsmasq(t.Context(), dnsmasq))(t)
		o.checkEverything(t)
	})
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		o := newOffice(t, topology(fast))
		o.nft(t, firewall)
		sh(t, o.gw.Host, shaping)
		o.gw.Config.DNS.Upstreams = []string{testbed.DnsmasqUpstream}
		bedtest.Must(o.gw.StartDnsmasq(t.Context(), dnsmasq, testbed.DnsmasqBeside))(t)
		check(t, o.gw.Start(t.Context()))
		check(t, o.StartResolvers(t.Context()))
		o.checkEverything(t)
		if fast {
			o.checkCarriedByEBPF(t)
		}
	})
}

func (o *office) checkEverything(t *testing.T) {
	o.tryAll(t, everyday)
	for _, r := range overTCP {
		if got := o.try(t, r.from, "tcp", r.to); got != r.want {
			t.Errorf("%s: got %s, want %s", r.name, got, r.want)
		}
	}
	for _, proto := range []int{esp, gre} {
		if got := o.try(t, "pc", fmt.Sprint("ip4:", proto), hostd); got != uplink {
			t.Errorf("protocol %d: got %s", proto, got)
		}
	}
	for _, from := range []string{"pc", "bench", "box"} {
		sh(t, o.Host(from), "ping -c 3 -i 0.01 -w 30 "+hostd+"; ping -c 1 -s 4000 -w 30 "+hostd)
	}
	sh(t, o.Host("pc"), "ping -c 1 -w 30 10.5.0.10; ping -c 1 -w 30 10.3.0.10")
	bedtest.Contains(t, sh(t, o.Host("pc"), "ping -n -c 1 -t 1 -w 30 "+hostd+" || true"), "From 10.1.0.1 ")
	o.checkTreatment(t)
	o.checkConntrack(t)
	o.checkNames(t)
}

// checkTreatment wants every packet to get what the firewall gives it, and to be shaped.
func (o *office) checkTreatment(t *testing.T) {
	for _, tt := range []struct {
		what, port, command, before string
	}{
		{"the DSCP", "7001", "nft list counter netdev wire expedited", "packets "},
		{"the mark", "7002", "nft list counter netdev wire marked", "packets "},
		{"the priority", "7003", "tc -s class show dev wan0 classid 1:20", "bytes "},
		{"shaping on the way in", "80", "tc -s qdisc show dev ifb0", "bytes "},
	} {
		count := func() int { return numberAfter(t, tt.before, sh(t, o.gw.Host, tt.command)) }
		before := count()
		if got := o.try(t, "pc", "udp", hostd+":"+tt.port); got != uplink {
			t.Errorf("%s: got %s", tt.what, got)
		}
		if n := count() - before; n < rounds {
			t.Errorf("%d of %d packets got %s", n, rounds, tt.what)
		}
	}
}

// checkConntrack wants an idle connection to last, and a closed one to go.
func (o *office) checkConntrack(t *testing.T) {
	c := bedtest.Must(dial(t.Context(), o.Host("pc"), "tcp", hostd+":80"))(t)
	check(t, c.talk())
	_, port, _ := strings.Cut(c.LocalAddr().String(), ":")
	entry := func() string {
		// A listing can miss an entry while others expire.
		return sh(t, o.gw.Host, "conntrack -G -p tcp -s 10.1.0.10 -d "+hostd+" --sport "+port+" --dport 80")
	}
	if m := regexp.MustCompile(`(\d+) ESTABLISHED .*ASSURED`).FindStringSubmatch(entry()); m == nil || len(m[1]) < 3 {
		t.Errorf("an open connection is %s", entry())
	}
	check(t, c.Close())
	bedtest.Until(t, func() error {
		if e := entry(); !strings.Contains(e, "TIME_WAIT") {
			return fmt.Errorf("a closed connection is %s", e)
		}
		return nil
	})
	if n := o.counter(t, "invalid"); n > 0 {
		t.Errorf("conntrack took %d packets for invalid", n)
	}
}

func (o *office) checkNames(t *testing.T) {
	laptop, nas := o.Host("laptop"), o.Host("nas")
	bedtest.Must(laptop.JoinDHCP(t.Context()))(t)
	for name, want := range map[string]string{"hostd.public.test": hostd, "nas.lan": "10.3.0.10", "ads.public.test": "0.0.0.0"} {
		if got, err := laptop.Lookup(t.Context(), name); got.String() != want {
			t.Errorf("%s is %v, %v; want %s", name, got, err, want)
		}
	}
	if got := o.try(t, "laptop", "tcp", "nas.lan:80"); got != "10.1.0.50" {
		t.Errorf("a DHCP client's call by name: got %s", got)
	}
	// One DHCP option often names one address to every VLAN.
	bedtest.Contains(t, sh(t, nas, "dig +short @10.1.0.1 nas.lan; dig +short +tcp @10.1.0.1 hostd.public.test"), "10.3.0.10", hostd)
}

// checkCarriedByEBPF shows that the results above were the fast path's. Beside an
// ingress qdisc it needs tcx, which older kernels lack.
func (o *office) checkCarriedByEBPF(t *testing.T) {
	status := bedtest.Must(o.gw.Status(t.Context()))(t)
	if !status.FastPath {
		if hasTCX() {
			t.Errorf("there is no fast path: %+v", status.Interfaces)
		}
		return
	}
	seen := make(map[uint16]bool)
	for _, f := range bedtest.Must(o.gw.Flows(t.Context()))(t) {
		if port := f.Sent.Dst.Port(); f.Proto == "udp" && port >= 7001 && port <= 7003 && f.FastPackets >= rounds*3/2 {
			seen[port] = true
		}
	}
	if len(seen) != 3 {
		t.Errorf("of the flows that the firewall treats, eBPF carried those to %v", seen)
	}
}

var hasTCX = fastpath.KernelHasTCX
