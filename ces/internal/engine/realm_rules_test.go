package engine_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/dnsproxy"
	"customeredge/internal/admin"
	"customeredge/nat"
)

// unlisted returns a machine that the gateway has seen, under the name that it got.
func (w *world) unlisted(link nat.Link, realm, address string) machine {
	m := machine{place{w.a, link, addr(address)}, w, ""}
	m.udp(1, w.machine("hostd").at(9), "x")
	w.machine("hostd").drain()
	m.name = w.a.Site.Hosts.At(realm, m.addr).Name + ".cesa.test"
	return m
}

func TestARealmsRulesHoldForAllItsHosts(t *testing.T) {
	w := newWorld(t)
	callers := []machine{w.machine("twin"), w.machine("hostb")}
	callees := []machine{w.machine("hosta"), w.machine("hostc"), w.unlisted(office, "office", "10.1.0.77")}
	if _, err := w.machine("hostb").lookup("hostc.cesa.test"); !errors.Is(err, dnsproxy.ErrDenied) {
		t.Errorf("without the rule, a peer's lookup gave %v", err)
	}
	w.a.give("office", "allow: [{from: [lab, hostb.cesb.test], ports: udp/7}]")
	w.wait(time.Second) // the peer remembers a refusal
	for _, from := range callers {
		for _, to := range callees {
			expect(t, from.name+" to the open port of "+to.name, from.reaches(to, 1000, from.find(to, 7).String()), true)
			expect(t, from.name+" to another of "+to.name, from.reaches(to, 1000, from.find(to, 9).String()), false)
		}
		expect(t, "a host's own rule", from.reaches(callees[0], 1000, from.find(callees[0], 8000).String()), true)
		other := w.machine("guest2")
		if dst, err := from.lookup(other.name); err == nil {
			expect(t, "another realm", from.reaches(other, 1000, dst.String()+":7"), false)
		}
	}
	g := w.machine("guest1")
	w.a.expectDrop(reason.NoRule, func() { g.udp(1000, g.find(callees[1], 7), "x") })
	if _, err := w.machine("phone").lookup("hostc.cesa.test"); !errors.Is(err, dnsproxy.ErrDenied) {
		t.Errorf("a peer's host that the rule does not name got %v", err)
	}
	w.a.give("twin", "deny: [{to: office}]")
	w.a.expectDrop(reason.DenyRule, func() { callers[0].udp(2000, callers[0].find(callees[1], 7), "x") })
}

func TestARealmsRuleAsksThePeerForAnIdentity(t *testing.T) {
	w := newWorld(t)
	w.a.give("office", "allow: [{from: peers, identity: 'tel:+1'}]")
	w.b.give("hostb", "identity: 'tel:+1'")
	b, c := w.machine("hostb"), w.machine("hostc")
	expect(t, "it gets in", b.reaches(c, 1000, b.find(c, 7).String()), true)
}

func TestTakingARealmsRuleAwayEndsItsFlows(t *testing.T) {
	w := newCachingWorld(t)
	w.a.reload("interface: lan0", "interface: lan0, allow: [{from: [lab, peers], ports: udp/7}]")
	c := w.machine("hostc")
	for _, from := range []machine{w.machine("twin"), w.machine("hostb")} {
		from.udp(1000, from.find(c, 7), "x")
	}
	w.a.reload()
	expect(t, "unchanged", fmt.Sprint(w.a.flowNames()), "[hostb>hostc twin>hostc]")
	w.a.reload("[lab, peers]", "[lab]")
	expect(t, "without peers", fmt.Sprint(w.a.flowNames()), "[twin>hostc]")
	w.a.reload("ports: udp/7}", "ports: udp/9}")
	expect(t, "on another port", fmt.Sprint(w.a.flowNames()), "[]")
}

func TestExplainNamesARealmsRule(t *testing.T) {
	w := newWorld(t)
	w.a.give("office", "allow: [{from: guest, ports: icmp}, {from: lab, ports: udp/7}]")
	for port, want := range map[uint16]string{
		7:    "allow rule 2 of realm office",
		8000: "allow rule 1 of hosta",
		9:    "none of the 3 allow rules of hosta and realm office names both the caller and the port",
	} {
		x, _, err := w.a.Explain(w.now, admin.Question{From: "twin", To: "hosta", Proto: nat.UDP, Port: port})
		expect(t, "the error", err, nil)
		expect(t, "the rule", x.Rule, want)
	}
}

func TestARealmsRuleOffersASIPServersTransport(t *testing.T) {
	w := newWorld(t)
	for _, want := range []int{1, 2} {
		services, _, _ := w.a.Services(w.now, "cesa.test")
		expect(t, "transports", len(services), want)
		if want == 1 {
			w.a.give("office", "allow: [{from: peers, ports: tcp/5060}]")
		}
	}
}

func TestARealmsRuleLetsOtherRealmsAskItsForwarder(t *testing.T) {
	w := newWorld(t, "dns: {forwarders: [hostc]}")
	w.a.makeDirect()
	w.a.give("office", "allow: [{from: lab}]")
	expect(t, "it gets a real address", w.machine("hostc").knows(w.machine("hosta")), false)
}
