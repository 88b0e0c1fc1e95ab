package site

import (
	"net/netip"
	"slices"
	"time"

	"customeredge/internal/inet"
)

// arp is which machine has each IPv4 address, and so which host an IPv6 address belongs to.
// It follows the kernel's table, but forgets no address that a host has.
type arp struct {
	macs  map[spot]string
	addrs map[machine][]netip.Addr // the latest last
}

func (t arp) set(at spot, mac string) {
	removeFrom(t.addrs, machine{at.realm, t.macs[at]}, at.addr)
	delete(t.macs, at)
	if m := (machine{at.realm, mac}); mac != "" {
		t.macs[at], t.addrs[m] = mac, append(t.addrs[m], at.addr)
	}
}

func (fs *Faces) hear4(now time.Time, l *Link, n inet.Neighbour) {
	at, m := spot{l.Realm.Name, n.Addr}, machine{l.Realm.Name, n.MAC}
	was, h := fs.arp.macs[at], fs.hosts.bySpot[at]
	if _, isOnLink := l.Subnet(n.Addr); !isOnLink || !fs.site.IsHostAddr(l, n.Addr) || was == n.MAC || n.MAC == "" && h != nil {
		return
	}
	fs.arp.set(at, n.MAC)
	if n.MAC != "" {
		fs.settle4(now, l, at, m)
		fs.SearchSoon(now)
	}
	// Its faces may belong to the machine that had the address before.
	if h != nil {
		for _, f := range slices.Clone(h.faces) {
			fs.review(f)
		}
	}
	fs.reviewMachine(m)
}

// settle4 gives an IPv4 address to a host that is known only by its hardware.
func (fs *Faces) settle4(now time.Time, l *Link, at spot, m machine) {
	hs := fs.hosts
	if h := hs.byName[fs.listed.byMAC[m]]; h != nil {
		if !h.fixed && l.Realm.DHCPFile == "" && hs.mayPlace(at) {
			hs.place(now, placement{spot: at, name: h.Name, mac: m.mac})
		}
		return
	}
	for _, f := range fs.byMachine[m] {
		if h := f.Host; h != nil && !h.Address.IsValid() && hs.bySpot[at] == nil && (!h.Configured || h.Address6.IsValid()) {
			hs.move(h, at.addr)
			h.machine = m.mac
			hs.save(h)
		}
	}
}
