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
