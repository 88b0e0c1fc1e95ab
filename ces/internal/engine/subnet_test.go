package engine_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/wire"
	"customeredge/cetp"
	"customeredge/dnsproxy"
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

const officeAs = "{realm: office, as: 10.201.0.0/24}"

// mapSubnets gives a site's one peer some subnets.
func (s *simSite) mapSubnets(entries string) { s.reload("key: ", "subnets: ["+entries+"], key: ") }

// openOffice has B's office admit peers to UDP port 7 and to ping.
func (w *world) openOffice() {
	w.b.reload("interface: lan0", "interface: lan0, allow: [{from: peers, ports: [udp/7, tcp/7, icmp]}]")
}

// newSubnetWorld maps B's open office at A. It returns a machine there that B has never seen.
func newSubnetWorld(t *testing.T) (w *world, printer machine) {
	w = newCachingWorld(t)
	w.openOffice()
	w.a.mapSubnets(officeAs)
	return w, w.device(w.b, office, "10.1.0.99")
}

func (m machine) reverse(a netip.Addr) string {
	name, ok := m.site.Reverse(a)
	if !ok {
		name, _ = m.site.NeighbourAt(dnsproxy.Client{Link: int(m.link), Addr: m.addr}, a)
	}
	return name
}

func (s *simSite) subnets() []admin.Subnet {
	return s.Peer(cetp.PeerState{Zone: s.peer.Site.Config.Zone}).Subnets
}

func TestTheFirstPacketToAMappedAddressArrives(t *testing.T) {
	for _, proto := range []nat.Proto{nat.UDP, nat.TCP, nat.ICMP} {
		w, printer := newSubnetWorld(t)
		a, dst := w.machine("hosta"), addrPort("10.201.0.99:7")
		w.b.slow = true
		a.open(proto, 1000, dst)
		expect(t, "sessions at A before the printer's ID is on disk", w.a.Peers.Len(), 0)
		w.b.slow = false
		w.b.sync()
		w.settle()
		printer.send(answer(printer.receive()).Bytes())
		expect(t, "the answer's source", a.receive().Src.Addr(), dst.Addr())
		expect(t, "drops", len(w.a.drops())+len(w.b.drops()), 0)
		expect(t, "proxy addresses at A", w.a.Table.Bindings.Len(), 0)
		expect(t, "the flow is cached", len(w.a.cache.(memoryCache)), 1)
		w.a.expectSound()
		w.wait(15 * time.Minute)
		w.a.expectIdle()
		w.b.expectIdle()
		expect(t, "far hosts", len(slices.Collect(w.a.Table.Far.All())), 0)
	}
}

func TestAFarHostHasOneAddress(t *testing.T) {
	w, printer := newSubnetWorld(t)
	a, b := w.machine("hosta"), w.machine("hostb")
	expect(t, "with no session, its reverse name", a.reverse(addr("10.201.0.120")), "10-1-0-120.office.cesb.test")
	for from, want := range map[machine]string{b: "10.201.0.120", printer: "10.201.0.99"} {
		from.udp(1000, from.find(a, 8000), "x")
		seen := a.receive().Src.Addr()
		expect(t, "it calls from", seen, addr(want))
		expect(t, "its reverse name", a.reverse(seen), from.name)
	}
	c := w.machine("hostc")
	expect(t, "by its name", c.find(b, 7).String(), "10.201.0.120:7")
	expect(t, "by the name of its place", c.find(printer, 7).String(), "10.201.0.99:7")
	a.udp(2000, addrPort("10.201.0.120:7"), "x")
	expect(t, "the site that maps nothing sees a proxy address", w.b.Site.Config.ProxyPool.Contains(b.receive().Src.Addr()), true)
	expect(t, "and is told no places", len(slices.Collect(w.b.Table.Far.All())), 0)
}

func TestFarRulesDecideOnASubnet(t *testing.T) {
	w := newWorld(t)
	w.a.mapSubnets(officeAs)
	a, known := w.machine("hosta"), w.b.Site.Hosts.Len()
	refused := func(why reason.Reason, dst string, code byte) {
		t.Helper()
		w.a.expectDrop(why, func() { a.udp(1000, addrPort(dst), "x") })
		a.expectError(3, code, addrPort(dst))
	}
	refused(reason.PeerRefused, "10.201.0.99:8000", 13)
	refused(reason.PeerRefused, "10.201.0.130:8000", 13)
	refused(reason.NotAdmitted, "10.201.0.120:7", 13)
	refused(reason.NoSuchHost, "10.201.0.255:8000", 1)
	refused(reason.NoSuchHost, "10.201.0.1:8000", 1)
	expect(t, "hosts at B", w.b.Site.Hosts.Len(), known)
	expect(t, "a host's own rule", a.reaches(w.machine("hostb"), 1000, "10.201.0.120:8000"), true)

	w.a.reload("name: hosta,", "name: hosta, deny: [{to: hostb.cesb.test}],")
	expect(t, "flows once it is denied by name", len(w.a.flowNames()), 0)
	refused(reason.DenyRule, "10.201.0.120:8000", 13)
}

func TestAnAddressOpensNothingThatWasClosed(t *testing.T) {
	t.Run("a host that hides its name", func(t *testing.T) {
		w, _ := newSubnetWorld(t)
		w.b.reload("name: hostb,", "name: hostb, policy: {offer: anonymous},")
		a, b := w.machine("hosta"), w.machine("hostb")
		b.udp(1000, b.find(a, 8000), "x")
		expect(t, "it calls from a proxy address", w.a.Site.Config.ProxyPool.Contains(a.receive().Src.Addr()), true)
		w.a.expectDrop(reason.PeerRefused, func() { a.udp(1000, addrPort("10.201.0.120:8000"), "x") })
	})
	t.Run("media that admits its first sender", func(t *testing.T) {
		w := newWorld(t)
		w.a.mapSubnets(officeAs)
		phone, d := w.device(w.b, office, "10.1.0.121"), w.machine("hostd")
		phone.udp(5060, d.at(5060), sipMessage("INVITE sip:d@x.test SIP/2.0", "1 INVITE", "", "10.1.0.121", "10.1.0.121"))
		expect(t, "it has pinholes", w.b.Status().Pinholes > 0, true)
		w.a.expectDrop(reason.PeerRefused, func() { w.machine("hosta").udp(1000, addrPort("10.201.0.121:40000"), "x") })
	})
	t.Run("the public", func(t *testing.T) {
		w, _ := newSubnetWorld(t)
		_, ok := w.a.Public.Address("10-1-0-10.office")
		expect(t, "it is answered", ok, false)
		forged := opener(nat.UDP, addrPort("10.201.0.99:1"), addrPort("198.51.100.10:8000"))
		w.a.expectDrop(reason.SpoofedSource, func() { w.a.arrive(wire.Packet{Link: wan, Data: forged.Bytes()}) })
	})
}

func TestSubnetsOfOtherSizesAndOntoThemselves(t *testing.T) {
	for entries, want := range map[string]string{
		officeAs:                                        "10.201.0.0/24 is 10.1.0.0/24",
		"{realm: office, as: 10.201.0.0/16}":            "10.201.0.0/24 is 10.1.0.0/24",
		"{realm: office, as: 10.201.0.128/25}":          "10.201.0.128/25 is 10.1.0.0/25 of 10.1.0.0/24",
		"{realm: guest, as: 10.2.0.0/16}":               "10.2.0.0/16 is 10.2.0.0/16",
		"{realm: guest, as: 10.2.7.0/24}":               "10.2.7.0/24 is 10.2.7.0/24",
		"{realm: attic, as: 10.201.0.0/24}":             "cesa.test has no realm attic",
		"{realm: office, as: 10.1.0.0/28}":              "10.1.0.0/28 overlaps a realm or an uplink of this site",
		"{realm: office, as: 198.51.100.64/26}":         "198.51.100.64/26 overlaps a realm or an uplink of this site",
		"{realm: office, as: 10.9.0.0/24}, " + officeAs: "10.1.0.0/24, the main subnet of realm office, is mapped already, and any other can only be mapped onto itself",
	} {
		w := newWorld(t)
		w.a.reload("isolated: true", "isolated: true, allow: [{from: peers}]", "interface: lan0", "interface: lan0, allow: [{from: peers}]")
		w.b.mapSubnets(entries)
		all, b := w.b.subnets(), w.machine("hostb")
		s := all[len(all)-1]
		got := fmt.Sprint(s.Near, " is ", s.Far)
		if s.Whole.IsValid() {
			got += fmt.Sprint(" of ", s.Whole)
		}
		plus := func(p netip.Prefix, n byte) netip.Addr { a := p.Addr().As4(); a[3] += n; return netip.AddrFrom4(a) }
		if s.Problem != "" {
			got = s.Problem
			outsider := w.public(plus(s.As, 9).String())
			expect(t, entries+" leaks", b.reaches(outsider, 1, outsider.at(7).String()), false)
			expect(t, entries+" is refused", w.b.drops()[reason.NoSubnet]+w.b.drops()[reason.PrivateDestination], 1)
		} else {
			far := machine{place{w.a, w.a.Site.Realm(s.Realm).ID(), plus(s.Far, 9)}, w, ""}
			expect(t, entries+" is reached", b.reaches(far, 1, plus(s.Near, 9).String()+":7"), true)
		}
		expect(t, entries, got, want)
	}
}

func TestWhatDoesNotFitASubnet(t *testing.T) {
	w, _ := newSubnetWorld(t)
	a, b := w.machine("hosta"), w.machine("hostb")
	w.a.reload("10.201.0.0/24", "10.201.0.0/23")
	w.a.expectDrop(reason.NoSuchHost, func() { a.udp(1000, addrPort("10.201.1.120:7"), "x") })
	a.expectError(3, 1, addrPort("10.201.1.120:7"))

	w.a.reload("10.201.0.0/23", "10.201.0.0/26")
	dst := a.find(b, 7)
	expect(t, "a host beyond it has a proxy address", w.a.Site.Config.ProxyPool.Contains(dst.Addr()), true)
	b.udp(1000, b.find(a, 8000), "x")
	expect(t, "and calls from that", a.receive().Src.Addr(), dst.Addr())
}

func TestReloadsOfSubnets(t *testing.T) {
	w := newCachingWorld(t)
	a, b := w.machine("hosta"), w.machine("hostb")
	proxy := a.find(b, 8000)
	calledFrom := func(port uint16) netip.Addr {
		t.Helper()
		b.udp(port, b.find(a, 8000), "x")
		return a.receive().Src.Addr()
	}
	expect(t, "by its proxy address", a.reaches(b, 1000, proxy.String()), true)
	expect(t, "the caller", calledFrom(1), proxy.Addr())

	w.a.mapSubnets(officeAs)
	expect(t, "flows that go on", len(w.a.flowNames()), 2)
	expect(t, "in the old flow", calledFrom(1), proxy.Addr())
	expect(t, "in a new flow of the old session", calledFrom(2), addr("10.201.0.120"))
	expect(t, "by the old address", a.reaches(b, 1001, proxy.String()), true)
	for _, dst := range []netip.AddrPort{addrPort("10.201.0.120:8000"), proxy} {
		a.udp(1000, dst, "the same two ports")
		b.send(answer(b.receive()).Bytes())
		expect(t, "the answer's source", a.receive().Src, dst)
	}
	w.restart()
	expect(t, "flows after a restart", len(w.a.flowNames()), 4)
	expect(t, "the old flow's caller", calledFrom(1), proxy.Addr())

	a.udp(2000, addrPort("10.201.0.120:8000"), "x")
	b.receive()
	w.a.reload("10.201.0.0/24", "10.202.0.0/24")
	expect(t, "flows once it has moved", len(w.a.flowNames()), 3)
	expect(t, "the caller", calledFrom(2), addr("10.202.0.120"))
	w.a.reload("{realm: office, as: 10.202.0.0/24}", "")
	expect(t, "the caller once it has gone", calledFrom(2), proxy.Addr())
	expect(t, "stored descriptions", len(w.a.disk().Realms), 0)
}

func TestMappedFlowsOutliveARestartWithThePeerAway(t *testing.T) {
	w, printer := newSubnetWorld(t)
	a := w.machine("hosta")
	a.udp(1000, addrPort("10.201.0.99:7"), "x")
	out := printer.receive()
	printer.udp(2000, printer.find(a, 8000), "x")
	a.receive()
	w.b.offline = true
	w.a.start()
	expect(t, "flows", fmt.Sprint(w.a.flowNames()), "[10-1-0-99>hosta hosta>10-1-0-99]")
	printer.send(answer(out).Bytes())
	expect(t, "the answer's source", a.receive().Src.String(), "10.201.0.99:7")

	a.udp(3000, addrPort("10.201.0.98:7"), "waits for the peer")
	w.connect()
	w.device(w.b, office, "10.1.0.98").receive()

	w.a.configure("10.201.0.0/24", "10.202.0.0/24")
	expect(t, "flows after a restart with another prefix", len(w.a.flowNames()), 0)
}

func TestACallThatWaitsForTheConnectionIsMapped(t *testing.T) {
	w, printer := newSubnetWorld(t)
	a := w.machine("hosta")
	dst := printer.find(a, 8000)
	w.wait(6 * time.Minute) // for the session to end
	w.a.start()
	w.b.start()
	printer.udp(1000, dst, "x")
	w.connect()
	expect(t, "the caller", a.receive().Src.String(), "10.201.0.99:1000")
}

func TestAMappedAddressFollowsTheFarSite(t *testing.T) {
	w, _ := newSubnetWorld(t)
	a, old := w.machine("hosta"), w.machine("phone")
	expect(t, "at first", a.reaches(old, 1000, "10.201.0.130:7"), true)
	w.b.reload("10.1.0.130", "10.1.0.131")
	expect(t, "the address stays", a.reaches(old, 1000, "10.201.0.130:7"), true)
	expect(t, "the name moves", a.find(w.machine("phone"), 7).String(), "10.201.0.131:7")

	w.b.change("lan0", func(i *config.Interface) { i.Addrs = prefixes("192.168.7.1/24") })
	expect(t, "flows once it is renumbered", len(w.a.flowNames()), 0)
	expect(t, "in the new subnet", a.reaches(w.device(w.b, office, "192.168.7.130"), 1000, "10.201.0.130:7"), true)

	w.a.change("wan0", func(i *config.Interface) { i.Addrs = prefixes("198.51.100.1/24", "10.201.0.2/30") })
	expect(t, "flows once an uplink has its addresses", len(w.a.flowNames()), 0)
	w.a.expectDrop(reason.NoSubnet, func() { a.udp(1000, addrPort("10.201.0.130:7"), "x") })
	a.expectError(3, 0, addrPort("10.201.0.130:7"))
}

func TestAWithdrawnSubnetComesToMeanNoOtherMachines(t *testing.T) {
	w, printer := newSubnetWorld(t)
	route := func(routed ...string) {
		w.b.change("lan0", func(i *config.Interface) { i.Routed = prefixes(routed...) })
	}
	route("10.0.0.0/16", "10.128.0.0/9", "172.16.5.0/24")
	expect(t, "under a wide route, the subnet stands for", w.a.subnets()[0].Far.String(), "10.1.0.0/24")
	w.a.reload("10.201.0.0/24", "172.16.5.0/24")
	a, routed := w.machine("hosta"), w.device(w.b, office, "172.16.5.99")
	expect(t, "behind the router", a.reaches(routed, 1000, "172.16.5.99:7"), true)

	route()
	expect(t, "flows that wait", len(w.a.flowNames()), 1)
	w.restart()
	w.a.expectDrop(reason.NoSubnet, func() { a.udp(2000, addrPort("172.16.5.99:7"), "x") })
	printer.expectNothing()
	route("172.16.5.0/24")
	expect(t, "once it is back", a.reaches(routed, 2000, "172.16.5.99:7"), true)
}

func TestAClosedPhoneIsRungAtItsMappedAddress(t *testing.T) {
	w := newWorld(t)
	w.a.mapSubnets(officeAs)
	phone, pbx := w.device(w.b, office, "10.1.0.121"), w.machine("sip")
	phone.udp(5060, phone.find(pbx, 5060), sipMessage("REGISTER sip:x.test SIP/2.0\r\nExpires: 3600", "1 REGISTER", "", "c@10.1.0.121", ""))
	got := pbx.receive()
	expect(t, "its contact is mapped", strings.Contains(string(got.Payload()), "Contact: <sip:c@10.201.0.121>"), true)
	pbx.udp(5060, got.Src, strings.Replace(string(got.Payload()), "REGISTER sip:x.test SIP/2.0", "SIP/2.0 200 OK", 1))
	phone.receive()
	w.wait(20 * time.Minute)
	w.restart()
	expect(t, "sessions", w.a.Peers.Len(), 0)

	w.a.expectDrop(reason.PeerRefused, func() { w.machine("hosta").udp(5060, got.Src, "x") })
	pbx.udp(5060, got.Src, sipMessage("OPTIONS sip:c@10.201.0.121 SIP/2.0", "1 OPTIONS", "", "10.1.0.10", ""))
	start, _, _ := strings.Cut(string(phone.receive().Payload()), "\r\n")
	expect(t, "what the phone gets", start, "OPTIONS sip:c@10.1.0.121 SIP/2.0")
}

func TestAWireGuardClientKeepsToProxyAddresses(t *testing.T) {
	const link = 9
	w, printer := newSubnetWorld(t)
	w.a.reload("\nhosts:", "\nclients: [{name: alice, address: 10.203.232.2, key: 'hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=', allow: {from: peers}}]\nhosts:")
	ifaces := w.a.interfaces()
	ifaces[config.ClientInterface] = config.Interface{Index: link, MTU: 1420, Up: true, Addrs: prefixes("10.203.232.1/22")}
	w.a.SetInterfaces(w.now, ifaces, "ces0")
	alice := w.machine("alice")
	dst := alice.find(printer, 7)
	expect(t, "a lookup gives one", w.a.Site.Config.ProxyPool.Contains(dst.Addr()), true)
	printer.udp(1000, printer.find(alice, 7), "x")
	expect(t, "the caller", alice.receive().Src.Addr(), dst.Addr())
	expect(t, "it may use a mapped one", alice.reaches(printer, 2000, "10.201.0.99:7"), true)
}

func TestErrorsThroughASubnet(t *testing.T) {
	w, printer := newSubnetWorld(t)
	a, dst := w.machine("hosta"), addrPort("10.201.0.99:7")
	a.udp(1000, dst, "x")
	printer.send(packet.Error(nil, printer.addr, packet.HostUnreachable, printer.receive()).Bytes)
	expect(t, "the error's source", a.expectError(3, 1, dst).Src.Addr(), dst.Addr())

	printer.udp(1000, printer.find(a, 8000), "x")
	a.send(packet.Error(nil, a.addr, packet.HostUnreachable, a.receive()).Bytes)
	printer.expectError(3, 1, printer.find(a, 8000))

	w.a.offline, w.b.offline = true, true
	a.udp(1000, addrPort("10.201.0.98:7"), "x")
	w.a.expectDrop(reason.PeerDown, func() { w.wait(3 * time.Second) })
	a.expectError(3, 1, addrPort("10.201.0.98:7"))
}

func TestACallThroughASubnet(t *testing.T) {
	w := newWorld(t)
	w.b.reload("interface: lan0", "interface: lan0, allow: [{from: peers, ports: udp/5060}]")
	w.a.mapSubnets(officeAs)
	caller := &phone{machine: w.machine("hostc"), id: "1", tag: "caller", port: 4000, signal: addrPort("10.201.0.99:5060")}
	callee := &phone{machine: w.device(w.b, office, "10.1.0.99"), id: "1", tag: "callee", port: 4002, far: caller}
	caller.far = callee
	caller.request("INVITE", "sendrecv", "sendrecv")
	expect(t, "where the caller sends audio", caller.media.String(), "10.201.0.99:4002")
	w.talk(100*time.Millisecond, callee, caller)
	w.restart()
	w.talk(100*time.Millisecond, caller, callee)
	callee.request("BYE", "", "")
	expect(t, "audio after the BYE", callee.reaches(caller.machine, callee.port, callee.media.String()), false)
}

func TestDataComesFromTheAddressThatControlWentTo(t *testing.T) {
	w := newWorld(t)
	w.b.reload("tcp/80", "tcp/21")
	a, b := w.machine("hosta"), w.machine("hostb")
	proxy := a.find(b, 21)
	w.a.mapSubnets(officeAs)
	for i, dst := range []netip.AddrPort{proxy, addrPort("10.201.0.120:21")} {
		client, server := a.connect(uint16(2000+i), b, dst)
		server.write("220 Hello\r\n")
		data := parseHostPort(t, "PORT %s\r\n", client.write("PORT "+hostPort(a.at(uint16(3000+i)))+"\r\n"))
		server.write("200 OK\r\n")
		b.open(nat.TCP, 20, data)
		expect(t, "the data's source", a.receive().Src.Addr(), dst.Addr())
	}
}

func TestOperatorsSeeSubnets(t *testing.T) {
	w, printer := newSubnetWorld(t)
	for q, want := range map[admin.Question]string{
		{From: "hosta", To: "10.201.0.99", Port: 7}:      printer.name + " | 10.1.0.120 > 10.201.0.99:7 | its proxy address there > " + printer.name + ":7",
		{From: "hosta", To: printer.name, Port: 7}:       printer.name + " | 10.1.0.120 > 10.201.0.99:7 | its proxy address there > " + printer.name + ":7",
		{From: "hosta", To: "hostb.cesb.test", Port: 7}:  "hostb.cesb.test | 10.1.0.120 > 10.201.0.120:7 | its proxy address there > hostb.cesb.test:7",
		{From: "hosta", To: "10.201.0.98", Port: 9}:      "10-1-0-98.office.cesb.test not_admitted |  | ",
		{From: "hosta", To: "10.201.0.255", Port: 7}:     "10-1-0-255.office.cesb.test no_such_host |  | ",
		{From: "10.201.0.77", To: "hosta", Port: 8000}:   "hosta.cesa.test | the tunnel > a new proxy address:8000 | 10.201.0.77 > 10.1.0.120:8000",
		{From: "10.201.0.77", To: "hostc", Port: 8000}:   "hostc.cesa.test no_rule |  | ",
		{From: "twin", To: "10-1-0-77.office", Port: 7}:  "a new host no_rule |  | ",
		{From: "10-1-0-77.office", To: "hostc", Port: 7}: "hostc.cesa.test | 10.1.0.77 > a new proxy address:7 | a new proxy address > 10.1.0.121:7",
	} {
		q.Proto = nat.UDP
		x := w.explain(q)
		expect(t, q.From+" to "+q.To, strings.TrimSpace(x.To.Name+" "+x.Reason)+" | "+x.Sent+" | "+x.Delivered, want)
	}

	a := w.machine("hosta")
	lines := w.a.traced(func() { a.udp(1000, addrPort("10.201.0.99:9"), "x") })
	expect(t, "the trace", fmt.Sprint(lines), "[drop lan0 hosta.cesa.test>"+printer.name+" not_admitted]")
	want := admin.Binding{Proxy: addr("10.201.0.99"), Name: printer.name, Kind: "subnet", Pinned: true}
	expect(t, "it is among the bindings", slices.Contains(slices.Collect(w.a.Bindings(noPause)), want), true)
	expect(t, "what B knows", fmt.Sprint(w.b.Peer(cetp.PeerState{Zone: "cesa.test"}).Maps), "[office]")

	ended, err := w.a.Block(w.now, printer.name, time.Hour)
	expect(t, "a block by that name", fmt.Sprint(ended, err), "1 <nil>")
	w.settle()
	a.drain()
	w.a.expectDrop(reason.HostBlocked, func() { a.udp(1000, addrPort("10.201.0.99:7"), "x") })
	_, err = w.a.Block(w.now, printer.name, 0)
	expect(t, "lifting it", err, nil)
	w.wait(time.Second) // a refusal is remembered
	expect(t, "it is reached again", a.reaches(printer, 1000, "10.201.0.99:7"), true)
}
