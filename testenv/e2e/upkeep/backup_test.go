package upkeep

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
	"customeredge/testenv/internal/traffic"
)

// run starts the gateway on the files that it has, where Start would write a config.
func run(t *testing.T, g *testbed.Gateway) {
	t.Helper()
	g.Daemon = bedtest.Must(g.Host.Start(bedtest.CES(t), "run", "-c", testbed.ConfigFile))(t)
	check(t, g.Daemon.Until(t.Context(), func() error { _, err := g.Status(t.Context()); return err }))
}

func refused(t *testing.T, g *testbed.Gateway, why string, command string, args ...string) {
	t.Helper()
	_, err := g.CES(t.Context(), command, args...)
	bedtest.Contains(t, fmt.Sprint(err), "exit status 1", why)
}

func identities(t *testing.T, g *testbed.Gateway) []admin.Host {
	t.Helper()
	hosts := bedtest.Must(g.Hosts(t.Context()))(t)
	for i := range hosts {
		hosts[i].Flows, hosts[i].Volume = 0, admin.Volume{}
	}
	slices.SortFunc(hosts, func(a, b admin.Host) int { return strings.Compare(a.Name, b.Name) })
	return hosts
}

// A spare machine on the same wires takes the gateway's place. Its interfaces have other
// indexes, and one has another name.
func TestABackupMovesASite(t *testing.T) {
	t.Parallel()
	const pcs = 200
	topo := topology("twin", "hostd", "gwb", "hostb")
	gwa := topo.Node("gwa")
	for i := range pcs {
		gwa.Gateway.Hosts = append(gwa.Gateway.Hosts, &testbed.HostConfig{Name: fmt.Sprint("pc", i), Realm: "guest", Address: fmt.Sprint("10.2.0.", 50+i)})
	}
	gwa.Gateway.Web = testbed.WebConfig{Listen: "8053", TokenFile: "secrets/token"}
	node := &testbed.Node{Name: "spare", Gateway: &testbed.Config{Zone: "unused.test"}}
	for _, ifc := range gwa.Interfaces {
		node.Interfaces = append(node.Interfaces, testbed.Interface{Name: "to-" + ifc.Name, Network: ifc.Network})
	}
	node.Interfaces[0].Addrs = []netip.Prefix{netip.MustParsePrefix("192.0.2.2/32")} // the bed wants it to have one
	topo.Nodes = append(topo.Nodes, node)
	bed := bedtest.Wire(t, topo)
	old, spare, hosta := bed.Gateway("gwa"), bed.Gateway("spare"), bed.Host("hosta")
	check(t, old.WriteFile("secrets/token", []byte("0123456789abcdef\n")))
	bedtest.Must(old.Key(t.Context()))(t)
	old.Config.StateDir, old.Config.ControlSocket = "state", "ces.sock" // as the machines share a file system
	check(t, old.WriteConfig(t.Context()))
	old.Config.StateDir, old.Config.ControlSocket = old.Path("state"), old.Path("ces.sock")
	run(t, old)
	check(t, bed.Gateway("gwb").Start(t.Context()))
	check(t, bed.StartResolvers(t.Context()))
	awaitPeer(t, old)

	paths := []traffic.Path{traffic.Local, traffic.Public, traffic.Peer, {From: "hostb", To: "hosta", Name: "hosta.cesa.test", Kind: "peer-in"}}
	var conns []traffic.Conn
	for _, p := range paths {
		conns = append(conns, p.Open(t, bed, "tcp"))
	}
	// Hosts at both sites will go on calling the addresses that they have now.
	for i, p := range paths {
		paths[i].Name = lookup(t, bed.Host(p.From), p.Name).String()
	}
	cached := meanings{}
	cached.learn(t, hosta, "twin", "pc0", "pc1")

	// New names keep the state changing while it is copied.
	file := filepath.Join(t.TempDir(), "site.backup")
	ctx, done := context.WithCancel(t.Context())
	var backing sync.WaitGroup
	backing.Go(func() {
		defer done()
		if _, err := old.CES(t.Context(), "backup", file); err != nil {
			t.Error(err)
		}
	})
	defer backing.Wait()
	for i := 2; ctx.Err() == nil; i++ {
		cached.learn(t, hosta, fmt.Sprint("pc", min(i, pcs-20)))
		conns[i%len(conns)].Exchange(t, 1000)
	}
	cached.learn(t, hosta, fmt.Sprint("pc", pcs-19), fmt.Sprint("pc", pcs-18)) // which the backup lacks
	hosts, key := identities(t, old), bedtest.Must(old.CES(t.Context(), "key"))(t)
	if info := bedtest.Must(os.Stat(file))(t); info.Mode() != 0o600 {
		t.Errorf("the backup has the mode %v", info.Mode())
	}
	refused(t, old, "a gateway is running", "restore", "--force", file)

	old.Kill()
	sh(t, old.Host, "for i in wan0 lan0 lan1 lan2; do ip link set $i down; done")
	sh(t, spare.Host, `for i in wan0 lan0 lan2; do ip link add $i link to-$i up type macvlan; done
		ip link add eno1 link to-lan1 up type macvlan; sysctl -q net.ipv4.conf.all.arp_ignore=1
		ip address add 198.51.100.1/24 dev wan0; ip route add default via 198.51.100.254
		ip address add 10.1.0.1/24 dev lan0; ip address add 10.1.0.1/24 dev eno1; ip address add 10.2.0.1/24 dev lan2`)
	for _, name := range []string{"hosta", "twin", "hostd", "gwb", "dns"} {
		sh(t, bed.Host(name), "ip neighbour flush all")
	}
	const indexes = "ip -o link show wan0 | cut -d: -f1; ip -o link show lan0 | cut -d: -f1"
	if was, is := strings.Fields(sh(t, old.Host, indexes)), strings.Fields(sh(t, spare.Host, indexes)); was[0] == is[0] || was[1] == is[1] {
		t.Fatalf("the indexes are %s on both machines", is)
	}
	bedtest.Contains(t, bedtest.Must(spare.CES(t.Context(), "restore", file))(t),
		"Restored cesa.test", spare.Path("secrets/token"), `there is no interface "lan1"`, `change each "interface"`, "turn that one off")
	sh(t, spare.Host, "sed -i s/lan1/eno1/ ces.yaml")
	run(t, spare)
	awaitNoFault(t, spare)
	awaitPeer(t, spare)

	if now := bedtest.Must(spare.CES(t.Context(), "key"))(t); now != key {
		t.Errorf("the key was %s, and is now %s", key, now)
	}
	if now := identities(t, spare); !reflect.DeepEqual(now, hosts) {
		t.Errorf("the hosts were %+v, and are now %+v", hosts, now)
	}
	traffic.Check(t, bed, spare, paths...)
	for _, label := range []string{"twin", "pc0", "pc1"} {
		if proxy := lookup(t, hosta, label+".cesa.test"); cached[proxy] != label {
			t.Errorf("%s has the new address %s", label, proxy)
		}
	}
	for i := range 20 {
		cached.learn(t, hosta, fmt.Sprint("pc", pcs-1-i))
	}
}

func TestTheBackupsFile(t *testing.T) {
	t.Parallel()
	d := newDisk(t)
	bed := bedtest.Wire(t, topology())
	gw, file := bed.Gateway("gwa"), d.path("site.backup")
	check(t, gw.WriteConfig(t.Context()))
	refused(t, gw, "no site to back up", "backup", file)
	check(t, gw.Start(t.Context()))
	proxy := lookup(t, bed.Host("hosta"), "twin.cesa.test")
	check(t, gw.Stop(t.Context()))

	bedtest.Must(gw.CES(t.Context(), "backup", file))(t)
	first := bedtest.Must(os.ReadFile(file))(t)
	refused(t, gw, "exists, and was left as it is", "backup", file)
	refused(t, gw, "not a plain file", "backup", "--force", string(d))
	refused(t, gw, "is not a backup", "backup", "--force", gw.Path("state", "key"))
	d.setFull(t, true)
	refused(t, gw, "no space left", "backup", "--force", file)
	d.setFull(t, false)
	if left := bedtest.Must(os.ReadDir(string(d)))(t); len(left) != 1 || !bytes.Equal(bedtest.Must(os.ReadFile(file))(t), first) {
		t.Errorf("the failures changed the file, or left %v", left)
	}
	bedtest.Must(gw.CES(t.Context(), "backup", "--force", file))(t)

	check(t, gw.WriteFile("piped", []byte(bedtest.Must(gw.CES(t.Context(), "backup", "-"))(t))))
	check(t, os.Truncate(gw.Path("state", "state.db"), 0))
	refused(t, gw, "is damaged", "backup", "--force", file)
	refused(t, gw, "add --force", "restore", file)
	sh(t, gw.Host, bedtest.CES(t)+" restore -c ces.yaml --force --keep-config - <piped")
	check(t, gw.Start(t.Context()))
	if now := lookup(t, bed.Host("hosta"), "twin.cesa.test"); now != proxy {
		t.Errorf("twin was %s, and is now %s", proxy, now)
	}
}
