package engine_test

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/dnsproxy"
)

// newForwarderWorld makes hostc a forwarder that may call no one, and that hostb refuses.
func newForwarderWorld(t *testing.T, moreA ...string) (w *world, pihole machine) {
	w = newWorld(t, append(moreA, "dns: {forwarders: [hostc]}")...)
	w.a.reload("address: 10.1.0.121", "address: 10.1.0.121, deny: [{to: [peers, local]}]")
	w.b.reload("from: [peers]", "from: [hosta.cesa.test, twin.cesa.test]")
	return w, w.machine("hostc")
}

func TestAForwardersAnswerIsJudgedByWhoUsesIt(t *testing.T) {
	w, pihole := newForwarderWorld(t)
	w.a.reload("name: twin,", "name: twin, deny: [{to: hostb.cesb.test}],")
	a, b := w.machine("hosta"), w.machine("hostb")
	dst := pihole.find(b, 8000)
	name, _ := w.a.Reverse(dst.Addr())
	expect(t, "its reverse name", name, b.name)

	for range 2 { // while the address stands for the name, and once it has the host's ID
		w.a.expectDrop(reason.DenyRule, func() { pihole.udp(1000, dst, "x") })
		w.a.expectDrop(reason.DenyRule, func() { w.machine("twin").udp(1000, dst, "x") })
		w.a.expectDrop(reason.PeerRefused, func() { w.machine("guest1").udp(1000, dst, "x") })
		w.a.expectDrop(reason.NotAdmitted, func() { a.udp(1000, netip.AddrPortFrom(dst.Addr(), 8001), "x") })
		a.expectError(3, 13, netip.AddrPortFrom(dst.Addr(), 8001))
		b.expectNothing()

		a.udp(1000, dst, "there")
		b.udp(8000, b.receive().Src, "and back")
		expect(t, "the answer's source", a.receive().Src, dst)
		expect(t, "the host's own lookup", a.find(b, 8000), dst)
		expect(t, "the forwarder's next", pihole.find(b, 8000), dst)
	}
	w.a.expectSound()
}

func TestOnlyAForwarderGetsAnAddressThatItCannotUse(t *testing.T) {
	w, pihole := newForwarderWorld(t)
	for _, name := range []string{"nobody.cesb.test", "nobody.cesa.test"} {
		if _, err := pihole.lookup(name); !errors.Is(err, dnsproxy.ErrNoSuchHost) {
			t.Errorf("%s: %v", name, err)
		}
	}
	expect(t, "bindings", w.a.Status().Bindings, 0)
	client := dnsproxy.Client{Link: int(office), Addr: pihole.addr}
	expect(t, "it is a forwarder", w.a.IsForwarder(client), true)
	expect(t, "its address in another realm is one", w.a.IsForwarder(dnsproxy.Client{Link: int(lab), Addr: pihole.addr}), false)
	pihole.find(w.machine("hostb"), 0)

	w.a.reload("forwarders: [hostc]", "forwarders: []")
	if _, err := pihole.lookup("hostb.cesb.test"); !errors.Is(err, dnsproxy.ErrDenied) || w.a.IsForwarder(client) {
		t.Errorf("once it is not a forwarder: %v", err)
	}
}

func TestAnAddressForANameOutlivesARestart(t *testing.T) {
	w, pihole := newForwarderWorld(t)
	b := w.machine("hostb")
	dst := pihole.find(b, 8000)
	w.a.start()
	w.connect()
	w.machine("hosta").udp(1000, dst, "with no lookup")
	b.receive()
}

func TestAForwardersAnswerFollowsTheNameToANewHost(t *testing.T) {
	w, pihole := newForwarderWorld(t)
	a, b := w.machine("hosta"), w.machine("hostb")
	old := a.find(b, 8000)
	w.b.writes, w.b.written = nil, 0 // its hosts get new IDs
	w.b.start()
	w.connect()
	w.wait(10 * time.Minute)

	expect(t, "the forwarder's answer", pihole.find(b, 8000), old)
	for port := range uint16(2) {
		a.udp(1000+port, old, "there")
		b.udp(8000, b.receive().Src, "and back")
		expect(t, "the answer's source", a.receive().Src, old)
	}
	w.a.reload()
	expect(t, "flows after a reload", w.a.Status().Flows, 2)
	expect(t, "the forwarder's next answer", pihole.find(b, 8000), a.find(b, 8000))
	w.wait(time.Hour)
	w.a.expectIdle()
	expect(t, "the old address is in use", w.a.Table.Bindings.ByProxy(old.Addr()).Pinned(), false)
}

func TestForwardersHaveAQuarterOfThePool(t *testing.T) {
	w, pihole := newForwarderWorld(t, "proxy_pool: 198.18.0.0/28", "limits: {bindings_per_host: 1}")
	for _, name := range []string{"hosta", "twin", "guest1", "hostb"} {
		pihole.find(w.machine(name), 0)
	}
	if _, err := pihole.lookup("guest2.cesa.test"); !errors.Is(err, dnsproxy.ErrExhausted) {
		t.Errorf("the fifth name gave %v", err)
	}
	expect(t, "refusals", w.a.Status().Counters["lookup.binding_share"], 1)
}
