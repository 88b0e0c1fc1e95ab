package sip

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"customeredge/alg"
)

// register has phoneA register with serverP, and returns the Contact that arrived.
func (r rig) register(a *agent, contact string, granted int) string {
	r.t.Helper()
	req := r.send(phoneA, serverP, a.request("REGISTER", "sip:x.test", "", "Contact: "+contact, "Expires: 60"))
	listed := fmt.Sprintf("Contact: <sip:other@203.0.113.7>;expires=5, %s;expires=%d", value(req, "Contact"), granted)
	ok := r.send(serverP, phoneA, reply(req, 200, "x", "", listed))
	wantLines(r.t, ok, fmt.Sprintf("Contact: <sip:other@203.0.113.7>;expires=5, %s;expires=%d", contact, granted))
	return contactURI(req)
}

func TestRegistrationLastsAsGranted(t *testing.T) {
	for _, host := range []string{"10.1.0.120", "10.1.0.120:5060", "HostA.cesa.test", "198.51.100.1:15060"} {
		r, uri := newRig(t), "sip:a@"+host+";ob"
		r.mapping(socket{alg.Target{Endpoint: phoneA, Port: 5060}, alg.UDP})
		outside := r.register(newAgent("10.1.0.120"), "<"+uri+">", 7200)
		wantEqual(t, outside, "sip:a@198.51.100.1:15060;ob")
		r.wait(7200 * time.Second)
		r.wantAdmits(serverP, phoneA, true)
		r.wantAdmits(phoneD, phoneA, false)

		p := newAgent("203.0.113.5")
		p.callID = "another"
		wantLines(t, r.send(serverP, phoneA, p.request("INVITE", outside, "")), "INVITE "+uri+" SIP/2.0")
		r.wait(transactionTime)
		r.wantIdle()
	}
}

func TestRegistrationEnds(t *testing.T) {
	for name, c := range map[string]struct {
		headers []string
		status  int
		lasts   bool
	}{
		"by parameter":      {[]string{contactA + ";expires=0", "Expires: 60"}, 200, false},
		"by header":         {[]string{contactA, "Expires: 0"}, 200, false},
		"by wildcard":       {[]string{"Contact: *", "Expires: 0"}, 200, false},
		"not if challenged": {[]string{contactA, "Expires: 0"}, 401, true},
		"not by a query":    {nil, 200, true},
		"not by another":    {[]string{"Contact: <sip:b@10.1.0.120>;expires=0"}, 200, true},
	} {
		t.Run(name, func(t *testing.T) {
			r, a := newRig(t), newAgent("10.1.0.120")
			r.register(a, "<sip:a@10.1.0.120>", 600)
			a.callID = "after a restart"
			r.exchange(phoneA, serverP, a.request("REGISTER", "sip:x.test", "", c.headers...), c.status, "")
			r.wait(lingerTime)
			if r.wantAdmits(serverP, phoneA, c.lasts); !c.lasts {
				r.wantIdle()
			}
		})
	}
}

func TestRefreshReusesItsLease(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.120")
	for range 5 {
		r.register(a, "<sip:a@10.1.0.120>", 600)
		r.wait(500 * time.Second)
		if len(r.leases) != 1 {
			t.Fatalf("%d leases", len(r.leases))
		}
	}
}

func TestDigestLogin(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.120")
	a.to = "<sip:a@198.18.0.3>"
	const challenge = `WWW-Authenticate: Digest realm="10.1.0.1", domain="sip:10.1.0.1", nonce="n"`
	_, resp := r.exchange(phoneC, serverA, a.request("REGISTER", "sip:198.18.0.3", "", contactA), 401, "", challenge)
	wantLines(t, resp, challenge)
	r.wait(lingerTime)
	r.wantIdle()

	const credentials = `Authorization: Digest realm="10.1.0.1", uri="sip:198.18.0.3", response="r"`
	req, _ := r.exchange(phoneC, serverA, a.request("REGISTER", "sip:198.18.0.3", "", contactA, credentials), 200, "")
	wantLines(t, req, "REGISTER sip:10.1.0.1 SIP/2.0", "To: <sip:a@10.1.0.1>", credentials)
	r.wait(defaultExpiry)
	r.wantAdmits(serverA, phoneC, true)
}

func TestPathAndServiceRoute(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.120")
	sent := relay(a.request("REGISTER", "sip:x.test", "", contactA+", <sip:a@10.1.0.120:5062>"), "10.1.0.1", "Path: <sip:sip.cesa.test;lr>")
	req, _ := r.exchange(serverA, serverP, sent, 200, "", "Expires: 600", "Service-Route: <sip:203.0.113.5:5060;lr>")
	r.wait(600 * time.Second)
	r.wantAdmits(serverP, serverA, true)

	a.callID = "another"
	out := r.send(serverP, serverA, a.request("INVITE", contactURI(req), "", "Route: "+value(req, "Path")))
	wantLines(t, out, "INVITE sip:a@10.1.0.120 SIP/2.0", "Route: <sip:sip.cesa.test;lr>")
	a.callID = "a third"
	out = r.send(serverA, serverP, a.request("INVITE", "sip:x.test", "", "Route: <sip:203.0.113.5;lr>"))
	wantLines(t, out, "Route: <sip:203.0.113.5:5060;lr>")
	r.wait(transactionTime)
	r.wantIdle()
}

func TestListedContactsOpenNothing(t *testing.T) {
	r := newRig(t)
	r.exchange(phoneD, serverA, newAgent("203.0.113.7").request("REGISTER", "sip:x.test", ""), 200, "", contactA)
	r.wantAdmits(phoneD, phoneA, false)
}

func TestBindingsAreBounded(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.120")
	for i := range maxBindings {
		r.register(a, fmt.Sprintf("<sip:%d@10.1.0.120>", i), 600)
	}
	if _, err := r.edit(alg.UDP, phoneA, serverP, a.request("REGISTER", "sip:x.test", "", contactA)); !errors.Is(err, alg.ErrRefused) {
		t.Errorf("one contact too many: %v", err)
	}
	r.register(a, "<sip:0@10.1.0.120>", 600)
}
