package install

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/guide"
	"customeredge/testenv/internal/testbed"
)

// A smallOffice is the one that docs/guides/migrate.md describes.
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
	bed := bedtest.Wire(t, topo)
	check(t, bed.StartResolvers(t.Context()))
	bedtest.Sysctl(t, bed.Host("router"), "ipv4/icmp_echo_ignore_all", "1") // which is no fault
	for _, name := range []string{"nas", "hostd", "visitor"} {
		check(t, bed.Host(name).StartHTTP(80))
	}
	check(t, bed.Host("nas").StartHTTP(631))
	return smallOffice{bed, newInstalledRouter(t, bed.Host("hq"))}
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
		{"hostd", "198.51.100.1:8080", "nas sees 198.51.100.100"},
	} {
		if got := o.fetch(t, c.from, c.where); got != c.want {
			t.Errorf("%s, %s fetches %s: got %q, want %q", stage, c.from, c.where, got, c.want)
		}
	}
	bedtest.Contains(t, bedtest.Must(o.Host("desk").Run(t.Context(), "dig", "ads.example"))(t), "NXDOMAIN")
}

func TestMigrationGuide(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "dig")
	o := newSmallOffice(t)
	r := o.router
	g := guide.Open(t, "migrate", guide.Places{
		"file": r.shell,
		"router": func(script string) (string, error) {
			out, err := r.shell(script)
			if strings.Contains(out, "warning") {
				t.Errorf("%s warns:\n%s", script, out)
			}
			if err == nil {
				o.works(t, "after "+script)
			}
			return out, err
		},
	})
	g.Through("The router")
	r.sh("mkdir -p /etc/dnsmasq.d; echo 1 >/proc/sys/net/ipv4/ip_forward; systemctl reload nftables; systemctl restart dnsmasq")
	o.works(t, "at first")
	before := r.networkState()
	g.Through("3. Use the gateway")
	o.hasTheGatewaysOwn(t)
	g.Finish()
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
