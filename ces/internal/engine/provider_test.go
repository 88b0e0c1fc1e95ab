package engine_test

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/internal/inet"
	"customeredge/nat"
)

// sipText joins lines to the headers that every message of one call has.
func sipText(start, via, cseq, toTag, body string, more ...string) string {
	return strings.Join(append(append([]string{
		start, "Via: SIP/2.0/UDP " + via + ";branch=z9hG4bK" + cseq[:1], "From: <sip:c@x.test>;tag=c", "To: <sip:d@x.test>" + toTag,
		"Call-ID: 1", "CSeq: " + cseq, "Content-Type: application/sdp", fmt.Sprint("Content-Length: ", len(body)),
	}, more...), "", body), "\r\n")
}

func sdp(host string, port int, attributes ...string) string {
	return fmt.Sprintf("v=0\r\nc=IN IP4 %s\r\nm=audio %d RTP/AVP 0\r\n%s", host, port, strings.Join(append(attributes, ""), "\r\n"))
}

// say sends a message between two machines' ports 5060, and returns it as it arrives.
func (m machine) say(to machine, at netip.AddrPort, msg string) (string, netip.AddrPort) {
	m.w.t.Helper()
	m.udp(5060, at, msg)
	got := to.receive()
	return string(got.Payload()), got.Src
}

func mediaIn(msg string) string { return strings.Join(mediaAddress.FindStringSubmatch(msg)[1:], ":") }

var firstLine = regexp.MustCompile(`^.*`)

// respond turns a request into a response with no body.
func respond(request string, status int) string {
	head, _, _ := strings.Cut(request, "Content-Type")
	return firstLine.ReplaceAllString(head, fmt.Sprintf("SIP/2.0 %d Fine\r", status)) + "\r\n"
}

// register has a host register its port with hostd, and returns its public Contact.
func (m machine) register(port uint16, expires string) netip.AddrPort {
	m.w.t.Helper()
	d, own := m.w.machine("hostd"), m.at(port).String()
	m.udp(port, d.at(5060), sipText("REGISTER sip:x.test SIP/2.0", own, expires+" REGISTER", "", "", "Contact: <sip:c@"+own+">;expires="+expires))
	got := d.receive()
	d.udp(5060, got.Src, respond(string(got.Payload()), 200))
	m.receive()
	return addrPort(regexp.MustCompile(`Contact: <sip:c@([\d.:]+)`).FindStringSubmatch(string(got.Payload()))[1])
}

func TestTheAddressInSDPIsAlwaysAdmitted(t *testing.T) {
	const server = "203.0.113.20"
	for name, c := range map[string]struct {
		sdp     string
		senders []string
	}{
		"c=":                   {sdp(server, 6000), []string{server}},
		"a=rtcp":               {sdp("203.0.113.21", 6000, "a=rtcp:6001 IN IP4 "+server), []string{"203.0.113.21", server}},
		"a second stream":      {sdp("203.0.113.21", 6000, "m=video 6002 RTP/AVP 31", "c=IN IP4 "+server), []string{server}},
		"a candidate":          {sdp("203.0.113.21", 6000, "a=candidate:1 1 UDP 1 "+server+" 7000 typ relay"), []string{"203.0.113.21", server}},
		"behind its own NAT":   {sdp("192.168.0.9", 6000), []string{"203.0.113.4"}},
		"likewise, our subnet": {sdp("10.1.0.77", 6000), []string{"203.0.113.4"}},
	} {
		for _, role := range []string{"caller", "callee"} {
			t.Run(name+"/"+role, func(t *testing.T) {
				w := newWorld(t)
				phone, d := w.machine("hostc"), w.machine("hostd")
				stray, stranger := w.public("203.0.113.30"), w.public("203.0.113.31")
				own, contact := sdp("10.1.0.121", 4000), phone.register(5060, "600")
				var media string
				if role == "caller" {
					invite, _ := phone.say(d, d.at(5060), sipText("INVITE sip:d@x.test SIP/2.0", "10.1.0.121", "1 INVITE", "", own))
					media = mediaIn(invite)
					expect(t, "the last call's packet", stray.reaches(phone, 4000, media), true)
					d.say(phone, contact, sipText("SIP/2.0 183 Early", "198.51.100.1", "1 INVITE", ";tag=d", c.sdp))
				} else {
					d.say(phone, contact, sipText("INVITE sip:d@x.test SIP/2.0", "203.0.113.4", "2 INVITE", "", c.sdp))
					answer, _ := phone.say(d, d.at(5060), sipText("SIP/2.0 183 Early", "203.0.113.4", "2 INVITE", ";tag=d", own))
					media = mediaIn(answer)
					expect(t, "the last call's packet", stray.reaches(phone, 4000, media), true)
				}
				expect(t, "a stranger", stranger.reaches(phone, 4000, media), false)
				for _, sender := range c.senders {
					expect(t, "audio from "+sender, w.public(sender).reaches(phone, 4000, media), true)
				}
				expect(t, "a stranger afterwards", stranger.reaches(phone, 4000, media), false)
			})
		}
	}
}

func TestTheAddressInSDPIsAdmittedAfterARestart(t *testing.T) {
	w := newWorld(t)
	c, media := w.machine("hostc"), w.call()
	w.a.start()
	expect(t, "the first sender", w.public("203.0.113.30").reaches(c, 40000, media), true)
	expect(t, "the second", w.public("203.0.113.31").reaches(c, 40000, media), false)
	expect(t, "the callee", w.machine("hostd").reaches(c, 40000, media), true)
}

// The server passes on an SDP that names a port of someone else's call.
func TestAnotherCallCannotNameASender(t *testing.T) {
	w := newWorld(t)
	c, server, e, media := w.machine("hostc"), w.machine("sip"), w.machine("hoste"), addrPort(w.call())
	expect(t, "the callee", w.machine("hostd").reaches(c, 40000, media.String()), true)
	at := e.find(server, 5060)
	e.say(server, at, sipText("INVITE sip:d@x.test SIP/2.0", "203.0.113.5", "1 INVITE", "", sdp(media.Addr().String(), int(media.Port()))))
	for port := range 2 {
		server.say(e, e.at(5060), sipText("SIP/2.0 183 Early", "203.0.113.5", "1 INVITE", fmt.Sprint(";tag=", port), sdp("203.0.113.5", 6000+port)))
		expect(t, "the other caller", e.reaches(c, 40000, media.String()), false)
	}
}

// connects reports whether a SYN from m reaches a port of a host.
func (m machine) connects(to machine, port uint16, at netip.AddrPort) bool {
	m.open(nat.TCP, 20000+uint16(len(m.w.trace)), at)
	if len(m.w.inbox[to.place]) == 0 {
		delete(m.w.inbox, m.place) // a refusal
		return false
	}
	return to.receive().Dst == to.at(port)
}

func TestARuleAdmitsAProvidersOtherAddress(t *testing.T) {
	w := newWorld(t)
	const rules = "allow: [{from: [203.0.113.16/29], ports: [udp/5070, tcp/5070, udp/7000]}, {from: [203.0.113.24/32], ports: [udp/5060]}, {from: [public, 0.0.0.0/0]}]"
	w.a.reload("address: 10.1.0.121}", "address: 10.1.0.121, "+rules+"}")
	phone, other := w.machine("hostc"), w.public("203.0.113.20")
	contact := phone.register(5070, "600")
	w.wait(6 * time.Minute)

	other.udp(5080, contact, sipText("OPTIONS sip:c@"+contact.String()+" SIP/2.0", "203.0.113.20:5080", "1 OPTIONS", "", ""))
	expect(t, "what the phone gets", firstLine.FindString(string(phone.receive().Payload())), "OPTIONS sip:c@10.1.0.121:5070 SIP/2.0\r")
	expect(t, "over TCP", other.connects(phone, 5070, contact), true)

	for _, ip := range []string{"203.0.113.24", "203.0.113.25"} {
		expect(t, ip, w.public(ip).reaches(phone, 5070, contact.String()), false)
		expect(t, ip+" over TCP", w.public(ip).connects(phone, 5070, contact), false)
	}
	phone.udp(7000, w.machine("hostd").at(7001), "not SIP")
	expect(t, "a mapping that is not for SIP", other.reaches(phone, 7000, w.machine("hostd").receive().Src.String()), false)

	phone.register(5070, "0")
	w.wait(40 * time.Second)
	expect(t, "after the registration", w.public("203.0.113.21").reaches(phone, 5070, contact.String()), false)
}

func TestALargeRequestMayComeByTCP(t *testing.T) {
	for name, prepare := range map[string]func(*world){
		"on its own port": func(*world) {},
		"on another":      func(w *world) { w.machine("hosta").register(5060, "600") },
		"whose TCP port is in use": func(w *world) {
			w.machine("hosta").open(nat.TCP, 5060, w.public("203.0.113.40").at(443))
		},
		"after a phone that uses TCP": func(w *world) {
			w.machine("hosta").open(nat.TCP, 5060, w.machine("hostd").at(5060))
			w.machine("hostd").receive()
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			phone, d := w.machine("hostc"), w.machine("hostd")
			prepare(w)
			contact := phone.register(5060, "600")
			expect(t, "the registrar", d.connects(phone, 5060, contact), true)
			expect(t, "a stranger", w.machine("hoste").connects(phone, 5060, contact), false)
			w.a.start()
			expect(t, "after a restart", d.connects(phone, 5060, contact), true)
			phone.register(5060, "0")
			w.wait(3 * time.Minute)
			expect(t, "after the registration", d.connects(phone, 5060, contact), false)
		})
	}
	t.Run("before a phone that uses TCP", func(t *testing.T) {
		w := newWorld(t)
		phone, other, d := w.machine("hostc"), w.machine("hosta"), w.machine("hostd")
		contact := phone.register(5060, "600")
		other.udp(5070, d.at(5060), sipText("OPTIONS sip:x.test SIP/2.0", "10.1.0.120:5070", "1 OPTIONS", "", "", "Contact: <sip:10.1.0.120;transport=tcp>"))
		d.receive()
		expect(t, "the registrar", d.connects(phone, 5060, contact), true)
	})
	t.Run("but not to media", func(t *testing.T) {
		w := newWorld(t)
		expect(t, "the callee", w.machine("hostd").connects(w.machine("hostc"), 40000, addrPort(w.call())), false)
	})
	t.Run("nor to a privileged port", func(t *testing.T) {
		w := newWorld(t)
		phone := w.machine("hostc")
		expect(t, "the registrar", w.machine("hostd").connects(phone, 22, phone.register(22, "600")), false)
	})
	for _, from := range []string{"twin", "phone"} {
		t.Run("from our server to "+from, func(t *testing.T) {
			w := newWorld(t)
			phone, server := w.machine(from), w.machine("sip")
			_, contact := phone.say(server, phone.find(server, 5060), sipText("OPTIONS sip:x.test SIP/2.0", phone.addr.String(), "1 OPTIONS", "", ""))
			expect(t, "the server", server.connects(phone, 5060, contact), true)
			expect(t, "its neighbour", w.machine("hostc").connects(phone, 5060, contact), false)
		})
	}
}

func TestAnAnswerArrivesWhereThePhoneListens(t *testing.T) {
	const high = 50123
	for _, name := range []string{"hostd", "sip", "hostb"} {
		// ask returns the port at which the answer to a request's source arrives.
		ask := func(w *world, via, cseq string) uint16 {
			phone, server := w.machine("twin"), w.machine(name)
			phone.udp(high, phone.find(server, 5060), sipText("OPTIONS sip:x.test SIP/2.0", via, cseq+" OPTIONS", "", ""))
			got := server.receive()
			server.udp(5060, got.Src, respond(string(got.Payload()), 200))
			return phone.receive().Dst.Port()
		}
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.b.reload("udp/8000", "udp/5060")
			expect(t, "with no rport", ask(w, "10.1.0.120:5070", "1"), 5070)
			expect(t, "with no port", ask(w, "10.1.0.120", "2"), 5060)
			expect(t, "with rport", ask(w, "10.1.0.120:5070;rport", "3"), high)
			expect(t, "with another's address", ask(w, "192.168.0.9:5070", "4"), high)

			// A phone that asks again is not listening where it said, or the answer was lost.
			for i, want := range []uint16{5070, high, 5070, high} {
				expect(t, fmt.Sprint("at try ", i), ask(w, "10.1.0.120:5070", "5"), want)
			}
			expect(t, "at its next request", ask(w, "10.1.0.120:5070", "6"), high)
		})
	}
	t.Run("and so does a call", func(t *testing.T) {
		w := newWorld(t)
		phone, d := w.machine("hostc"), w.machine("hostd")
		phone.udp(high, d.at(5060), sipText("REGISTER sip:x.test SIP/2.0", "10.1.0.121", "1 REGISTER", "", "", "Contact: <sip:10.1.0.121>"))
		got := d.receive()
		d.udp(5060, got.Src, respond(string(got.Payload()), 200))
		phone.receive()
		w.wait(time.Minute)
		invite := sipText("INVITE sip:"+got.Src.String()+" SIP/2.0", "203.0.113.4", "2 INVITE", "", "")
		w.a.expectDrop(reason.NoRule, func() { w.machine("hoste").udp(5060, got.Src, invite) })
		d.udp(5060, got.Src, invite)
		expect(t, "the port", phone.receive().Dst.Port(), 5060)
	})
}

func TestAServerCanTellThatACallerIsBehindNAT(t *testing.T) {
	w := newWorld(t)
	server, d := w.machine("sip"), w.machine("hostd")
	seen := make(map[netip.Addr]bool)
	for i, inner := range []string{"10.1.0.77", "10.2.0.77", "10.1.0.121", "10.1.0.10"} {
		cseq := fmt.Sprint(i, " INVITE")
		invite, _ := d.say(server, d.find(server, 5060), sipText("INVITE sip:x.test SIP/2.0", inner, cseq, "", sdp(inner, 4000), "Contact: <sip:"+inner+">"))
		shown := addrPort(mediaIn(invite)).Addr()
		if !inet.IsPrivate(shown) || w.a.Site.IsInner(shown) || seen[shown] || strings.Count(invite, shown.String()) != 3 {
			t.Fatalf("%s arrives in:\n%s", inner, invite)
		}
		seen[shown] = true

		back, _ := server.say(d, d.at(5060), firstLine.ReplaceAllString(invite, "SIP/2.0 183 Early\r"))
		expect(t, "its own address in the response", strings.Count(back, inner), 3)
	}
	expect(t, "pinholes", w.a.Status().Pinholes, 0)
}
