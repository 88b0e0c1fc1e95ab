package sip

import (
	"strings"
	"testing"

	"customeredge/alg"
)

func TestHeaders(t *testing.T) {
	// serverA, at 10.1.0.1, sends each header. 10.1.0.120 is its neighbour.
	for _, c := range []struct {
		name    string
		to      alg.Endpoint
		in, out string
	}{
		{"to the public", serverP, "Contact: <sip:s@10.1.0.1>", "Contact: <sip:s@198.51.100.1:35060>"},
		{"to a peer", serverB, "Contact: <sip:s@10.1.0.1:5062>", "Contact: <sip:s@id-00000003.cesa.test:5062>"},
		{"to another realm", phoneC, "Contact: sip:s@10.1.0.1;q=1", "Contact: sip:s@198.18.0.3;q=1"},
		{"the receiver itself", phoneC, "Route: <sip:198.18.0.2;lr>", "Route: <sip:10.1.0.120;lr>"},
		{"a third party", serverP, "Contact: <sip:a@10.1.0.120;ob>", "Contact: <sip:a@198.51.100.1:35060;ces=t0;ob>"},
		{"a token needs brackets", serverP, "m: sip:a@10.1.0.120;q=1", "m: <sip:a@198.51.100.1:35060;ces=t0>;q=1"},
		{"another site's token", phoneC, "Contact: <sip:b@198.51.100.2;ces=zz>", ""},
		{"a host's name", serverB, "Contact: <sip:a@HostA.cesa.test>", "Contact: <sip:a@id-00000001.cesa.test>"},
		{"a name as a domain", serverB, "Refer-To: <sip:a@sip.cesa.test>", ""},
		{"TLS", serverP, "Contact: <sips:s@10.1.0.1>", "Contact: <sips:s@198.51.100.1:35061>"},
		{"leading zeros", phoneC, "Contact: <sip:010.001.000.001:05060>", "Contact: <sip:198.18.0.3:05060>"},
		{
			"compact, folded and joined", phoneC,
			"m :\n \"x, <y>\" <sip:10.1.0.1>\n\t;q=1 ,sip:10.1.0.120 , Jo <SIP:j@10.1.0.1:7000>",
			"m :\n \"x, <y>\" <sip:198.18.0.3>\n\t;q=1 ,sip:198.18.0.1 , Jo <SIP:j@198.18.0.3:7000>",
		},
		{
			"Via", phoneC,
			"V: SIP / 2.0 / TCP\n 10.1.0.120 : 5070 ;received = 10.1.0.120;rport=5071,SIP/2.0/UDP h.test;maddr=10.1.0.1;branch=10.1.0.1",
			"V: SIP / 2.0 / TCP\n 198.18.0.1 : 5070 ;received = 198.18.0.1;rport=5071,SIP/2.0/UDP h.test;maddr=198.18.0.3;branch=10.1.0.1",
		},
		{"maddr", serverP, "Record-Route: <sip:x.test;maddr=10.1.0.1;lr>", "Record-Route: <sip:x.test:35060;maddr=198.51.100.1;lr>"},
		{"maddr and host", phoneC, "Path: <sip:10.1.0.120;maddr=10.1.0.1>", "Path: <sip:198.18.0.1;maddr=198.18.0.3>"},
		{"Service-Route", phoneC, "Service-Route: <sip:10.1.0.1;lr>", "Service-Route: <sip:198.18.0.3;lr>"},
		{
			"Refer-To keeps its Call-ID", phoneC,
			"Refer-To: <sip:a@10.1.0.120?Replaces=1%4010.1.0.120%3Bto-tag%3D1>",
			"Refer-To: <sip:a@198.18.0.1?Replaces=1%4010.1.0.120%3Bto-tag%3D1>",
		},
		{"even unescaped", phoneC, "r: <sip:10.1.0.120?Replaces=1@10.1.0.1>", "r: <sip:198.18.0.1?Replaces=1@10.1.0.1>"},
		{"asserted", serverP, "P-Asserted-Identity: <tel:+1>, <sip:s@10.1.0.1>", "P-Asserted-Identity: <tel:+1>, <sip:s@198.51.100.1>"},
		{"preferred", phoneC, "P-Preferred-Identity: sip:s@10.1.0.1", "P-Preferred-Identity: sip:s@198.18.0.3"},
		{"remote party", phoneC, "Remote-Party-ID: <sip:s@10.1.0.1>;screen=no", "Remote-Party-ID: <sip:s@198.18.0.3>;screen=no"},
		{"a sloppy identity", phoneC, "Remote-Party-ID: anonymous", ""},
		{
			"only the host", phoneC,
			`Contact: "sip:10.1.0.1" <sip:10.1.0.1@10.1.0.120;x=10.1.0.1>;y="<sip:10.1.0.1>"`,
			`Contact: "sip:10.1.0.1" <sip:10.1.0.1@198.18.0.1;x=10.1.0.1>;y="<sip:10.1.0.1>"`,
		},
		{"only whole addresses", phoneC, "Contact: <sip:10.1.0.1.test>, <sip:110.1.0.1>, <sip:10.1.0.1200>", ""},
		{"IPv6", phoneC, "Contact: <sip:[2001:db8::1]:5060>", ""},
		{"other headers", phoneC, "Subject: <sip:10.1.0.1>\nWarning: 399 10.1.0.1 \"x\"", ""},
		{"credentials", phoneC, `Authorization: Digest realm="10.1.0.1", uri="sip:198.18.0.2"`, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			if c.out == "" {
				c.out = c.in
			}
			request := func(h string) string { return newAgent("x.test").request("OPTIONS", "sip:x.test", "", crlf(h)) }
			r := newRig(t)
			out := r.send(serverA, c.to, request(c.in))
			wantEqual(t, out, request(c.out))
			wantEqual(t, r.send(c.to, serverA, out), request(c.in))
		})
	}
}

func TestNameMode(t *testing.T) {
	for to, want := range map[alg.Endpoint][2]string{
		phoneC:  {"id-00000001.cesa.test", "m=audio 4000 RTP/AVP 0"},
		serverP: {"ip-198-51-100-1.cesa.test", "m=audio 14000 RTP/AVP 0"},
	} {
		r := newRig(t)
		r.names = true
		invite := newAgent("hosta.cesa.test").request("INVITE", "sip:x@sip.cesa.test", audio("hosta.cesa.test", 4000),
			"Contact: <sip:a@hosta.cesa.test>")
		out, ok := r.exchange(phoneA, to, invite, 200, "")
		wantLines(t, out, "INVITE sip:x@sip.cesa.test SIP/2.0", "c=IN IP4 "+want[0], want[1])
		if !strings.Contains(value(out, "Via"), want[0]) || !strings.Contains(value(out, "Contact"), want[0]) {
			t.Errorf("Via or Contact lacks %s:\n%s", want[0], out)
		}
		wantEqual(t, value(ok, "Via"), value(invite, "Via"))
	}
}

func TestTokenComesBackToAnotherHost(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.1")
	a.from = "<sip:a@10.1.0.120>;tag=caller"
	out := r.send(serverA, serverP, a.request("INVITE", "sip:x.test", "", "Contact: <sip:a@10.1.0.120:5062;ob>"))
	wantLines(t, out, "From: <sip:a@198.51.100.1:35060;ces=t0>;tag=caller")
	wantLines(t, r.send(serverP, phoneC, out), "From: <sip:a@198.18.0.1>;tag=caller", "Contact: <sip:a@198.18.0.1:5062;ob>")
}

func TestReceived(t *testing.T) {
	for _, c := range []struct{ name, sentBy, added, want string }{
		{"both", "10.1.0.120", ";received=198.51.100.1;rport=15060", ";received=10.1.0.120;rport=5060"},
		{"received", "10.1.0.120:5060", ";received=198.51.100.1", ";received=10.1.0.120"},
		{"rport", "10.1.0.120", ";rport=15060", ";rport=5060"},
		{"a phone that knows", "198.51.100.1:15060", ";received=198.51.100.1;rport=15060", ";received=198.51.100.1;rport=15060"},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t)
			r.mapping(socket{alg.Target{Endpoint: phoneA, Port: 5060}, alg.UDP})
			req := newAgent(c.sentBy).request("OPTIONS", "sip:203.0.113.5", "")
			out := r.send(phoneA, serverP, req)
			via := value(out, "Via")
			wantEqual(t, via, "SIP/2.0/UDP 198.51.100.1:15060;branch=z9hG4bKOPTIONS1")
			resp := r.send(serverP, phoneA, strings.Replace(reply(out, 200, "x", ""), via, via+c.added, 1))
			wantEqual(t, value(resp, "Via"), value(req, "Via")+c.want)
		})
	}
}

func TestViaIsRestoredPerTransaction(t *testing.T) {
	r, a := newRig(t), newAgent("")
	var sent, delivered []string
	for _, a.addr = range []string{"10.1.0.120", "10.1.0.120:5060", "hosta.cesa.test", "198.51.100.1:15060"} {
		sent = append(sent, a.request("MESSAGE", "sip:203.0.113.5", ""))
		delivered = append(delivered, r.send(phoneA, serverP, sent[len(sent)-1]))
	}
	for i, req := range delivered {
		wantEqual(t, r.send(serverP, phoneA, reply(req, 200, "x", "")), reply(sent[i], 200, "x", ""))
	}
}

func TestIdentityFreezesFromAndTo(t *testing.T) {
	r, a := newRig(t), newAgent("10.1.0.120")
	a.from, a.to = "<sip:a@10.1.0.120>;tag=caller", "<sip:s@10.1.0.1>"
	out, ok := r.exchange(phoneA, serverP, a.request("INVITE", "sip:x.test", "", "Identity: c2ln", "Contact: <sip:10.1.0.120>"), 200, "")
	wantLines(t, out, "From: "+a.from, "To: "+a.to, "Identity: c2ln", "Contact: <sip:198.51.100.1:15060>")
	a.to += ";tag=callee"
	wantLines(t, ok, "From: "+a.from, "To: "+a.to)
	wantLines(t, r.send(phoneA, serverP, a.request("ACK", "sip:x.test", "")), "From: "+a.from, "To: "+a.to)
}

func TestRequestOverTCPToURIWithoutTransport(t *testing.T) {
	r := newRig(t)
	r.mapping(socket{alg.Target{Endpoint: phoneA, Port: 5060}, alg.TCP})
	out, err := r.edit(alg.TCP, serverP, phoneA, newAgent("x.test").request("OPTIONS", "sip:198.51.100.1:15060", ""))
	if err != nil {
		t.Fatal(err)
	}
	wantLines(t, out, "OPTIONS sip:10.1.0.120:5060 SIP/2.0")
}

// oddities are valid, or near enough that phones send them. $ is the address.
var oddities = []string{
	"\n\nOPTIONS sip:a;b=c?d/e@$;x;y= SIP/2.0\nv:SIP/2.0/UDP $\nf:sip:$\nt:\n\tsip:$ ; tag = 1\ni:<>\ncseq:\n 007\n OPTIONS\n\n",
	"SIP/2.0 200\nVia: SIP/2.0/SCTP $;x=\"a,b;\\\"\",\n SIP/2.0/WS [::1]:80;received=::1\nFrom: \"\\\\\"<sip:$>\nTo: <urn:x:y>\n" +
		"Call-ID: x\nCSeq: 1 x.y\nRoute:\nX:\n\ntrailing bytes",
	"REGISTER sip:$ SIP/2.0\nVia: SIP/2.0/UDP $;rport;branch\nFrom: Doe, J <sip:%00:pw@$>;tag=\"q\"\nTo: <sip:$?a=b&c=d>\n" +
		"Call-ID: x\nCSeq: 4294967295 REGISTER\nContact:  * \nExpires: 9999999999\nl: 00\n\nREGISTER again",
}

func TestOddities(t *testing.T) {
	for _, msg := range oddities {
		for _, msg := range []string{msg, crlf(msg)} {
			with := func(addr string) string { return strings.ReplaceAll(msg, "$", addr) }
			wantEqual(t, newRig(t).send(phoneA, phoneC, with("10.1.0.120")), with("198.18.0.1"))
			wantEqual(t, newRig(t).send(phoneA, serverP, with("192.0.2.1")), with("192.0.2.1"))
		}
	}
}
