//go:build stock

package devices

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// An end is an interface of a host, as the topology has it.
type end struct {
	host *testbed.Host
	name string
}

func (e end) prefix() netip.Prefix {
	i := slices.IndexFunc(e.host.Interfaces, func(ifc testbed.Interface) bool { return ifc.Name == e.name })
	return e.host.Interfaces[i].Addrs[0]
}

// wire is the name that the veth has once a device has taken its place.
func (e end) wire() string { return e.name + "-wire" }

// id is the same at both ends of a wire, and differs between the gateway's wires.
func (e end) id() byte { return e.prefix().Addr().As4()[0] }

// outer is the address of the wire, for a tunnel to use.
func (e end) outer() netip.Addr {
	return netip.AddrFrom4([4]byte{172, 16, e.id(), e.prefix().Addr().As4()[3]})
}

// sh runs a script on the end's host, with $dev, $wire and $id set.
func (e end) sh(t *testing.T, format string, args ...any) {
	t.Helper()
	script := fmt.Sprintf("dev=%s wire=%s id=%d\n", e.name, e.wire(), e.id()) + fmt.Sprintf(format, args...)
	bedtest.Must(e.host.Run(t.Context(), "sh", "-ec", script))(t)
}

// add runs a script that makes the device, and gives that the end's address.
func (e end) add(t *testing.T, format string, args ...any) {
	t.Helper()
	e.sh(t, "%s; ip address add %s dev $dev; ip link set $dev up", fmt.Sprintf(format, args...), e.prefix())
}

// A maker makes a device at both ends of a wire. The near end is the gateway's.
type maker func(t *testing.T, near, far end)

// replace puts a device in the place of a veth pair, which becomes its wire.
func replace(t *testing.T, device maker, near, far end) {
	t.Helper()
	for _, e := range []end{near, far} {
		// With offloads, nothing would fill in a checksum or look at one.
		e.sh(t, `ip address flush $dev; ip link set $dev down; ip link set $dev name $wire up
			ethtool -K $wire tx off rx off; ip address add %s/24 dev $wire`, e.outer())
	}
	device(t, near, far)
	for _, e := range []end{near, far} {
		for _, r := range e.host.Routes {
			if e.prefix().Contains(r.Via) {
				e.sh(t, "ip route add %s via %s", r.To, r.Via)
			}
		}
	}
}

// stacked returns the maker of a device that one script makes at either end.
// The script also has the wire's addresses, $here and $there.
func stacked(script string) maker {
	return func(t *testing.T, near, far end) {
		t.Helper()
		near.add(t, "here=%s there=%s; %s", near.outer(), far.outer(), script)
		far.add(t, "here=%s there=%s; %s", far.outer(), near.outer(), script)
	}
}

var (
	vlan   = stacked("ip link add $dev link $wire type vlan id 7")
	bridge = stacked("ip link add $dev type bridge; ip link set $wire master $dev")
	bond   = stacked("ip link add $dev type bond mode active-backup; ip link set $wire down; ip link set $wire master $dev")
	vxlan  = stacked("ip link add $dev type vxlan id $id local $here remote $there dstport 4789 dev $wire")
	gre    = stacked("ip link add $dev type gre local $here remote $there")
)

func wireGuard(t *testing.T, near, far end) {
	t.Helper()
	text := base64.StdEncoding.EncodeToString
	keys := make(map[end]*ecdh.PrivateKey)
	for _, e := range []end{near, far} {
		keys[e] = bedtest.Must(ecdh.X25519().GenerateKey(rand.Reader))(t)
	}
	for e, peer := range map[end]end{near: far, far: near} {
		e.add(t, `ip link add $dev type wireguard
			echo %s | wg set $dev private-key /dev/stdin listen-port 51$id peer %s endpoint %s:51$id allowed-ips 0.0.0.0/0`,
			text(keys[e].Bytes()), text(keys[peer].PublicKey().Bytes()), peer.outer())
	}
}

// pppoe has the near end dial the far one, which gives it its address.
func pppoe(t *testing.T, near, far end) {
	t.Helper()
	bedtest.Check(t, far.host.WriteFile("ppp-options", []byte("noauth\nifname "+far.name+"\n")))
	start := func(e end, format string, args ...any) *testbed.Process {
		words := strings.Fields(fmt.Sprintf(format, args...))
		return bedtest.Must(e.host.Start(words[0], words[1:]...))(t)
	}
	server := start(far, "pppoe-server -F -k -I %s -O %s -L %s -R %s", far.wire(), far.host.Path("ppp-options"), far.prefix().Addr(), near.prefix().Addr())
	client := start(near, "pppd plugin pppoe.so nic-%s ifname %s nodetach noauth noipdefault", near.wire(), near.name)
	bedtest.Must(client.WaitOutput(t.Context(), "remote IP address"))(t)
	bedtest.Check(t, server.Until(t.Context(), func() error {
		_, err := far.host.Run(t.Context(), "ip", "route", "get", near.prefix().Addr().String())
		return err
	}))
}
