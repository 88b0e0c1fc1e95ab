package standby

import (
	"net/netip"
	"testing"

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

func TestTheGuide(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "keepalived", "nats-server", "ssh", "sshd", "unbound")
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
	letIn(first, second)
	const active, ready = "ces status | grep '^role  *active'", "ces status | grep '^ready for a takeover  *yes'"

	g := guide.Open(t, "standby", guide.Places{"first": first.Shell, "second": second.Shell})
	g.Through("2. Set up the first router")
	first.Await(active)
	download := w.open("hostd.public.test")
	g.Through("3. Set up the second router")
	first.Await(ready)
	g.Through("4. Check the pair")
	check(t, echo(download, 1000))

	g.Finish()
	second.Await(active)
	check(t, echo(download, 1000))
	first.Await(ready)
}
