package engine_test

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/site"
	"customeredge/dnsproxy"
)

func TestAnyDeviceHasAName(t *testing.T) {
	w := newWorld(t)
	w.openOffice()
	w.a.reload("interface: lan1", "interface: lan1, allow: [{from: office, ports: udp/7}]")
	a := w.machine("hosta")
	for _, to := range []machine{w.device(w.a, lab, "10.1.0.99"), w.device(w.a, office, "10.1.0.99"), w.device(w.b, office, "10.1.0.99")} {
		dst := a.find(to, 7)
		expect(t, to.name+" is reached", a.reaches(to, 1000, dst.String()), true)
		expect(t, "its reverse name", a.reverse(dst.Addr()), to.name)
		w.restart()
		expect(t, "after a restart, its reverse name", a.reverse(dst.Addr()), to.name)
		expect(t, "and its address", a.find(to, 7), dst)
	}
	twin := w.machine("twin")
	dst := a.find(w.device(w.a, lab, "10.1.0.120"), 1)
	expect(t, "a listed host's address", dst, a.find(twin, 1))
	expect(t, "its reverse name", a.reverse(dst.Addr()), twin.name)

	guest1 := w.machine("guest1")
	w.a.expectDrop(reason.NoRule, func() { guest1.udp(1, guest1.find(w.device(w.a, lab, "10.1.0.99"), 7), "x") })
	for _, zone := range []string{"cesa.test", "cesb.test"} {
		for _, name := range []string{"10-1-1-99.office", "10-1-0-0.office", "10-1-0-255.office", "10-1-0-99.attic", "10-1-0-099.office", "10-1-0.office"} {
			if _, err := a.lookup(name + "." + zone); !errors.Is(err, dnsproxy.ErrNoSuchHost) {
				t.Errorf("%s.%s gave %v", name, zone, err)
			}
		}
	}
	if got, err := a.lookup("lab.cesa.test"); got.IsValid() || err != nil {
		t.Errorf("a realm's own name gave %v, %v", got, err)
	}
}

func TestADevicesNameInADirectRealm(t *testing.T) {
	w := newWorld(t)
	w.a.makeDirect()
	a, printer := w.machine("hosta"), w.device(w.a, office, "10.1.0.99")
	expect(t, "its address", a.find(printer, 1).Addr(), printer.addr)
	expect(t, "its reverse name", a.reverse(printer.addr), printer.name)
}

func TestAForwarderGetsADevicesName(t *testing.T) {
	w, pihole := newForwarderWorld(t)
	a, b := w.machine("hosta"), w.device(w.b, office, "10.1.0.120")
	dst := pihole.find(b, 8000)
	expect(t, "an admitted host gets through", a.reaches(b, 1000, dst.String()), true)
	expect(t, "its reverse name", a.reverse(dst.Addr()), b.name)
	w.a.mapSubnets(officeAs)
	expect(t, "once it is mapped", pihole.find(b, 8000).String(), "10.201.0.120:8000")
}

func TestMadeUpNamesLeaveRoomForMachines(t *testing.T) {
	w := newWorld(t)
	w.a.reload("isolated: true", "isolated: true, allow: [{from: peers, ports: udp/7}]")
	w.b.mapSubnets("{realm: guest, as: 10.202.0.0/16}")
	at := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, 2, byte(1 + i/256), byte(i)}) }
	for i := range site.MaxRealmHosts / 2 {
		if _, err := w.a.identify(w.a.Site.Link(guest), at(i)); err != nil {
			t.Fatal(err)
		}
	}
	b, sought := w.machine("hostb"), w.device(w.a, guest, "10.2.200.1")
	w.b.expectDrop(reason.SessionLimit, func() { b.udp(1000, addrPort("10.202.200.1:7"), "x") })
	expect(t, "a machine that sends", w.device(w.a, guest, "10.2.200.2").reaches(w.machine("hostd"), 1, "203.0.113.4:9"), true)
	w.wait(10 * time.Minute)
	expect(t, "once others are idle", b.reaches(sought, 1000, "10.202.200.1:7"), true)
}
