package engine_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"customeredge/ces/internal/dhcp"
	"customeredge/ces/internal/portmap"
	"customeredge/dnsproxy"
	"customeredge/nat"
)

func leaseOf(name string, address, mac byte) dhcp.Lease {
	return dhcp.Lease{Name: name, Addr: netip.AddrFrom4([4]byte{10, 1, 0, address}), MAC: fmt.Sprintf("02:00:00:00:00:%02d", mac)}
}

func (w *world) lease(all ...dhcp.Lease) {
	w.a.SetDHCP("office", all)
	w.settle()
}

func (w *world) update(listed []string, name, address string) error {
	a, _ := netip.ParseAddr(address)
	for {
		retry, err := w.a.Update(w.now, dnsproxy.Update{Realm: "office", Listed: listed, Changes: []dnsproxy.Change{{Name: name, Addr: a}}})
		if w.settle(); retry == nil {
			return err
		}
	}
}

func (w *world) addressOf(name string) string {
	a, _ := w.a.Address("office", name)
	return a.String()
}

func TestAnAddressPassesOnWithNothing(t *testing.T) {
	for name, pass := range map[string]func(w *world){
		"to another name":    func(w *world) { w.lease(leaseOf("laptop", 50, 2)) },
		"to no name":         func(w *world) { w.lease(leaseOf("", 50, 2)) },
		"while we were down": func(w *world) { w.a.start(); w.lease(leaseOf("", 50, 2)) },
		"by a release":       func(w *world) { w.lease() },
		"by a move":          func(w *world) { w.lease(leaseOf("nas", 51, 1)) },
		"by an update": func(w *world) {
			expect(t, "the update", w.update([]string{"nas", "laptop"}, "laptop", "10.1.0.50"), nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newPublicWorld(t, "198.51.100.20")
			w.lease(leaseOf("nas", 50, 1))
			nas, game, d := w.machine("nas"), w.machine("game"), w.machine("hostd")
			nas.udp(1000, d.at(9), "x")
			mapped, err := w.a.MapPort(w.now, portmap.Request{Link: office, Client: nas.addr, Proto: nat.UDP, Port: 3000, Lifetime: time.Hour})
			expect(t, "the port map", err, nil)
			ways := map[string]machine{d.receive().Src.String(): d, mapped.Public.String(): d, game.find(nas, 9).String(): game}
			ways[w.line("nas", "hostd", probePort).forth("media", "10.1.0.50:4000")] = d
			for dst, from := range ways {
				expect(t, "before, "+dst, from.reaches(nas, 9, dst), true)
			}
			pass(w)
			for dst, from := range ways {
				expect(t, "after, "+dst, from.reaches(nas, 9, dst), false)
			}
		})
	}
}

func TestWhoGetsAName(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	w.lease(leaseOf("one", 50, 1), leaseOf("safe", 51, 2), leaseOf("x", 52, 99), leaseOf("ns", 53, 3), leaseOf("thief", 12, 4), leaseOf("game", 54, 5), leaseOf("laptop", 55, 6))
	for name, want := range map[string]string{"one": "10.1.0.11", "safe": "10.1.0.52", "laptop": "10.1.0.55", "two": "10.1.0.12"} {
		expect(t, name, w.addressOf(name), want)
	}
	for _, name := range []string{"x", "ns", "thief", "game", "nas"} {
		if _, ok := w.a.Address("office", name); ok {
			t.Errorf("%s has an address", name)
		}
	}
	for _, c := range []struct {
		listed        []string
		name, address string
	}{
		{nil, "nas", "10.1.0.60"},
		{[]string{"one"}, "one", "10.1.0.60"},
		{[]string{"nas"}, "printer", "10.1.0.60"},
		{nil, "printer", "10.1.0.11"},
		{nil, "printer", "10.1.0.52"},
		{nil, "printer", "10.9.0.1"},
		{nil, "ns", "10.1.0.60"},
	} {
		if err := w.update(c.listed, c.name, c.address); !errors.Is(err, dnsproxy.ErrDenied) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
	expect(t, "a free name", w.update(nil, "printer", "10.1.0.60"), nil)
	proxy := w.machine("one").find(w.machine("printer"), 0)
	w.a.start()
	w.lease()
	expect(t, "after a restart", w.machine("one").find(w.machine("printer"), 0), proxy)
	expect(t, "deleting", w.update(nil, "printer", ""), nil)
	if _, err := w.machine("one").lookup("printer.cesa.test"); !errors.Is(err, dnsproxy.ErrNoSuchHost) {
		t.Errorf("after deleting: %v", err)
	}
}

func TestAMachineKeepsItsFlowsWhenItGetsItsName(t *testing.T) {
	w := newPublicWorld(t, "198.51.100.20")
	m := machine{place{w.a, office, addr("10.1.0.50")}, w, "laptop"}
	m.udp(1000, w.machine("hostd").at(9), "before its lease is read")
	for range 2 {
		w.lease(leaseOf("laptop", 50, 1))
		w.wait(time.Minute)
	}
	expect(t, "flows", w.a.Site.Hosts.ByName("laptop").Outbound.Flows(), 1)
}

// Whatever the order of leases, updates and restarts, the indexes agree, the
// leases hold, and the disk has it all.
func TestRandomComingsAndGoings(t *testing.T) {
	r := rand.New(rand.NewPCG(9, 9))
	w := newPublicWorld(t, "198.51.100.20")
	names := []string{"", "nas", "a", "b", "c"}
	table := func() string {
		all := make(map[nat.ID]string)
		w.a.expectIndexed()
		for h := range w.a.Site.Hosts.All() {
			all[h.ID] = fmt.Sprint(h.Name, h.Address, peek(h, "machine"), peek(h, "updated"))
		}
		return fmt.Sprint(all)
	}
	for range 400 {
		switch r.IntN(3) {
		case 0:
			var all []dhcp.Lease
			for _, i := range r.Perm(4)[:r.IntN(5)] {
				all = append(all, leaseOf(names[r.IntN(5)], byte(50+i), byte(r.IntN(3))))
			}
			w.lease(all...)
			for _, l := range all {
				expect(t, "the machine", peek(w.a.Site.Hosts.At("office", l.Addr), "machine").String(), l.MAC)
			}
		case 1:
			expect(t, "the update", w.update(names, names[1+r.IntN(4)], []string{"", "10.1.0.50", "10.1.0.51"}[r.IntN(3)]), nil)
		default:
			before := table()
			w.a.start()
			expect(t, "after a restart", table(), before)
		}
		table()
	}
}
