package engine_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"
)

// sipMessage is one of a call from hostc, with an SDP if media is not empty.
func sipMessage(start, cseq, toTag, contact, media string) string {
	var body string
	if media != "" {
		body = "v=0\r\no=- 1 1 IN IP4 " + media + "\r\ns=-\r\nc=IN IP4 " + media + "\r\nt=0 0\r\nm=audio 40000 RTP/AVP 0\r\n"
	}
	return strings.Join([]string{
		start, "Via: SIP/2.0/UDP 10.1.0.121;branch=z9hG4bK1", "From: <sip:c@x.test>;tag=c", "To: <sip:d@x.test>" + toTag,
		"Call-ID: 1", "CSeq: " + cseq, "Contact: <sip:" + contact + ">", "Content-Type: application/sdp",
		fmt.Sprint("Content-Length: ", len(body)), "", body,
	}, "\r\n")
}

// call sets up a call from hostc to hostd, and returns where hostd sends audio.
func (w *world) call() string {
	c, d := w.machine("hostc"), w.machine("hostd")
	c.udp(5060, d.at(5060), sipMessage("INVITE sip:d@x.test SIP/2.0", "1 INVITE", "", "10.1.0.121", "10.1.0.121"))
	invite := d.receive()
	port := regexp.MustCompile(`m=audio (\d+)`).FindSubmatch(invite.Payload())[1]
	d.udp(5060, invite.Src, sipMessage("SIP/2.0 200 OK", "1 INVITE", ";tag=d", "203.0.113.4", "203.0.113.4"))
	c.receive()
	c.udp(5060, d.at(5060), sipMessage("ACK sip:203.0.113.4 SIP/2.0", "1 ACK", ";tag=d", "10.1.0.121", ""))
	d.receive()
	return "198.51.100.1:" + string(port)
}

func TestACallOutlivesARestart(t *testing.T) {
	w := newWorld(t)
	c, d, media := w.machine("hostc"), w.machine("hostd"), w.call()
	w.a.start()
	expect(t, "audio", d.reaches(c, 40000, media), true)
	d.udp(5060, addrPort("198.51.100.1:5060"), strings.NewReplacer("tag=c", "tag=d", "tag=d", "tag=c").Replace(
		sipMessage("BYE sip:198.51.100.1 SIP/2.0", "1 BYE", ";tag=d", "203.0.113.4", "")))
	bye := string(c.receive().Payload())
	c.udp(5060, d.at(5060), strings.Replace(bye, "BYE sip:10.1.0.121 SIP/2.0", "SIP/2.0 200 OK", 1))
	expect(t, "audio after the BYE", d.reaches(c, 40000, media), false)
	w.wait(7 * time.Minute)
	w.a.expectIdle()
}

func TestACallWhoseByeIsLostLeavesNothing(t *testing.T) {
	w := newWorld(t)
	c, d, media := w.machine("hostc"), w.machine("hostd"), w.call()
	for range 20 {
		expect(t, "audio", d.reaches(c, 40000, media), true)
		w.wait(time.Minute)
	}
	expect(t, "pinholes during the call", w.a.Status().Pinholes, 3)
	w.wait(11 * time.Minute) // for silence, the BYE, and a binding to go idle
	w.a.expectIdle()
}

func TestARegistrationOutlivesARestart(t *testing.T) {
	w := newWorld(t)
	c, d := w.machine("hostc"), w.machine("hostd")
	w.machine("hosta").udp(5060, d.at(1), "takes the public port 5060")
	d.receive()
	register := func(cseq, expires string) string {
		c.udp(5060, d.at(5060), sipMessage("REGISTER sip:x.test SIP/2.0\r\nExpires: "+expires, cseq, "", "c@10.1.0.121", ""))
		got := d.receive()
		d.udp(5060, got.Src, strings.Replace(string(got.Payload()), "REGISTER sip:x.test SIP/2.0", "SIP/2.0 200 OK", 1))
		c.receive()
		return got.Src.String()
	}
	public := register("1 REGISTER", "3600")
	expect(t, "calls", peek(w.a.ALGs, "calls.byID").Len(), 0)
	w.a.start()
	w.wait(59 * time.Minute)

	d.udp(5060, addrPort(public), sipMessage("OPTIONS sip:c@"+public+" SIP/2.0", "1 OPTIONS", "", "203.0.113.4", ""))
	if got := string(c.receive().Payload()); !strings.HasPrefix(got, "OPTIONS sip:c@10.1.0.121 SIP/2.0") {
		t.Errorf("the phone got:\n%s", got)
	}
	register("2 REGISTER", "0")
	w.wait(40 * time.Second)
	expect(t, "pinholes", w.a.Status().Pinholes, 0)
	expect(t, "stored leases", len(w.a.disk().Leases), 0)
}
