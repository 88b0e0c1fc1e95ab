//go:build stock

package office

import (
	"testing"

	"customeredge/testenv/internal/device"
	"customeredge/testenv/internal/testbed"
)

const downloadShaper = "cake bandwidth 1gbit ingress"

// addSwitch puts the two realms behind a trunk.
func addSwitch(topo *testbed.Topology) {
	topo.Networks = append(topo.Networks, &testbed.Network{Name: "trunk", Cable: true})
	trunk, gwa := testbed.Interface{Name: "trunk", Network: "trunk"}, topo.Node("gwa")
	gwa.Interfaces = append(gwa.Interfaces, trunk)
	topo.Nodes = append(topo.Nodes, &testbed.Node{Name: "switch", Interfaces: []testbed.Interface{
		trunk, {Name: "port0", Network: "gwa-staff"}, {Name: "port1", Network: "gwa-servers"},
	}})
}

func (o *office) makeDevices(t *testing.T) {
	t.Helper()
	sh(t, o.Host("switch"), `for i in 0 1; do
		ip link add vlan$i link trunk up type vlan id 1$i
		ip link add br$i up type bridge
		ip link set vlan$i master br$i; ip link set port$i master br$i
	done`)
	sh(t, o.gw.Host, `for i in 0 1; do
		address=$(ip -4 -br address show lan$i | tr -s ' ' | cut -d ' ' -f 3)
		ip link delete lan$i
		ip link add lan$i link trunk up type vlan id 1$i
		ip address add $address dev lan$i
	done`)
	device.Replace(t, device.WireGuard, device.End{Host: o.gw.Host, Name: "wg0"}, device.End{Host: o.Host("branch"), Name: "eth0"})
}

// TestIPsecPolicy has a tunnel with no interface, from the router to a subnet at hostd.
func TestIPsecPolicy(t *testing.T) {
	const tunnel = `
		for way in "$here $there" "$there $here"; do set -- $way
			ip xfrm state add src $1 dst $2 proto esp spi 7 mode tunnel aead 'rfc4106(gcm(aes))' 0x0102030405060708090a0b0c0d0e0f1011121314 128
		done
		ip xfrm policy add src $near dst $far dir out tmpl src $here dst $there proto esp mode tunnel
		for dir in in fwd; do ip xfrm policy add src $far dst $near dir $dir tmpl src $there dst $here proto esp mode tunnel; done`
	o := startOpen(t, topology(true))
	sh(t, o.gw.Host, "here="+uplink+" there="+hostd+" near=10.1.0.0/24 far=192.168.60.0/24"+tunnel)
	sh(t, o.Host("hostd"), "ip address add 192.168.60.9/32 dev lo; ip route add 10.1.0.0/24 via "+uplink+" src 192.168.60.9\n"+
		"here="+hostd+" there="+uplink+" near=192.168.60.0/24 far=10.1.0.0/24"+tunnel)
	o.tryAll(t, []row{
		{"into the tunnel", "pc", "192.168.60.9:80", "10.1.0.10"},
		{"out of it", "hostd", "10.1.0.10:80", "192.168.60.9"},
		{"beside it", "pc", hostd + ":80", uplink},
	})
}
