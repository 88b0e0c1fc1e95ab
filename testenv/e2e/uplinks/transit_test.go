package uplinks

import (
	"net/netip"
	"strings"
	"testing"

	"customeredge/internal/admin"
	"customeredge/internal/packet/packettest"
	"customeredge/nat"
	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

// smuggle sends a packet into site A's tunnel past its engine, as the gateway's
// owner could.
func (w world) smuggle(src netip.AddrPort, dst string) {
	w.t.Helper()
	to := netip.MustParseAddrPort(dst)
	w.run("gwa", "ip", "route", "replace", to.Addr().String(), "dev", "ces0")
	check(w.t, w.a.SendIP(packettest.Spec{Proto: nat.UDP, Src: src, Dst: to, Payload: []byte("smuggled")}.Bytes()))
	w.run("gwa", "ip", "route", "delete", to.Addr().String(), "dev", "ces0")
}

func TestTransitIsOnlyWhatWasGranted(t *testing.T) {
	bedtest.OnAndOff(t, func(t *testing.T, fast bool) {
		bedtest.Need(t, "curl", "ping", "traceroute")
		topo := anchor(testbed.Standard().Keep("dns", "router", "far", "gwa", "hosta", "gwb", "hostd"))
		// Site A does not take the anchor's subnet for its own, and has no way in by name.
		topo.Node("gwb").Interfaces[1].Addrs[0] = netip.MustParsePrefix("10.9.0.1/24")
		topo.Node("gwb").Gateway.Hosts = nil
		topo.Site("gwb").Realm("office").AddHost("private", "10.9.0.120")
		for _, c := range topo.Configs() {
			c.FastPath = fast
		}
		w := start(t, topo, 1)
		ctx := t.Context()
		for _, name := range []string{"hostd", "private", "gwb", "far"} {
			check(t, w.Host(name).StartHTTP(80))
		}
		inside, outside := bedtest.Must(w.Host("private").Capture("eth0"))(t), bedtest.Must(w.Host("hostd").Capture("eth0"))(t)

		bedtest.Contains(t, w.run("hosta", "curl", "-sS", "http://hostd.public.test"), "sees "+anchorAddr+":20")
		bedtest.Contains(t, w.run("hosta", "ping", "-c1", "-s3000", "hostd.public.test"), "1 received")
		bedtest.Contains(t, w.run("hosta", "traceroute", "-n", "-q", "1", "far.public.test"), anchorAddr+" ", "198.51.100.254", "203.0.113.80")
		sum := bedtest.Must(w.Host("far").Publish("big", 1<<20))(t)
		w.run("hosta", "curl", "-sSO", "http://far.public.test/big")
		if bedtest.Must(w.Host("hosta").Checksum("big"))(t) != sum {
			t.Error("the download is corrupt")
		}
		if s := bedtest.Must(w.b.Status(ctx))(t); fast != (s.FastPackets > s.EnginePackets) {
			t.Errorf("the anchor forwarded %d packets by eBPF, and %d by the engine", s.FastPackets, s.EnginePackets)
		}
		bedtest.Contains(t, bedtest.Must(w.b.CES(ctx, "peers"))(t), "transit: it has 198.51.100.2, ports 20000-20999")

		for _, url := range []string{"http://10.9.0.120", "http://10.9.0.1", "http://" + anchorAddr, "http://private.cesb.test"} {
			if page, err := w.Host("hosta").Run(ctx, "curl", "-sS", "-m1", url); err == nil {
				t.Errorf("%s gave %q", url, page)
			}
		}
		var tag netip.AddrPort
		for _, f := range bedtest.Must(w.b.Flows(ctx))(t) {
			if f.Path == "transit-out" && f.From == "cesa.test" {
				tag = f.Sent.Src
			}
		}
		bedtest.Counted(t, w.b, "drop.tunnel_destination", 1, func() { w.smuggle(tag, "10.9.0.120:80") })
		bedtest.Counted(t, w.b, "drop.transit_port", 1, func() { w.smuggle(netip.AddrPortFrom(tag.Addr(), 53), "198.51.100.100:53") })
		w.wantOnlyAnchor(outside)
		// The kernel takes these for its own, though the engine does not.
		w.run("gwb", "sh", "-ec", "ip address add 203.0.113.9/32 dev lo; ip address add 192.0.2.9/24 dev wan0")
		service := bedtest.Must(w.b.ListenUDP(":9"))(t)
		w.smuggle(tag, "203.0.113.9:9")
		w.smuggle(tag, "192.0.2.255:9")
		w.smuggle(tag, "198.51.100.100:1") // this one shows that smuggling works
		isSmuggled := func(p testbed.Packet) bool { return strings.Contains(string(p.Data()), "smuggled") }
		bedtest.Must(outside.Wait(ctx, isSmuggled))(t)
		bedtest.Must(service.WriteToUDPAddrPort([]byte("last"), netip.MustParseAddrPort("127.0.0.1:9")))(t)
		if _, from, err := service.ReadFromUDPAddrPort(make([]byte, 64)); err != nil || !from.Addr().IsLoopback() {
			t.Errorf("the anchor's own socket got a packet from %v: %v", from, err)
		}

		w.b.Config.Peers[0].Transit = ""
		check(t, bedtest.Reload(t, w.b))
		w.await(w.a, "the end of transit", func(p admin.PeerDetail) bool { return p.Transit == nil })
		outside = bedtest.Must(w.Host("hostd").Capture("eth0"))(t)
		bedtest.Counted(t, w.b, "drop.tunnel_destination", 1, func() { w.smuggle(tag, "198.51.100.100:1") })
		bedtest.Counted(t, w.a, "drop.no_anchor", 1, func() { _, _ = w.Host("hosta").Run(ctx, "curl", "-sS", "http://hostd.public.test") })
		bedtest.Contains(t, bedtest.Must(w.a.CES(ctx, "peers"))(t), "it has granted no transit")
		if fast { // once is enough, as the doctor waits for a gateway that is new
			findings, _ := w.a.CES(ctx, "doctor")
			bedtest.Contains(t, findings, "cesb.test is the anchor but grants no transit")
		}
		for _, c := range []*testbed.Capture{inside, outside} {
			for _, p := range bedtest.Must(c.Packets())(t) {
				t.Errorf("this got through: %v", p)
			}
		}

		w.b.Config.Peers[0].Transit = "40000-40999"
		if err := bedtest.Reload(t, w.b); err == nil || !strings.Contains(err.Error(), "ip_local_port_range") {
			t.Errorf("lending the kernel's ports gave %v", err)
		}
	})
}

// The phone's server is at the anchor, which borrows a media port from the site, and
// gets one on its own address.
func TestCallByTheAnchorsServer(t *testing.T) {
	t.Parallel()
	bedtest.Need(t, "baresip", "kamailio")
	w := start(t, anchor(topology("gwb", "sipb", "hostd")), 2)
	bedtest.Must(w.Host("sipb").StartSIPServer(t.Context(), "sip.cesb.test"))(t)
	c := w.call("hostd", "sip.cesb.test", "")
	w.cutFibre()
	c.judge("a cut", false)
	c.hangUp()
	w.wantOnlyAnchor(c.captures[1])
}
