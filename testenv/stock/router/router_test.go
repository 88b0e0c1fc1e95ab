//go:build stock

package router

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"strings"
	"testing"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/guest"
	"customeredge/testenv/internal/testbed"
)

var kernel = flag.String("kernel", "6.1", "the guest's kernel: 6.1 or 6.12")

var check = bedtest.Check

// firewall drops by default, and has the rule that docs/operation.md asks for.
const firewall = `flush ruleset
table inet filter {
	chain input {
		type filter hook input priority filter; policy drop;
		iif lo accept
		ct state established,related accept
		meta mark & 0xff000000 == 0xce000000 accept
	}
	chain forward {
		type filter hook forward priority filter; policy drop;
		meta mark & 0xff000000 == 0xce000000 accept
	}
}
`

// A router is a guest in the place of a bed's "gwa".
type router struct {
	guest  *guest.Guest
	bed    *testbed.Bed
	config *testbed.Config
}

// newRouter boots a router that has its addresses and its firewall, and no ces yet.
// It can read the packages given.
func newRouter(t *testing.T, debs ...deb) *router {
	t.Helper()
	bedtest.Need(t, "qemu-system-x86_64", "mmdebstrap", "unbound", "ip", "ethtool")
	topo := testbed.Standard().Keep("dns", "hostd", "gwa", "hosta", "twin", "gwb", "hostb")
	bed := bedtest.Wire(t, topo)
	gwa := bed.Gateway("gwa")
	gwa.Config.StateDir, gwa.Config.ControlSocket = "/var/lib/ces", "/run/ces/ces.sock"

	opt := guest.Options{Kernel: *kernel, Cards: cards(t, gwa.Host)}
	for _, d := range debs {
		opt.Shares = append(opt.Shares, d.dir)
	}
	r := &router{bedtest.Must(guest.Boot(t.Context(), opt))(t), bed, gwa.Config}
	t.Cleanup(func() {
		if t.Failed() {
			ctx, cancel := context.WithTimeout(context.Background(), testbed.Patience)
			defer cancel()
			journal, err := r.guest.Output(ctx, "journalctl -n 60; ip -4 address; ip -4 rule; ip -4 route show table all")
			t.Logf("the guest (%v):\n%s\nits console:\n%s", err, journal, r.guest.Console())
		}
		check(t, r.guest.Close())
	})

	for _, ifc := range gwa.Interfaces {
		r.write(t, "/etc/systemd/network/"+ifc.Name+".network", network(gwa.Node, ifc))
	}
	r.write(t, "/etc/nftables.conf", firewall)
	r.sh(t, "systemctl reload nftables; networkctl reload")
	r.awaitNetwork(t)
	bedtest.Contains(t, r.sh(t, "uname -r"), *kernel+".")
	check(t, bed.StartResolvers(t.Context()))
	return r
}

// cards makes a host a mere set of bridges, each from one of its networks to a
// guest's card of the same name.
func cards(t *testing.T, h *testbed.Host) (cards []guest.Card) {
	t.Helper()
	// The guest leaves checksums to its card. They are finished here, so that hosts verify them.
	const join = `ip address flush $1; ethtool -K $1 tx off
		ip link add $1-bridge up type bridge
		ip link set $1 master $1-bridge; ip link set $1-tap up master $1-bridge`
	for _, ifc := range h.Interfaces {
		cards = append(cards, guest.Card{Name: ifc.Name, Tap: bedtest.Must(h.OpenTAP(ifc.Name + "-tap"))(t)})
		bedtest.Must(h.Run(t.Context(), "sh", "-ec", join, "sh", ifc.Name))(t)
	}
	return cards
}

// network returns networkd's file for an interface.
func network(n *testbed.Node, ifc testbed.Interface) string {
	text := fmt.Sprintf("[Match]\nName=%s\n[Network]\nLinkLocalAddressing=no\nAddress=%s\n", ifc.Name, ifc.Addrs[0])
	if via := n.Routes[0].Via; ifc.Addrs[0].Contains(via) {
		text += fmt.Sprintf("Gateway=%s\nDNS=%s\n", via, n.DNS)
	}
	return text
}

func (r *router) awaitNetwork(t *testing.T) {
	t.Helper()
	for _, ifc := range r.bed.Host("gwa").Interfaces {
		r.sh(t, `/lib/systemd/systemd-networkd-wait-online -i "$1:routable"`, ifc.Name)
	}
}

// sh runs a script that must succeed.
func (r *router) sh(t *testing.T, script string, args ...string) string {
	t.Helper()
	return bedtest.Must(r.guest.Output(t.Context(), script, args...))(t)
}

func (r *router) write(t *testing.T, path, text string) {
	t.Helper()
	r.sh(t, `printf %s "$2" >"$1"`, path, text)
}

// unit returns a property of ces.service.
func (r *router) unit(t *testing.T, property string) string {
	t.Helper()
	return strings.TrimSpace(r.sh(t, `systemctl show --value -p "$1" ces`, property))
}

// networkState is what removing the package must restore.
// The order of the routes depends on which interface networkd came to first.
func (r *router) networkState(t *testing.T) string {
	t.Helper()
	return r.sh(t, `nft list ruleset; ip -4 rule; ip -4 route show table all | sort; ip -4 -br address; tc qdisc; ls /sys/fs/bpf
		cd /proc/sys/net/ipv4; grep . conf/*/forwarding conf/*/rp_filter conf/*/accept_local conf/*/send_redirects fwmark_reflect`)
}

// Run and Flows make a router a traffic.Gateway.
func (r *router) Run(ctx context.Context, name string, args ...string) (string, error) {
	return r.guest.Output(ctx, `"$@"`, append([]string{name}, args...)...)
}

func (r *router) Flows(ctx context.Context) (flows []admin.Flow, err error) {
	err = r.ask(ctx, "flows", &flows)
	return flows, err
}

// ask decodes what a command of ces prints.
func (r *router) ask(ctx context.Context, command string, answer any) error {
	out, err := r.Run(ctx, "ces", command, "--json")
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(out), answer)
}
