package standby

import (
	"io"
	"net/netip"
	"regexp"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/guide"
	"customeredge/testenv/internal/rootfs"
	"customeredge/testenv/internal/testbed"
)

// letIn has the second router take the first's logins as root.
func letIn(first, second *rootfs.System) {
	key := first.Must(`ssh-keygen -q -t ed25519 -N '' -f /mnt/key; cat /mnt/key.pub
		printf '%s\n' 'IdentityFile /mnt/key' 'UserKnownHostsFile /mnt/known' 'StrictHostKeyChecking accept-new' >/etc/ssh/ssh_config`)
	second.Must(`echo '` + key + `' >authorized; ssh-keygen -q -t ed25519 -N '' -f host_key; mkdir /run/sshd
		printf '%s\n' root:*:0:0::/mnt:/bin/sh sshd:*:65534:65534::/:/bin/false "$(getent passwd nats)" >/etc/passwd; rm -f /etc/shadow
		"$(command -v sshd)" -f /dev/null -h /mnt/host_key -o AuthorizedKeysFile=/mnt/authorized -o StrictModes=no`)
	first.Await("ssh 10.1.0.3 true")
}

// stateful is a firewall that knows nothing of the pair.
const stateful = `cat >/etc/nftables.conf <<END
table inet filter
flush table inet filter
table inet filter {
	chain input { type filter hook input priority 0; policy drop
		ct state established,related accept; iif lo accept; meta l4proto { tcp, udp } th dport { 22, 53 } accept; }
	chain forward { type filter hook forward priority 0; policy drop
		ct state established,related accept; ct state invalid drop; iifname lan0 oifname wan0 accept; }
}
END
nft -f /etc/nftables.conf`

func TestTheGuide(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "keepalived", "nats-server", "ssh", "sshd", "nft", "unbound")
	topo := testbed.Standard().Keep("dns", "hostd")
	topo.AddSite("first", "office.example.com", "198.51.100.2").AddRealm("office", "10.1.0.2/24")
	topo.AddHost("hosta", "first-office", "10.1.0.120/24", "10.1.0.1")
	node := topo.AddPublicHost("second", "198.51.100.3")
	node.Interfaces[0].Name = "wan0"
	node.Interfaces = append(node.Interfaces, testbed.Interface{Name: "lan0", Network: "first-office", Addrs: []netip.Prefix{netip.MustParsePrefix("10.1.0.3/24")}})
	w := world{Bed: bedtest.Wire(t, topo), t: t}
	check(t, w.StartResolvers(t.Context()))
	w.serve("hostd")
	first, second := rootfs.WithCES(t, w.Host("first")), rootfs.WithCES(t, w.Host("second"))
	first.Must(stateful)
	second.Must(stateful)
	letIn(first, second)
	const active, ready = "ces status | grep '^role  *active'", "ces status | grep '^ready for a takeover  *yes'"

	g := guide.Open(t, "standby", guide.Places{"first": first.Shell, "second": second.Shell})
	g.Through("2. Set up the first router")
	first.Await(active)
	listener := bedtest.Must(w.Host("hostd").Listen(":8080"))(t)
	download := bedtest.Must(w.Host("hosta").Dial(t.Context(), "tcp", netip.AddrPortFrom(w.Host("hostd").Addr(), 8080).String()))(t)
	server := bedtest.Must(listener.Accept())(t)
	// The server speaks first, as a packet from the LAN would open the firewall for it.
	goesOn := func() {
		t.Helper()
		check(t, download.SetDeadline(time.Now().Add(testbed.Patience)))
		bedtest.Must(server.Write(make([]byte, 1000)))(t)
		bedtest.Must(io.ReadFull(download, make([]byte, 1000)))(t)
	}
	named := w.open("hostd.public.test")
	g.Through("3. Set up the second router")
	first.Await(ready)
	g.Through("4. Check the pair")
	goesOn()

	g.Finish()
	second.Await(active)
	goesOn()
	check(t, echo(named, 1000))
	first.Await(ready)

	// A reader who has left the rules out gets them from the doctor.
	said := first.Must(stateful + "\nces doctor || true")
	bedtest.Contains(t, said, "drops the other router's VRRP", "drops the other router's calls to tcp/7422", "receive after a takeover")
	for _, remedy := range regexp.MustCompile(`nft .*`).FindAllString(said, -1) {
		first.Must(remedy)
	}
	bedtest.Contains(t, first.Must("ces doctor || true"), "ok       input ", "the firewall passes what the config admits")
}
