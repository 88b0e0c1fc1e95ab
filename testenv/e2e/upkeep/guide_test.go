package upkeep

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/guide"
	"customeredge/testenv/internal/rootfs"
	"customeredge/testenv/internal/testbed"
	"customeredge/testenv/internal/traffic"
)

// office is a router with a PC behind it, and a public host.
func office(router string) *testbed.Topology {
	topo := testbed.Standard().Keep("dns", "hostd")
	topo.AddSite(router, "office.example.com", "198.51.100.1").AddRealm("lan0", "10.1.0.1/24").AddStranger("pc", "10.1.0.120")
	return topo
}

const setUp = "ces init office.example.com; systemctl enable --now ces"

func startOffice(t *testing.T, topo *testbed.Topology) *testbed.Bed {
	t.Helper()
	bedtest.Need(t, "unbound")
	bed := bedtest.Wire(t, topo)
	check(t, bed.StartResolvers(t.Context()))
	return bed
}

// outward is the way from the PC to the public host.
var outward = traffic.Path{From: "pc", To: "hostd", Name: "hostd.public.test"}

func TestTheGuideToBackups(t *testing.T) {
	t.Parallel()
	topo := office("old")
	topo.Site("old").AddRealm("lan1", "10.2.0.1/24")
	spare := topo.AddPublicHost("new", "198.51.100.9")
	spare.Interfaces[0].Name = "wan0"
	spare.Interfaces = append(spare.Interfaces, testbed.Interface{Name: "eno1", Network: "old-lan0"}, testbed.Interface{Name: "lan1", Network: "old-lan1"})
	bed, usb := startOffice(t, topo), t.TempDir()
	old, fresh := rootfs.WithCES(t, bed.Host("old")), rootfs.WithCES(t, bed.Host("new"))
	for _, s := range []*rootfs.System{old, fresh} {
		s.Must(fmt.Sprintf("mkdir usb; mount --bind %q usb", usb))
	}
	old.Must(setUp + "; echo 'hosts: [{name: nas, realm: lan1, address: 10.2.0.5}]' >/etc/ces/ces.yaml.d/nas.yaml; ces reload")
	const nas = "nas.office.example.com"
	key, proxy := old.Must("ces key"), lookup(t, bed.Host("pc"), nas)
	isTheSameSite := func() {
		t.Helper()
		bedtest.Contains(t, fresh.Must("ces key"), key)
		if now := lookup(t, bed.Host("pc"), nas); now != proxy {
			t.Errorf("%s was %s, and is now %s", nas, proxy, now)
		}
		outward.Open(t, bed, "tcp")
	}

	g := guide.Open(t, "backup", guide.Places{"old": old.Shell, "new": fresh.Shell})
	g.Through("Back up")
	check(t, bed.Host("old").Plug(false))
	fresh.Must(`ip address flush dev wan0; ip address add 198.51.100.1/24 dev wan0; ip route replace default via 198.51.100.254
		ip address add 10.1.0.1/24 dev eno1; ip address add 10.2.0.1/24 dev lan1`)
	for _, name := range []string{"pc", "dns"} {
		sh(t, bed.Host(name), "ip neighbour flush all")
	}
	g.Through("Restore on a new router")
	isTheSameSite()

	fresh.Must("systemctl stop ces; : >/var/lib/ces/state.db; : >/var/lib/ces/key")
	g.Finish()
	isTheSameSite()
}

// pack returns the folder of a package that has a binary.
func pack(t *testing.T, version, binary string) string {
	t.Helper()
	dir := t.TempDir()
	const script = `MAINTAINER='Test <test@example.com>' ../../../scripts/build-deb "$1" "$(dpkg --print-architecture)" "$2" "$2" "$3"`
	if out, err := exec.CommandContext(t.Context(), "sh", "-ec", script, "sh", version, binary, dir).CombinedOutput(); err != nil {
		t.Fatalf("packing %s: %v\n%s", filepath.Base(binary), err, out)
	}
	return dir
}

// An upgrader is an office whose router has started from the old of two packages.
type upgrader struct {
	*rootfs.System
	bed *testbed.Bed
}

func newUpgrader(t *testing.T, oldPackage, newPackage string) upgrader {
	t.Helper()
	bed := startOffice(t, office("router"))
	u := upgrader{rootfs.New(t, bed.Host("router")), bed}
	u.Must(fmt.Sprintf("ln -s %q old; ln -s %q new; dpkg -i old/*.deb; %s", oldPackage, newPackage, setUp))
	return u
}

// restartedBy wants a new daemon after act, which runs the program that is installed.
func (u upgrader) restartedBy(t *testing.T, act func()) {
	t.Helper()
	const daemon = "pid=$(pidof ces); cmp /proc/$pid/exe /usr/sbin/ces; echo $pid"
	before := u.Must(daemon)
	act()
	if u.Must(daemon) == before {
		t.Errorf("the daemon is still process %s", strings.TrimSpace(before))
	}
}

// The packages' life under the real systemd is tested in testenv/stock/router.
func TestTheGuideToUpgrades(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "dpkg", "git", "nft", "pidof")
	current := pack(t, "2", bedtest.CES(t))
	router, released := newUpgrader(t, current, current), newUpgrader(t, pack(t, "1", bedtest.ReleasedCES(t)), current)
	g := guide.Open(t, "upgrade", guide.Places{"router": router.Shell, "released": released.Shell})

	c := outward.Open(t, router.bed, "tcp")
	for _, section := range []string{"Upgrade", "Roll back"} {
		router.restartedBy(t, func() { g.Through(section) })
		c.Exchange(t, 1000)
	}

	if out, _ := released.Shell("ces backup --help"); !strings.Contains(out, "unknown") {
		t.Errorf("the release's answer to \"ces backup --help\" is:\n%s", out)
	}
	c, key := outward.Open(t, released.bed, "tcp"), released.Must("ces key")
	released.restartedBy(t, func() { g.Through("From the release that has no backups") })
	c.Exchange(t, 1000)

	// The reader has tried a new key, and takes it out of the file to go back.
	const table = "table ip6 ces"
	bedtest.Contains(t, released.Must("echo 'ipv6: true' >>/etc/ces/ces.yaml; ces reload; nft list tables; sed -i /^ipv6/d /etc/ces/ces.yaml"), table)
	callee := released.bed.Host(outward.To).Addr().String()
	bedtest.Contains(t, released.Must("ces flows"), callee)
	released.restartedBy(t, func() { g.Finish() })
	if flows := released.Must("ces flows"); strings.Contains(flows, callee) {
		t.Errorf("the guide says that going back ends connections, but there are:\n%s", flows)
	}
	outward.Open(t, released.bed, "tcp")
	bedtest.Contains(t, released.Must("ces key"), key)
	if tables := released.Must("nft list tables"); strings.Contains(tables, table) {
		t.Errorf("the release has been left with:\n%s", tables)
	}
}
