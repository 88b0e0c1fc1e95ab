//go:build stock

package devices

import (
	"net/netip"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/device"
	"customeredge/testenv/internal/testbed"
	"customeredge/testenv/internal/traffic"
)

var sites = []struct {
	name          string
	uplink, realm device.Maker
	short         bool // is tested with -short too
}{
	{name: "VLAN", uplink: device.VLAN, realm: device.VLAN},
	{name: "bridge", uplink: device.Bridge, realm: device.Bridge},
	{name: "bond", uplink: device.Bond, realm: device.Bond},
	{name: "VXLAN", uplink: device.VXLAN, realm: device.VXLAN},
	{name: "GRE", uplink: device.GRE, realm: device.GRE},
	{name: "WireGuard", uplink: device.WireGuard, realm: device.WireGuard, short: true},
	{name: "PPPoE and VLAN", uplink: device.PPPoE, realm: device.VLAN, short: true},
}

// The host "twin" is behind the realm's device, and "hosta" is on plain Ethernet.
// So packets cross between each device and Ethernet, the other device and the tunnel.
var paths = []traffic.Path{
	traffic.Local,
	traffic.Public,
	{From: "twin", To: "hostd", Name: "hostd.public.test", Kind: "public-out"},
	{From: "twin", To: "hostb", Name: "hostb.cesb.test", Kind: "peer-out"},
}

func TestDevices(t *testing.T) {
	for _, s := range sites {
		if testing.Short() && !s.short {
			continue
		}
		t.Run(s.name, func(t *testing.T) {
			bed := bedtest.Wire(t, topology())
			gwa := bed.Gateway("gwa")
			device.Replace(t, s.uplink, device.End{Host: gwa.Host, Name: "wan0"}, device.End{Host: bed.Host("router"), Name: "line"})
			device.Replace(t, s.realm, device.End{Host: gwa.Host, Name: "lan1"}, device.End{Host: bed.Host("twin"), Name: "eth0"})
			bedtest.Check(t, bed.Start(t.Context()))
			traffic.Check(t, bed, gwa, paths...)
		})
	}
}

// topology puts site A on a line of its own to "router", its provider.
func topology() *testbed.Topology {
	topo := testbed.Standard().Keep("dns", "router", "hostd", "gwa", "hosta", "twin", "gwb", "hostb")
	topo.Networks = append(topo.Networks, &testbed.Network{Name: "line", Cable: true})
	topo.Network("gwa-lab").Cable = true

	site, provider := netip.MustParsePrefix("192.0.2.1/24"), netip.MustParsePrefix("192.0.2.254/24")
	gwa, router := topo.Node("gwa"), topo.Node("router")
	gwa.Interfaces[0] = testbed.Interface{Name: "wan0", Network: "line", Addrs: []netip.Prefix{site}}
	gwa.Routes[0].Via = provider.Addr()
	router.Interfaces = append(router.Interfaces, testbed.Interface{Name: "line", Network: "line", Addrs: []netip.Prefix{provider}})
	return topo
}
