package engine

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

func TestACallWhoseByeIsLostLeavesNothing(t *testing.T) {
	w := newWorld(t)
	c, d := w.machine("hostc"), w.machine("hostd")
	c.udp(5060, d.at(5060), sipMessage("INVITE sip:d@x.test SIP/2.0", "1 INVITE", "", "10.1.0.121", "10.1.0.121"))
	invite := d.receive()
	port := regexp.MustCompile(`m=audio (\d+)`).FindSubmatch(invite.Payload())[1]
	d.udp(5060, invite.Src, sipMessage("SIP/2.0 200 OK", "1 INVITE", ";tag=d", "203.0.113.4", "203.0.113.4"))
	c.receive()
	c.udp(5060, d.at(5060), sipMessage("ACK sip:203.0.113.4 SIP/2.0", "1 ACK", ";tag=d", "10.1.0.121", ""))
	for range 20 {
		expect(t, "audio", d.reaches(c, 40000, "198.51.100.1:"+string(port)), true)
		w.wait(time.Minute)
	}
	expect(t, "pinholes during the call", w.a.Status().Pinholes, 3)
	w.wait(11 * time.Minute) // for silence, the BYE, and a binding to go idle
	w.a.expectIdle()
}
