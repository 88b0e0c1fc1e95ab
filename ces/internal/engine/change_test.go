package engine_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/config"
	"customeredge/ces/internal/portmap"
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/ces/internal/wire"
	"customeredge/internal/admin"
	"customeredge/internal/packet"
	"customeredge/nat"
)

// These are changes to a running site that must leave nothing of the old state.

func TestAFlowDoesNotFollowItsInterfaceToAnotherRealm(t *testing.T) {
	w := newWorld(t)
	d, sip := w.machine("hostd"), w.machine("sip")
	dst := d.find(sip, 8000).String()
	expect(t, "before", d.reaches(sip, 9, dst), true)
	w.a.reload("lan0", "lan1", "lan1", "lan0")
	expect(t, "whether it reaches that address in the other realm", d.reaches(sip, 9, dst), false)
}

func TestANewMTUReachesTheCache(t *testing.T) {
	w := newCachingWorld(t)
	w.machine("hosta").udp(1000, w.machine("hostd").at(9), "x")
	pass := func(packets uint32) (mtu [2]int) {
		for _, entry := range w.a.cache.(memoryCache) {
			entry.usage[nat.Caller], mtu = nat.Usage{Packets: packets, Last: w.now}, entry.MTU
		}
		return mtu
	}
	pass(100)
	w.a.change("wan0", func(i *config.Interface) { i.MTU = 1400 })
	for n := range uint32(10) { // the new entry counts from zero
		expect(t, "the cached MTUs", pass(n+1), [2]int{1500, 1400})
		w.wait(time.Minute)
	}
}

func TestARemovedRealmGivesUpItsNames(t *testing.T) {
	for _, restart := range []bool{false, true} {
		w := newPublicWorld(t, "198.51.100.20")
		expect(t, "the update", w.update(nil, "laptop", "10.1.0.50"), nil)
		if w.a.yaml = strings.ReplaceAll(w.a.yaml, "office", "home"); restart {
			w.a.start()
		} else {
			w.a.reload()
		}
		expect(t, "hosts", w.a.Status().Hosts, len(w.a.Site.Config.Hosts))
	}
}

func TestALeaseCannotTakeTheNameOfAHostThatReturnsToTheConfig(t *testing.T) {
	for i := range 8 { // which of two stored hosts comes first depends on their IDs
		w := newPublicWorld(t, "198.51.100.20")
		whole := w.a.yaml
		w.a.yaml = strings.Replace(whole, "name: game", "name: old", 1)
		w.a.tickets += wire.Ticket(i)
		w.a.start()
		w.lease(leaseOf("game", 50, 1))
		w.a.yaml = whole
		w.a.start()
		w.lease()
		game := machine{place{w.a, lab, addr("10.1.0.15")}, w, "game"}
		expect(t, "the forward", w.machine("hostd").reaches(game, 9, "198.51.100.1:40000"), true)
	}
}

func TestSwitchingAnALGOffStopsItAtOnce(t *testing.T) {
	for _, change := range [][]string{
		{"address: 10.1.0.121", "address: 10.1.0.121, disable_alg: [probe]"},
		{"uplinks:", "alg: {probe: {ports: [], name_ports: []}}\nuplinks:"},
	} {
		w := newProbeWorld(t)
		l := w.line("hostc", "hostd", probePort)
		w.a.reload(change...)
		l.forth("media", "10.1.0.121:4000")
		expect(t, "pinholes", w.a.Status().Pinholes, 0)
	}
}

func TestSwitchingPortMappingOffEndsWhatItLetIn(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	h, d := w.machine("closed"), w.machine("hostd")
	mapped, err := w.a.MapPort(w.now, portmap.Request{Link: office, Client: h.addr, Proto: nat.UDP, Port: 3000, Lifetime: time.Hour})
	expect(t, "the port map", err, nil)
	expect(t, "before", d.reaches(h, 9, mapped.Public.String()), true)
	h.udp(3000, w.machine("hoste").at(9), "its own flow stays")
	w.a.reload("port_mapping: true", "port_mapping: false")
	expect(t, "after", d.reaches(h, 9, mapped.Public.String()), false)
	expect(t, "the flows", fmt.Sprint(w.a.flowNames()), "[closed>203]")
}

func TestARemovedPeerKeepsNoSession(t *testing.T) {
	for _, restart := range []bool{false, true} {
		w := newCachingWorld(t)
		b := w.machine("hostb")
		b.udp(1000, b.find(w.machine("hosta"), 8000), "x")
		if w.a.yaml = strings.Replace(w.a.yaml, "cesb.test", "cesc.test", 1); restart {
			w.a.start()
		} else {
			w.a.reload()
		}
		expect(t, "flows", w.a.Status().Flows, 0)
		expect(t, "stored sessions", len(w.a.disk().Sessions), 0)
	}
}

func TestAnErrorDoesNotQuoteWhatAnALGWrote(t *testing.T) {
	w := newProbeWorld(t)
	l := w.line("hostc", "hostd", probePort)
	c, d := l.ends[0], l.ends[1]
	d.udp(probePort, l.dst[1], "signalling "+l.forth("signalling", "10.1.0.121:7000"))
	got := c.receive()
	expect(t, "what the host gets", string(got.Payload()), "signalling 10.1.0.121:7000 ")
	c.send(packet.Error(nil, c.addr, packet.HostUnreachable, got).Bytes)
	if v := d.expectError(3, 1, l.dst[1]); bytes.Contains(v.Bytes, []byte("10.1.0.121")) {
		t.Errorf("the public got %q", v.Bytes)
	}
}

func TestAFlowIsNotGivenUpForItsOwnMessage(t *testing.T) {
	w := newProbeWorld(t)
	w.a.Site.Hosts.ByName("hostc").Outbound.Limit.Ports = 2
	l := w.line("hostc", "hostd", probePort)
	w.wait(2 * time.Second) // it is unanswered, and so spare
	l.ends[0].udp(probePort, l.dst[0], "media 10.1.0.121:4000")
	expect(t, "flows", w.a.Status().Flows, 1)
}

func TestAHostAtTheGatewaysAddressIsNoWayToTheGateway(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	w.a.reload("{name: nas, realm: office,", "{name: nas, realm: office, forwards: [{port: udp/161}],")
	w.a.change("lan0", nil)
	w.wait(site.LongAbsence)
	expect(t, "the update, which cannot be checked yet", w.update([]string{"nas"}, "nas", "10.1.0.1"), nil)
	w.a.plugIn()
	w.a.expectDrop(reason.NoSuchHost, func() { w.machine("hostd").udp(9, addrPort("198.51.100.1:161"), "x") })
}

func TestABorrowedPortMeansThePeersHostOnlyAsMedia(t *testing.T) {
	w := newProbeWorld(t)
	proxy := w.line("phone", "sip", probePort).forth("media", "10.1.0.130:40000")
	l := w.line("sip", "hostd", probePort)
	lent := l.forth("media", proxy) // the peer can name any address, such as our provider's
	expect(t, "as a contact", l.back("signalling", lent), lent)
}

func TestExplainOpensNoSessionForAHostThatDoesNotExist(t *testing.T) {
	w := newWorld(t)
	proxy := w.machine("hosta").find(w.machine("hostb"), 8000).Addr()
	for range 2 {
		_, _, _ = w.a.Explain(w.now, admin.Question{From: "office:10.1.0.9", To: proxy.String(), Proto: nat.UDP, Port: 8000})
		w.settle()
	}
	expect(t, "sessions", w.b.Status().Sessions, 1)
}

func TestAHostThatGainsAPublicAddressLeavesTheSharedOne(t *testing.T) {
	w := newWorld(t)
	c, d := w.machine("hostc"), w.machine("hostd")
	c.udp(1000, d.at(9), "x")
	d.receive()
	w.a.reload("address: 10.1.0.121", "address: 10.1.0.121, public_address: 198.51.100.11")
	c.udp(1000, d.at(9), "x")
	expect(t, "its address", d.receive().Src, addrPort("198.51.100.11:1000"))
}

func TestAHairpinOutlivesARestart(t *testing.T) {
	w := newCachingWorld(t)
	a, c, d := w.machine("hosta"), w.machine("hostc"), w.machine("hostd")
	c.udp(1000, d.at(9), "finds its public port")
	public := d.receive().Src.String()
	for range 10 { // until only the hairpin holds that port
		expect(t, "before", a.reaches(c, 2000, public), true)
		w.wait(time.Minute)
	}
	w.a.start()
	expect(t, "after", a.reaches(c, 2000, public), true)
}
