// Package device puts other kinds of interface in the place of a bed's veth pairs. Most
// need a distribution's kernel.
package device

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

// An End is an interface of a host, as the topology has it.
type End struct {
	Host *testbed.Host
	Name string
}

func (e End) prefix() netip.Prefix {
	i := slices.IndexFunc(e.Host.Interfaces, func(ifc testbed.Interface) bool { return ifc.Name == e.Name })
	return e.Host.Interfaces[i].Addrs[0]
}

// wire is the name that the veth has once a device has taken its place.
func (e End) wire() string { return e.Name + "-wire" }

// id numbers a wire by the first byte of its subnet. That is the same at both ends,
// and differs between the gateway's wires.
func (e End) id() byte { return e.prefix().Addr().As4()[0] }

// outer is the address of the wire, for a tunnel to use.
func (e End) outer() netip.Addr {
	return netip.AddrFrom4([4]byte{172, 16, e.id(), e.prefix().Addr().As4()[3]})
}

// sh runs a script on the end's host, with $dev, $wire and $id set.
func (e End) sh(t *testing.T, format string, args ...any) {
	t.Helper()
	script := fmt.Sprintf("dev=%s wire=%s id=%d\n", e.Name, e.wire(), e.id()) + fmt.Sprintf(format, args...)
	bedtest.Must(e.Host.Run(t.Context(), "sh", "-ec", script))(t)
}

// add runs a script that makes the device, and gives that the end's address.
func (e End) add(t *testing.T, format string, args ...any) {
	t.Helper()
	e.sh(t, "%s; ip address add %s dev $dev; ip link set $dev up", fmt.Sprintf(format, args...), e.prefix())
}

// A Maker makes a device at both ends of a wire. The near end is the gateway's.
type Maker func(t *testing.T, near, far End)

// Replace puts a device in the place of a veth pair, which becomes its wire.
func Replace(t *testing.T, device Maker, near, far End) {
	t.Helper()
	for _, e := range []End{near, far} {
		// With offloads, nothing would fill in a checksum or look at one.
		e.sh(t, `ip address flush $dev; ip link set $dev down; ip link set $dev name $wire up
			ethtool -K $wire tx off rx off; ip address add %s/24 dev $wire`, e.outer())
	}
	device(t, near, far)
	for _, e := range []End{near, far} {
		for _, r := range e.Host.Routes {
			if e.prefix().Contains(r.Via) {
				e.sh(t, "ip route add %s via %s", r.To, r.Via)
			}
		}
	}
}

// stacked returns the maker of a device that one script makes at either end.
// The script also has the wire's addresses, $here and $there.
func stacked(script string) Maker {
	return func(t *testing.T, near, far End) {
		t.Helper()
		near.add(t, "here=%s there=%s; %s", near.outer(), far.outer(), script)
		far.add(t, "here=%s there=%s; %s", far.outer(), near.outer(), script)
	}
}

// The kinds that one script makes.
var (
	VLAN   = stacked("ip link add $dev link $wire type vlan id 7")
	Bridge = stacked("ip link add $dev type bridge; ip link set $wire master $dev")
	Bond   = stacked("ip link add $dev type bond mode active-backup; ip link set $wire down; ip link set $wire master $dev")
	VXLAN  = stacked("ip link add $dev type vxlan id $id local $here remote $there dstport 4789 dev $wire")
	GRE    = stacked("ip link add $dev type gre local $here remote $there")
)

// WireGuard is the kernel's.
func WireGuard(t *testing.T, near, far End) {
	t.Helper()
	text := base64.StdEncoding.EncodeToString
	keys := make(map[End]*ecdh.PrivateKey)
	for _, e := range []End{near, far} {
		keys[e] = bedtest.Must(ecdh.X25519().GenerateKey(rand.Reader))(t)
	}
	for e, peer := range map[End]End{near: far, far: near} {
		e.add(t, `ip link add $dev type wireguard
			echo %s | wg set $dev private-key /dev/stdin listen-port 51$id peer %s endpoint %s:51$id allowed-ips 0.0.0.0/0`,
			text(keys[e].Bytes()), text(keys[peer].PublicKey().Bytes()), peer.outer())
	}
}

// PPPoE has the near end dial the far one, which gives it its address.
func PPPoE(t *testing.T, near, far End) {
	t.Helper()
	bedtest.Check(t, far.Host.WriteFile("ppp-options", []byte("noauth\nifname "+far.Name+"\n")))
	start := func(e End, format string, args ...any) *testbed.Process {
		words := strings.Fields(fmt.Sprintf(format, args...))
		return bedtest.Must(e.Host.Start(words[0], words[1:]...))(t)
	}
	server := start(far, "pppoe-server -F -k -I %s -O %s -L %s -R %s", far.wire(), far.Host.Path("ppp-options"), far.prefix().Addr(), near.prefix().Addr())
	client := start(near, "pppd plugin pppoe.so nic-%s ifname %s nodetach noauth noipdefault", near.wire(), near.Name)
	bedtest.Must(client.WaitOutput(t.Context(), "remote IP address"))(t)
	bedtest.Check(t, server.Until(t.Context(), func() error {
		_, err := far.Host.Run(t.Context(), "ip", "route", "get", near.prefix().Addr().String())
		return err
	}))
}
