package install

import (
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/guide"
	"customeredge/testenv/internal/testbed"
)

// bareOffice is where the guides to publishing, remote workers and IPv6 start. Its hostd is on the Internet.
func bareOffice() (*testbed.Topology, testbed.LAN) {
	topo := testbed.Standard().Keep("dns", "hostd")
	lan := topo.AddSite("hq", "office.example.com", "198.51.100.1").AddRealm("lan0", "10.1.0.1/24")
	lan.AddStranger("wiki", "10.1.0.30")
	return topo, lan
}

// wireOffice starts web servers, and a resolver that delegates the office's zone and has these records too.
func wireOffice(t *testing.T, topo *testbed.Topology, servers []string, records ...string) (*testbed.Bed, *router) {
	t.Helper()
	bedtest.Need(t, "unbound", "nft", "make")
	bed := bedtest.Wire(t, topo)
	bedtest.Must(bed.Host("dns").StartResolver(t.Context(), records...))(t)
	for _, name := range servers {
		check(t, bed.Host(name).StartHTTP(80))
	}
	return bed, newRouter(t, bed.Host("hq"))
}

func TestTheGuideToPublishing(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "sshd", "ssh-keyscan")
	topo, lan := bareOffice()
	lan.AddStranger("shop", "10.1.0.40")
	lan.AddStranger("camera", "10.1.0.50")
	bed, r := wireOffice(t, topo, []string{"wiki", "shop", "camera"}, "www.example.com. A 198.51.100.1")
	key := strings.Fields(bedtest.Must(bed.Host("wiki").StartSSH(t.Context(), 2222, ""))(t))[1]
	check(t, r.StartHTTP(443)) // the router's own, which must stay so
	outside := guide.On(t, bed.Host("hostd"))

	g := guide.Open(t, "publish", guide.Places{"clone": r.inClone, "router": r.shell, "outside": outside})
	bedtest.Contains(t, g.Finish(), "wiki sees 198.51.100.100:", "shop sees 198.51.100.100:", key, "camera sees 198.51.100.100:")
	bedtest.Contains(t, bedtest.Must(outside("curl -sS http://wiki.office.example.com:443/"))(t), "hq sees ")
	if out, err := outside("curl -sS -m 1 http://198.51.100.1:8080/"); err == nil {
		t.Errorf("the forward outlasts its file: %s", out)
	}
}

func TestTheGuideForRemoteWorkers(t *testing.T) {
	t.Parallel()
	topo, _ := bareOffice()
	topo.AddPublicHost("laptop", "198.51.100.70")
	bed, r := wireOffice(t, topo, []string{"wiki"})
	laptop := bed.Host("laptop")

	g := guide.Open(t, "remote-workers", guide.Places{"clone": r.inClone, "router": r.shell, "device": guide.On(t, laptop)})
	g.Through("3. Add the device")
	bedtest.StartWireGuardApp(t, laptop, r.sh("cat alice.conf"))
	bedtest.Contains(t, g.Finish(), "wiki sees 198.18.", "removed\n")
	r.sh("test ! -e /etc/ces/ces.yaml.d/client-alice.yaml")
}

func TestTheGuideToIPv6(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "dig")
	topo, lan := bareOffice()
	lan.AddStranger("desk", "10.1.0.31")
	phones := topo.Site("hq").AddRealm("phones", "10.2.0.1/24")
	phones.AddStranger("phone", "10.2.0.41")
	topo.AddIPv6()
	phones.MakeIPv6Only()
	bed, r := wireOffice(t, topo, []string{"wiki", "desk", "hostd"}, "old.example.net. A 198.51.100.100")
	bedtest.Sysctl(t, r.Host, "ipv6/conf/all/forwarding", "1")
	outside := guide.On(t, bed.Host("hostd"))
	const callDesk = "curl -sS 'http://[2001:db8:1:1::31]/'"

	g := guide.Open(t, "ipv6", guide.Places{"clone": r.inClone, "router": r.shell, "outside": outside, "phone": guide.On(t, bed.Host("phone"))})
	g.Through("1. Start the gateway")
	bedtest.Contains(t, bedtest.Must(outside(callDesk))(t), "desk sees")
	bedtest.Contains(t, g.Through("3. Turn it on"), "wiki sees [2001:db8::100]:")
	if out, err := outside(callDesk + " -m 1"); err == nil {
		t.Errorf("a host with no rule is open: %s", out)
	}
	bedtest.Contains(t, g.Finish(), "wiki sees ", "hostd sees 198.51.100.1:")
	bedtest.Contains(t, bedtest.Must(outside(callDesk))(t), "desk sees")
}
