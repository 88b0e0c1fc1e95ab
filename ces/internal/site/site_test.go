package site_test

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"customeredge/ces/internal/parttest"
	"customeredge/ces/internal/reason"
	"customeredge/cetp"
	"customeredge/nat"
)

const config = parttest.Base + `
hosts:
  - {name: pc, realm: office, address: 10.1.0.10}
  - {name: server, realm: office, address: 10.1.0.11, public_address: 198.51.100.10}
  - {name: printer, realm: office, mac: "02:00:00:00:00:01"}
`

var (
	addr     = netip.MustParseAddr
	addrPort = netip.MustParseAddrPort
)

func TestWhoseAnAddressIs(t *testing.T) {
	s := parttest.New(t, config).Site
	type whose struct{ ours, inner, outside, officeHost bool }
	for text, want := range map[string]whose{
		"198.51.100.1":  {ours: true},
		"198.51.100.10": {ours: true},
		"198.51.100.20": {ours: true},
		"198.51.100.2":  {outside: true},
		"10.1.0.99":     {inner: true, officeHost: true},
		"10.1.0.1":      {inner: true},
		"10.1.255.255":  {inner: true},
		"10.2.0.99":     {inner: true},
		"198.18.0.1":    {inner: true},
		"240.0.0.1":     {inner: true},
		"192.0.0.8":     {},
		"224.0.0.1":     {},
	} {
		a := addr(text)
		parttest.Equal(t, text, whose{s.IsOurs(a), s.IsInner(a), s.IsOutside(a), s.IsHostAddr(s.Realm("office"), a)}, want)
	}
}

func TestTheSharedAddressOfAnAnchorGoesByPort(t *testing.T) {
	r := parttest.New(t, config)
	r.Reload("key: KEY", "transit: 20000-20099, key: KEY")
	r.Site.SetOwnTransit(cetp.Transit{Tag: addr("240.0.0.1"), Public: addr("203.0.113.1"), First: 30000, Last: 30099})
	for text, ours := range map[string]bool{
		"198.51.100.1:19999": true, "198.51.100.1:20000": false, "198.51.100.1:20099": false, "198.51.100.1:20100": true,
		"203.0.113.1:29999": false, "203.0.113.1:30000": true, "203.0.113.1:30100": false,
	} {
		parttest.Equal(t, "owns "+text, r.Site.Owns(addrPort(text)), ours)
		parttest.Equal(t, "far "+text, r.Site.IsFar(addrPort(text)), !ours)
	}
}

func TestSetInterfacesReportsWhatChanged(t *testing.T) {
	r := parttest.New(t, config)
	if c := r.PlugIn(); c.Lost != nil || c.Resized != nil {
		t.Errorf("no change is reported as %v", c)
	}
	wan := r.Interfaces["wan0"]
	wan.MTU = 1400
	r.Interfaces["wan0"], r.Interfaces["lan1"] = wan, r.Interfaces["lan0"]
	delete(r.Interfaces, "lan0")
	c := r.PlugIn()
	slices.Sort(c.Lost)
	if !slices.Equal(c.Lost, []nat.Link{parttest.Office, parttest.Guest}) || !slices.Equal(c.Resized, []nat.Link{parttest.WAN}) {
		t.Errorf("the change is %v", c)
	}
}

func TestAnUplinkIsAbandonedOnlyWhileAnotherLives(t *testing.T) {
	r := parttest.New(t, config)
	r.Reload("20]}]", "20]}, {interface: wan1}]")
	for _, c := range []struct {
		failed     []string
		abandoned  []nat.Link
		pc, server string
	}{
		{nil, nil, "198.51.100.1", "198.51.100.10"},
		{[]string{"wan0"}, []nat.Link{parttest.WAN}, "192.0.2.1", "192.0.2.1"},
		{[]string{"wan0", "wan1"}, nil, "198.51.100.1", "198.51.100.10"},
	} {
		r.Site.SetFailed(c.failed)
		pc, _ := r.Site.ExitAddr(r.Host("pc"))
		server, _ := r.Site.ExitAddr(r.Host("server"))
		if got := r.Site.Abandoned(); !slices.Equal(got, c.abandoned) || pc != addr(c.pc) || server != addr(c.server) {
			t.Errorf("with %v failed, %v are abandoned and the hosts leave from %v and %v", c.failed, got, pc, server)
		}
	}
}

func TestAnIdentityLastsThroughNamingAndRestart(t *testing.T) {
	r := parttest.New(t, config)
	if _, err := r.Site.Hosts.Identify(r.Now, r.Site.Realm("office"), addr("10.2.0.9")); !errors.Is(err, reason.SpoofedSource) {
		t.Errorf("an address of another realm gives %v", err)
	}
	h, err := r.Site.Hosts.Identify(r.Now, r.Site.Realm("office"), addr("10.1.0.99"))
	r.Must(err)
	r.Reload("hosts:", "hosts:\n  - {name: laptop, realm: office, address: 10.1.0.99}")
	parttest.Equal(t, "the named host", r.Host("laptop"), h)
	parttest.Equal(t, "departures", len(r.Site.Hosts.Departed()), 0)
	r.Restart()
	parttest.Equal(t, "its ID after a restart", r.Host("laptop").ID, h.ID)
}

func TestAHostIsDepartingUntilEachMoveIsClearedUp(t *testing.T) {
	r := parttest.New(t, config)
	pc := r.Host("pc")
	for _, move := range [][2]string{{"10.1.0.10", "10.1.0.20"}, {"10.1.0.20", "10.1.0.30"}} {
		r.Reload(move[0], move[1])
		if gone := r.Site.Hosts.Departed(); len(gone) != 1 || gone[pc.ID] != pc {
			t.Fatalf("the departed are %v", gone)
		}
	}
	pc.ClearedUp()
	parttest.Equal(t, "departing after one", pc.IsDeparting(), true)
	pc.ClearedUp()
	parttest.Equal(t, "departing after both", pc.IsDeparting(), false)
}
