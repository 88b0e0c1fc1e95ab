package sip

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/alg"
)

const contactA = "Contact: <sip:a@10.1.0.120>"

// offer returns the lease that holds a media port of phoneA.
func (r rig) offer(port uint16) *fakeLease {
	return r.holding(func(p pinhole) bool { return p.Target == alg.Target{Endpoint: phoneA, Port: port} })[0]
}

func (r rig) wantExpected(port uint16, want ...alg.Endpoint) {
	r.t.Helper()
	if got := r.offer(port).expected; !slices.Equal(got, want) {
		r.t.Fatalf("media expects %v, want %v", got, want)
	}
}

func TestCallFromInviteToBye(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.120")
	a.from = "<sip:a@10.1.0.120>;tag=caller"
	invite, ok := r.exchange(phoneA, phoneD, a.request("INVITE", "sip:d@203.0.113.7", audio("10.1.0.120", 4000), contactA),
		200, audio("203.0.113.7", 6000))
	wantLines(t, invite, "From: <sip:a@198.51.100.1>;tag=caller", "Call-ID: 1@10.1.0.120")
	wantLines(t, ok, "From: "+a.from)
	r.wantExpected(4000)
	a.to += ";tag=callee"
	r.send(phoneA, phoneD, a.request("ACK", "sip:d@203.0.113.7", ""))
	r.offer(4000).busy = true
	r.wait(3 * time.Hour)

	d := a.answerer("203.0.113.7")
	d.to = value(invite, "From")
	req := d.request("BYE", contactURI(invite), "")
	bye := r.send(phoneD, phoneA, req)
	wantLines(t, bye, "BYE sip:a@10.1.0.120 SIP/2.0", "To: "+a.from)
	wantEqual(t, r.send(phoneA, phoneD, reply(bye, 200, "", "")), reply(req, 200, "", ""))
	r.wantMedia("")

	r.send(phoneD, phoneA, reply(invite, 200, "callee", audio("203.0.113.7", 6000)))
	r.wait(lingerTime)
	r.wantIdle()
}

func TestCallsThatFail(t *testing.T) {
	start := func(t *testing.T) (rig, *agent, string) {
		r, a := newRig(t), newAgent("10.1.0.120")
		invite := r.send(phoneA, serverP, a.request("INVITE", "sip:x.test", audio("10.1.0.120", 4000), contactA))
		r.wantMedia("4000 4001")
		return r, a, invite
	}
	reject := func(r rig, a agent, invite string, status int) {
		r.send(serverP, phoneA, reply(invite, status, "callee", ""))
		r.wantMedia("")
		r.wait(transactionTime - time.Second)
		r.wantAdmits(serverP, phoneA, true)
		a.to += ";tag=callee"
		r.send(phoneA, serverP, a.request("ACK", "sip:x.test", ""))
	}
	t.Run("no response", func(t *testing.T) {
		r, _, _ := start(t)
		r.wait(transactionTime)
		r.wantIdle()
	})
	t.Run("ringing for ever", func(t *testing.T) {
		r, _, invite := start(t)
		r.send(serverP, phoneA, reply(invite, 180, "callee", ""))
		r.wait(ringTime - time.Second)
		r.wantMedia("4000 4001")
		r.wait(time.Second)
		r.wantIdle()
	})
	t.Run("cancelled", func(t *testing.T) {
		r, a, invite := start(t)
		r.send(serverP, phoneA, reply(invite, 183, "callee", audio("203.0.113.7", 6000)))
		cancel, _ := r.exchange(phoneA, serverP, a.request("CANCEL", "sip:x.test", ""), 200, "")
		wantEqual(t, value(cancel, "Via"), value(invite, "Via"))
		r.wantMedia("4000 4001") // the call may yet be answered
		reject(r, *a, invite, 487)
		r.wait(lingerTime)
		r.wantIdle()
	})
	t.Run("cancelled, with no final response", func(t *testing.T) {
		r, a, invite := start(t)
		r.send(serverP, phoneA, reply(invite, 180, "callee", ""))
		r.wait(2 * time.Minute)
		r.send(phoneA, serverP, a.request("CANCEL", "sip:x.test", ""))
		r.wait(transactionTime - time.Second)
		r.wantMedia("4000 4001")
		r.wait(time.Second)
		r.wantIdle()
	})
	t.Run("challenged", func(t *testing.T) {
		r, a, invite := start(t)
		reject(r, *a, invite, 407)
		r.exchange(phoneA, serverP, a.request("INVITE", "sip:x.test", audio("10.1.0.120", 4000), contactA), 200, "")
		r.send(serverP, phoneA, reply(invite, 407, "callee", ""))
		r.wait(time.Minute)
		r.wantMedia("4000 4001")
	})
	t.Run("a stray answer", func(t *testing.T) {
		r := newRig(t)
		r.send(phoneA, serverP, reply(newAgent("x.test").request("INVITE", "sip:x.test", ""), 200, "x", audio("10.1.0.120", 4000), contactA))
		r.wantMedia("")
		r.wantAdmits(serverP, phoneA, false)
	})
}

func TestLostBye(t *testing.T) {
	r, _, _ := startCall(t)
	r.wait(mediaTime)
	r.wantMedia("")
	r.wantAdmits(phoneD, phoneA, true)
	r.wait(callTime)
	r.wantIdle()

	r, _, _ = startCall(t)
	for _, l := range r.leases {
		l.used = true // they talked, and then stopped
	}
	r.wait(mediaTime)
	r.wantAdmits(phoneD, phoneA, true)
	r.wait(quietTime)
	r.wantIdle()

	r, _, _ = startCall(t, "Session-Expires: 90;refresher=uas")
	r.offer(4000).busy = true
	r.wait(90*time.Second + transactionTime)
	r.wantAdmits(phoneD, phoneA, false)
	r.wantMedia("4000 4001") // they are still talking

	r, a, _ := startCall(t)
	r.offer(4000).busy = true
	r.exchange(phoneA, phoneD, a.request("BYE", "sip:x.test", ""), 407, "")
	r.wantMedia("4000 4001")
	r.wait(transactionTime)
	r.wantIdle()

	r, a, _ = startCall(t)
	r.exchange(phoneA, phoneD, a.request("INVITE", "sip:x.test", ""), 481, "")
	r.wait(transactionTime)
	r.wantIdle()
}

func TestMediaChanges(t *testing.T) {
	r, a, d := startCall(t)
	answer := audio("203.0.113.7", 6000)

	invite := r.send(phoneA, phoneD, a.request("INVITE", "sip:x.test", audio("10.1.0.120", 4002)))
	r.wantMedia("4000 4001 4002 4003")
	r.send(phoneD, phoneA, reply(invite, 488, "", ""))
	r.wantMedia("4000 4001")

	for _, hold := range []string{audio("10.1.0.120", 4000, "a=sendonly"), audio("0.0.0.0", 4000), audio("10.1.0.120", 0)} {
		r.exchange(phoneA, phoneD, a.request("INVITE", "sip:x.test", hold), 200, answer)
		r.wantMedia("4000 4001")
		r.wantExpected(4000)
	}
	r.wait(time.Hour)
	r.wantMedia("")

	r.exchange(phoneA, phoneD, a.request("INVITE", "sip:x.test", audio("10.1.0.120", 4004)), 200, answer)
	r.wantMedia("4004 4005")
	r.exchange(phoneA, phoneD, a.request("UPDATE", "sip:x.test", audio("10.1.0.120", 4006)), 200, answer)
	r.wantMedia("4006 4007")

	// An offer in the 200, answered from a new address; then back to the old.
	r.exchange(phoneD, phoneA, d.request("INVITE", "sip:x.test", ""), 200, audio("10.1.0.120", 4006))
	r.send(phoneD, phoneA, d.request("ACK", "sip:x.test", audio("203.0.113.8", 6000)))
	r.wantExpected(4006, phoneE)
	r.exchange(phoneD, phoneA, d.request("INVITE", "sip:x.test", answer), 200, audio("10.1.0.120", 4006))
	r.wantExpected(4006, phoneE, phoneD)

	r.send(phoneA, phoneD, a.request("INVITE", "sip:x.test", audio("10.1.0.120", 4008)))
	r.exchange(phoneD, phoneA, d.request("BYE", "sip:x.test", ""), 200, "")
	r.wantMedia("")
}

func TestAnswerInAckAndPrack(t *testing.T) {
	for _, method := range []string{"ACK", "PRACK"} {
		r, a := newRig(t), newAgent("10.1.0.120")
		status := map[string]int{"ACK": 200, "PRACK": 183}[method]
		invite, _ := r.exchange(phoneA, phoneD, a.request("INVITE", "sip:x.test", ""), status, audio("203.0.113.7", 6000))
		a.to += ";tag=callee"
		out := r.send(phoneA, phoneD, a.request(method, "sip:x.test", audio("10.1.0.120", 4000)))
		if method == "PRACK" {
			r.send(phoneD, phoneA, reply(out, 200, "", ""))
			r.send(phoneD, phoneA, reply(invite, 200, "callee", ""))
		}
		r.wait(time.Minute)
		r.wantMedia("4000 4001")
	}
}

func TestForking(t *testing.T) {
	t.Run("outside", func(t *testing.T) {
		r := newRig(t)
		invite := r.send(phoneA, serverP, newAgent("10.1.0.120").request("INVITE", "sip:x.test", audio("10.1.0.120", 4000)))
		r.send(serverP, phoneA, reply(invite, 183, "d", audio("203.0.113.7", 6000)))
		r.wantExpected(4000)
		r.send(serverP, phoneA, reply(invite, 200, "e", audio("203.0.113.8", 6000)))
		r.wantExpected(4000, phoneE)
	})
	t.Run("inside", func(t *testing.T) {
		r, d := newRig(t), newAgent("203.0.113.7")
		invite := r.send(phoneD, serverA, d.request("INVITE", "sip:x.test", audio("203.0.113.7", 6000)))
		for i, tag := range []string{"one", "two"} {
			r.send(serverA, phoneD, reply(invite, 183, tag, audio("10.1.0.1", 4000+2*i)))
		}
		r.send(serverA, phoneD, reply(invite, 199, "two", ""))
		r.wantMedia("4000 4001")
		for i, tag := range []string{"three", "four"} {
			r.send(serverA, phoneD, reply(invite, 200, tag, audio("10.1.0.120", 4004+2*i)))
		}
		r.wantMedia("4004 4005 4006 4007")
		d.to += ";tag=four"
		r.exchange(phoneD, serverA, d.request("BYE", "sip:x.test", ""), 200, "")
		r.wantMedia("4004 4005")
	})
}

// Both phones are ours and the proxy is outside, so the call crosses twice.
func TestHairpinWithoutRecordRoute(t *testing.T) {
	for proxy, addr := range map[alg.Endpoint]string{serverP: "203.0.113.5", serverB: "id-00000005.cesb.test"} {
		r, a := newRig(t), newAgent("10.1.0.120")
		r.mapping(socket{alg.Target{Endpoint: phoneA, Port: 5060}, alg.UDP})
		sent := a.request("INVITE", "sip:c@x.test", audio("10.1.0.120", 4000), "Contact: <sip:a@198.51.100.1:15060>")
		invite := r.send(proxy, phoneC, relay(r.send(phoneA, proxy, sent), addr))
		wantLines(t, invite, "c=IN IP4 198.18.0.1", "m=audio 4000 RTP/AVP 0")
		ok := r.send(phoneC, proxy, reply(invite, 200, "callee", audio("10.1.0.120", 4002), "Contact: <sip:c@hostc.cesa.test>"))
		ok = r.send(proxy, phoneA, unrelay(ok))
		wantLines(t, ok, "c=IN IP4 198.18.0.2", "m=audio 4002 RTP/AVP 0")
		r.wantAdmits(phoneA, phoneC, true)
		r.wantAdmits(phoneC, phoneA, true)
		r.wantAdmits(phoneD, phoneA, false)

		a.to += ";tag=callee"
		wantLines(t, r.send(phoneA, phoneC, a.request("ACK", contactURI(ok), "")), "ACK sip:c@hostc.cesa.test SIP/2.0")
		r.wait(time.Minute)
		r.wantMedia("4000 4001 4002 4003")
		bye, _ := r.exchange(phoneC, phoneA, a.answerer("10.1.0.120").request("BYE", contactURI(invite), ""), 200, "")
		wantLines(t, bye, "BYE sip:a@198.51.100.1:15060 SIP/2.0")
		r.wait(lingerTime)
		r.wantIdle()
	}
}

// Our server relays between a public phone and a peer's, and stays on the route.
func TestRelayBetweenOutsiders(t *testing.T) {
	r, b := newRig(t), newAgent("id-00000004.cesb.test")
	b.from = "sip:b@id-00000004.cesb.test;tag=caller"
	sent := b.request("INVITE", "sip:d@x.test", audio("id-00000004.cesb.test", 4000), "Contact: sip:b@id-00000004.cesb.test")
	inside := relay(r.send(phoneB, serverA, sent), "10.1.0.1", "Record-Route: <sip:10.1.0.1;lr>")
	invite := r.send(serverA, phoneD, inside)
	if strings.Contains(invite, "198.18.") || strings.Contains(invite, "cesb") {
		t.Fatalf("an address of ours went out:\n%s", invite)
	}
	ok := r.send(phoneD, serverA, reply(invite, 200, "callee", ""))
	wantEqual(t, ok, reply(inside, 200, "callee", ""))
	wantLines(t, r.send(serverA, phoneB, unrelay(ok)), "From: "+b.from, "Record-Route: <sip:id-00000003.cesa.test;lr>")

	d := &agent{addr: "203.0.113.7", from: value(ok, "To"), to: value(invite, "From"), callID: b.callID}
	bye := r.send(phoneD, serverA, d.request("BYE", contactURI(invite), "", "Route: "+value(invite, "Record-Route")))
	wantLines(t, bye, "BYE sip:b@198.18.0.4 SIP/2.0", "Route: <sip:10.1.0.1;lr>", "To: sip:b@198.18.0.4;tag=caller")
	wantLines(t, r.send(serverA, phoneB, relay(bye, "10.1.0.1")), "BYE sip:b@id-00000004.cesb.test SIP/2.0", "To: "+b.from)
}

func TestSpiral(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.1")
	hops := []alg.Endpoint{serverA, serverP, serverA, serverP}
	roundTrip := func(req, body string) {
		for i := range 3 {
			req = r.send(hops[i], hops[i+1], req)
			if i < 2 {
				req = relay(req, []string{"203.0.113.5", "10.1.0.1:5060"}[i])
			}
		}
		resp := reply(req, 200, "callee", body)
		for i := 3; i > 1; i-- {
			resp = unrelay(r.send(hops[i], hops[i-1], resp))
		}
		wantEqual(t, strings.Split(value(r.send(serverP, serverA, resp), "Via"), ";")[0], "SIP/2.0/UDP 10.1.0.1")
	}
	roundTrip(a.request("INVITE", "sip:x.test", audio("10.1.0.120", 4000)), audio("203.0.113.7", 6000))
	r.wantMedia("4000 4001")
	a.to += ";tag=callee"
	roundTrip(a.request("BYE", "sip:x.test", ""), "")
	r.wait(lingerTime)
	r.wantIdle()
}

func TestCallIDIsNoKey(t *testing.T) {
	r, a, _ := startCall(t)
	r.offer(4000).busy = true
	for _, e := range []*agent{a.answerer("203.0.113.8"), {addr: "203.0.113.8", from: a.from, to: a.to, callID: a.callID}} {
		r.exchange(phoneE, phoneA, e.request("INVITE", "sip:x.test", audio("203.0.113.8", 6000), "Contact: <sip:203.0.113.7>"), 200, "")
		r.exchange(phoneE, phoneA, e.request("BYE", "sip:x.test", ""), 200, "")
	}
	r.wait(time.Hour)
	r.wantMedia("4000 4001")
	r.wantExpected(4000)
	r.wantAdmits(phoneD, phoneA, true)
	r.wantAdmits(phoneE, phoneA, false)
}

func TestDialogOlderThanTheGateway(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.120")
	a.to += ";tag=callee"
	r.exchange(phoneA, phoneD, a.request("INVITE", "sip:x.test", audio("10.1.0.120", 4000), contactA), 200, "")
	r.wait(time.Minute)
	r.wantMedia("4000 4001")
	r.exchange(phoneD, phoneA, a.answerer("203.0.113.7").request("BYE", "sip:x.test", ""), 200, "")
	r.wait(lingerTime)
	r.wantIdle()
}

func TestFloodIsChargedToTheCaller(t *testing.T) {
	r, e := newRig(t), newAgent("203.0.113.8")
	r.share = 10
	refused := 0
	for i := range 20 {
		e.callID = fmt.Sprint(i)
		invite, err := r.edit(alg.UDP, phoneE, serverA, e.request("INVITE", "sip:x.test", ""))
		if errors.Is(err, alg.ErrRefused) {
			refused++
			continue
		}
		r.send(serverA, phoneE, reply(invite, 183, "x", audio("10.1.0.1", 4000+2*i)))
	}
	if refused != 15 {
		t.Errorf("%d calls refused, want 15", refused)
	}
	r.send(serverA, phoneD, newAgent("10.1.0.1").request("INVITE", "sip:x.test", audio("10.1.0.1", 5000)))
	r.wait(ringTime)
	r.wantIdle()
}

func TestOneLegIsBounded(t *testing.T) {
	r, a, d := startCall(t)
	first := *a
	first.to = "<sip:x.test>"
	invite := r.send(phoneA, phoneD, first.request("INVITE", "sip:x.test", ""))
	for i := range 500 {
		n := fmt.Sprint(i)
		r.send(phoneD, phoneA, reply(invite, 183, n, audio("203.0.113.7", 7000+i), fmt.Sprintf("m: <sip:%d@192.0.2.%d>", i, i%250)))
		r.send(phoneD, phoneA, d.request("UPDATE", "sip:"+n+"@192.0.2.1", audio("203.0.113.7", 8000+i)))
		r.exchange(phoneD, phoneA, d.request("SUBSCRIBE", "sip:x.test", "", "Event: e"+n), 200, "")
	}
	for _, legs := range r.alg.(*tracker).legs {
		l := legs[0]
		if len(legs) > 1 || len(l.txns) > maxTransactions || len(l.dialogs) > maxDialogs || len(l.subscriptions) > maxSubscriptions ||
			len(l.ends[callee].members) > maxMembers || len(l.ends[callee].memory) > 104 || len(r.leases) > maxTransactions+maxDialogs+2 {
			t.Errorf("%d leases, and the leg has grown: %+v", len(r.leases), l)
		}
	}
	r.wantMedia("4000 4001")
	wantLines(t, r.send(phoneD, phoneA, d.request("BYE", "sip:a@198.51.100.1:15060", "")), "BYE sip:a@10.1.0.120 SIP/2.0")
}

func TestLegsOfOneCallAreBounded(t *testing.T) {
	r := newRig(t)
	msg := newAgent("10.1.0.1").request("INVITE", "sip:x.test", "")
	for i := range maxLegs {
		r.send(serverA, public(fmt.Sprint("192.0.2.", i)), msg)
	}
	if _, err := r.edit(alg.UDP, serverA, phoneD, msg); !errors.Is(err, alg.ErrRefused) {
		t.Errorf("one leg too many: %v", err)
	}
}

func TestSubscription(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.120")
	subscribe := r.send(phoneA, serverP, a.request("SUBSCRIBE", "sip:x.test", "", contactA, "Event: dialog", "Expires: 3600"))
	a.to += ";tag=callee"
	d := a.answerer("203.0.113.7")
	notify := func(from alg.Endpoint, state string) {
		req := d.request("NOTIFY", contactURI(subscribe), "", "o: dialog;id=1", "Subscription-State: "+state, "m: <sip:203.0.113.7>")
		out, _ := r.exchange(from, phoneA, req, 200, "")
		wantLines(t, out, "NOTIFY sip:a@10.1.0.120 SIP/2.0")
	}
	notify(serverP, "pending") // ahead of the 200
	r.send(serverP, phoneA, reply(subscribe, 200, "callee", "", "Expires: 600"))
	r.wait(600 * time.Second)
	r.wantAdmits(phoneD, phoneA, true)
	notify(phoneD, "active;expires=7200")
	r.wait(7200 * time.Second)
	r.wantAdmits(phoneD, phoneA, true)
	r.exchange(phoneA, phoneD, a.request("SUBSCRIBE", "sip:x.test", "", "Event: dialog", "Expires: 0"), 200, "")
	r.wait(2 * lingerTime)
	notify(phoneD, "terminated;reason=timeout")
	r.wait(lingerTime)
	r.wantIdle()
}

func TestReferOutlivesItsCall(t *testing.T) {
	r, a, d := startCall(t)
	r.exchange(phoneA, phoneD, a.request("REFER", "sip:x.test", "", "Refer-To: <sip:e@203.0.113.8>"), 202, "")
	r.exchange(phoneA, phoneD, a.request("BYE", "sip:x.test", ""), 200, "")
	r.wantMedia("")
	r.wait(time.Minute)
	r.wantAdmits(phoneD, phoneA, true)
	r.exchange(phoneD, phoneA, d.request("NOTIFY", "sip:x.test", "", "Event: refer", "Subscription-State: terminated"), 200, "")
	r.wait(lingerTime)
	r.wantIdle()
}

func TestLoneRequestsLeaveNothing(t *testing.T) {
	r := newRig(t)
	for _, method := range []string{"MESSAGE", "OPTIONS", "PUBLISH", "NOTIFY", "REFER"} {
		req := newAgent("10.1.0.120").request(method, "sip:x.test", "", contactA, "Subscription-State: active;expires=600")
		r.exchange(phoneA, serverP, req, 200, "", "Refer-Sub: false", "Expires: 600")
		r.wait(lingerTime)
		r.wantIdle()
	}
}
