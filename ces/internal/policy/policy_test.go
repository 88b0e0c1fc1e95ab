package policy

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"customeredge/cetp"
	"customeredge/nat"
)

var callers = map[string]Caller{
	"office":    {Kind: nat.Local, Realm: "office", Name: "pc", Zone: "a.test"},
	"guest":     {Kind: nat.Local, Realm: "guest", Name: "phone", Zone: "a.test", Addr: netip.MustParseAddr("192.0.2.7")},
	"peer":      {Kind: nat.Peer, Realm: "office", Name: "pc", Zone: "b.test"},
	"subzone":   {Kind: nat.Peer, Name: "pc", Zone: "lab.b.test"},
	"impostor":  {Kind: nat.Peer, Name: "pc.lab", Zone: "b.test"},
	"lookalike": {Kind: nat.Peer, Name: "pc", Zone: "bb.test"},
	"near":      {Kind: nat.Public, Addr: netip.MustParseAddr("192.0.2.7")},
	"far":       {Kind: nat.Public, Addr: netip.MustParseAddr("192.0.3.0")},
	"foreign":   {Kind: nat.Foreign, Addr: netip.MustParseAddr("192.0.2.7")},
	"nobody":    {},
}

func TestSources(t *testing.T) {
	for _, tc := range []struct {
		source Source
		want   string
	}{
		{Source{Kind: AnyLocal}, "guest office"},
		{Source{Kind: AnyPeer}, "impostor lookalike peer subzone"},
		{Source{Kind: AnyPublic}, "far near"},
		{Source{Kind: Realm, Name: "office"}, "office"},
		{Source{Kind: Host, Name: "pc.a.test"}, "office"},
		{Source{Kind: Host, Name: "pc.b.test"}, "peer"},
		{Source{Kind: Host, Name: "pc.lab.b.test"}, "subzone"},
		{Source{Kind: Zone, Name: "a.test"}, "guest office"},
		{Source{Kind: Zone, Name: "b.test"}, "impostor peer subzone"},
		{Source{Kind: Zone, Name: "lab.b.test"}, "subzone"},
		{Source{Kind: Prefix, Prefix: netip.MustParsePrefix("192.0.2.0/24")}, "near"},
		{Source{Kind: Prefix, Prefix: netip.MustParsePrefix("0.0.0.0/0")}, "far near"},
		{Source{}, ""},
	} {
		rules := Rules{{From: []Source{tc.source}}}
		var admitted []string
		for _, name := range slices.Sorted(maps.Keys(callers)) {
			if rules.Admit(callers[name], nat.TCP, 80) {
				admitted = append(admitted, name)
			}
		}
		if got := strings.Join(admitted, " "); got != tc.want {
			t.Errorf("%+v admits %q, want %q", tc.source, got, tc.want)
		}
	}
}

func TestOneRuleMustHoldCallerAndPort(t *testing.T) {
	rules := Rules{
		{From: []Source{{Kind: AnyPeer}, {Kind: Realm, Name: "guest"}}, Ports: []Service{{nat.TCP, PortRange{8000, 8100}}, {Proto: nat.ICMP}}},
		{From: []Source{{Kind: AnyPublic}}, Ports: []Service{{nat.UDP, PortRange{53, 53}}}},
		{From: []Source{{Kind: Realm, Name: "office"}}},
	}
	for _, tc := range []struct {
		caller string
		proto  nat.Proto
		port   uint16
		want   bool
	}{
		{"peer", nat.TCP, 7999, false},
		{"peer", nat.TCP, 8000, true},
		{"guest", nat.TCP, 8100, true},
		{"peer", nat.TCP, 8101, false},
		{"peer", nat.UDP, 8000, false},
		{"peer", nat.ICMP, 4711, true}, // an echo's identifier is no port
		{"peer", nat.UDP, 53, false},
		{"near", nat.UDP, 53, true},
		{"near", nat.TCP, 8000, false},
		{"near", nat.ICMP, 0, false},
		{"office", nat.UDP, 65535, true},
		{"office", nat.ICMP, 1, true},
	} {
		if got := rules.Admit(callers[tc.caller], tc.proto, tc.port); got != tc.want {
			t.Errorf("Admit(%s, %v, %d) = %v", tc.caller, tc.proto, tc.port, got)
		}
	}
}

func TestACallerHasServicesWhateverTheirPorts(t *testing.T) {
	rules := Rules{{From: []Source{{Kind: AnyPublic}}, Ports: []Service{{nat.UDP, PortRange{53, 53}}}}}
	for name, c := range callers {
		if got := rules.Services(c) != nil; got != (c.Kind == nat.Public) {
			t.Errorf("%s has services: %v", name, got)
		}
	}
}

func TestNoSourcesAdmitNobody(t *testing.T) {
	for _, rules := range []Rules{nil, {{}}} {
		for name, c := range callers {
			if rules.Services(c) != nil || rules.Admit(c, nat.TCP, 80) {
				t.Errorf("%v admits %s", rules, name)
			}
		}
	}
}

func TestAdmitDoesNotAllocate(t *testing.T) {
	rules := Rules{{From: []Source{{Kind: Host, Name: "x.b.test"}, {Kind: Zone, Name: "b.test"}}, Ports: []Service{{nat.TCP, PortRange{80, 80}}}}}
	c := callers["peer"]
	if n := testing.AllocsPerRun(10, func() { rules.Admit(c, nat.TCP, 80) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestIdentitiesNarrowARule(t *testing.T) {
	alice := []Identity{{cetp.SIP, "alice@b.test"}}
	rules := Rules{
		{From: []Source{{Kind: Zone, Name: "b.test"}, {Kind: AnyPublic}}, Identities: alice, Ports: []Service{{nat.UDP, PortRange{5060, 5060}}}},
		{From: []Source{{Kind: Host, Name: "pc.c.test"}}},
	}
	for name, c := range callers {
		if rules.Services(c) != nil {
			t.Errorf("%s is admitted with no identity", name)
		}
	}
	for zone, want := range map[string]int{"b.test": 1, "c.test": 0} {
		if got := rules.Services(Caller{Kind: nat.Peer, Zone: zone, Identities: cetp.Identities{cetp.SIP: "alice@b.test"}}); len(got) != want {
			t.Errorf("on the word of %s, alice gets %v", zone, got)
		}
	}
	for zone, want := range map[string]string{"lab.b.test": "sip", "c.test": "name", "d.test": ""} {
		if got := rules.Want(zone).String(); got != want {
			t.Errorf("%s is asked for %q, want %q", zone, got, want)
		}
	}
}

func TestAHostCannotLoosenItsSite(t *testing.T) {
	name, sip := cetp.TypesOf(cetp.Name), cetp.TypesOf(cetp.SIP)
	site := Terms{Available: &name, Require: name, Limits: cetp.Limits{Idle: 5, Rate: 10}, Sessions: 7}
	host := Terms{Offer: new(cetp.Types), Require: sip, Limits: cetp.Limits{Idle: 9, Lifetime: 3, Rate: 1}, Sessions: 8}
	want := cetp.Policy{Require: name | sip, Limits: cetp.Limits{Idle: 5, Lifetime: 3, Rate: 1}, SiteSessions: 7, HostSessions: 8}
	if got := Combine(site, host); got != want {
		t.Errorf("got %+v", got)
	}
}
