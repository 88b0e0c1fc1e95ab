package engine_test

import (
	"strings"
	"testing"

	"customeredge/ces/internal/site"
	"customeredge/dnsproxy"
	"customeredge/internal/admin"
	"customeredge/nat"
)

func (s *simSite) makeDirect() {
	s.reload("interface: lan0", "interface: lan0, direct: true", "isolated: true", "isolated: true, direct: true")
}

// knows reports whether m gets another's real address, and checks that the reverse name agrees.
func (m machine) knows(other machine) bool {
	m.w.t.Helper()
	isReal := m.find(other, 0).Addr() == other.addr
	name, _ := m.site.NeighbourAt(dnsproxy.Client{Link: int(m.link), Addr: m.addr}, other.addr)
	if isReal != (name == other.name) {
		m.w.t.Errorf("%s gets the real address of %s: %v, but the reverse name %q", m.name, other.name, isReal, name)
	}
	return isReal
}

func TestOnlyANeighbourInADirectRealmGetsARealAddress(t *testing.T) {
	w := newWorld(t)
	a, c := w.machine("hosta"), w.machine("hostc")
	cached := c.find(a, 8000)
	expect(t, "without the key", c.knows(a), false)

	w.a.makeDirect()
	expect(t, "a neighbour", c.knows(a), true)
	expect(t, "itself", a.knows(a), true)
	expect(t, "a neighbour that is not listed", w.device(w.a, office, "10.1.0.77").knows(a), true)
	expect(t, "from another realm", w.machine("twin").knows(c), false)
	expect(t, "to another realm", c.knows(w.machine("twin")), false)
	expect(t, "in an isolated realm", w.machine("guest2").knows(w.machine("guest1")), false)
	expect(t, "a peer's host with a neighbour's address", c.knows(w.machine("hostb")), false)
	reserved, _ := c.lookup(site.IDName(w.a.Site.Hosts.ByName("hosta").ID, "cesa.test"))
	expect(t, "a name that an ALG writes", reserved, cached.Addr())

	c.udp(1000, cached, "to an address from before")
	a.receive()
}

func TestExplainSaysThatNoRuleHoldsOnTheSwitch(t *testing.T) {
	w := newWorld(t)
	w.a.reload("address: 10.1.0.121", "address: 10.1.0.121, deny: [{to: local}]")
	proxy := w.machine("hostc").find(w.machine("hosta"), 0).Addr()
	w.a.makeDirect()
	for to, want := range map[string]string{"hosta": "realm office is direct", "twin": "deny rule 1", proxy.String(): "deny rule 1"} {
		x, _, err := w.a.Explain(w.now, admin.Question{From: "hostc", To: to, Proto: nat.TCP, Port: 80})
		if err != nil || !strings.HasPrefix(x.Rule, want) || x.Admitted != (to == "hosta") {
			t.Errorf("to %s: %+v, %v", to, x, err)
		}
	}
}

func TestAForwarderThatOtherRealmsAskGetsProxyAddresses(t *testing.T) {
	w := newWorld(t, "dns: {forwarders: [hostc]}")
	w.a.makeDirect()
	pihole, a := w.machine("hostc"), w.machine("hosta")
	expect(t, "while only neighbours can ask it", pihole.knows(a), true)
	w.a.reload("address: 10.1.0.121", "address: 10.1.0.121, allow: [{from: lab, ports: udp/53}]")
	expect(t, "once the lab can", pihole.knows(a), false)
}
