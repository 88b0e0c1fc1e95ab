package sip

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// A torture is a valid message of our own, of a kind in RFC 4475, section 3.1.1.
// In it, $ is an address to translate, and # one that stands where none is translated.
type torture struct {
	head, body string
	surplus    string // follows the message in its datagram
}

const plainHeaders = "Via: SIP/2.0/UDP $;branch=z9hG4bK1\nFrom: <sip:a@$>;tag=1\nTo: <sip:b@x.test>\nCall-ID: 1@#\n"

var tortures = map[string]torture{
	"white space": {
		head: "INVITE sip:desk@$;novalue SIP/2.0\n" +
			"tO  :\n\t sip:desk@$\t;  TAG\n  =  7\n" +
			`FROM:"Back\\slash \"<sip:#>\""<sip:lobby@$>` + "\n ;tag=8\n" +
			"VIA  :  SIP\n /2.0/\n\tUDP   $ ;\n branch  =  z9hG4bKw  ,SIP / 2.0 / TCP\n  hop.test : 5070;branch=z9hG4bKx\n" +
			"call-id:   spaces@#  \nCSEQ:  00012\n\tINVITE\nSubject:\nX-Folded: sip:#\n Via: SIP/2.0/UDP #\n" +
			`m:   "" <sip:lobby@$> ;  q = 0.5 ; flag` + "\nc:  application  /  sdp\n",
		body: "v=0\no=- 1 1 IN IP4 $\ns=#\nc=IN IP4 $\nt=0 0\nm=audio 4000 RTP/AVP 8\n",
	},
	"every byte that a token, a user or a quote may hold": {
		head: "~x.Y-9_+*!%`' sip:&=+,;?/-_.!~*'():p&=+,w@$ SIP/2.0\n" +
			"Via: SIP/2.0/TCP $;branch=z9hG4bK~*'+_!%.-`\n" +
			"To: \"\\\x01 \\\x00 \\\x7f\" <sip:a?b/c;d@$>\n" +
			`From: ~one* two'_ +3% <sip:b@$>;%p*="sähkö; <sip:#>, ☎";tag=~!'` + "\n" +
			`Call-ID: ({[<"\/?:>]})@#` + "\nCSeq: 2147483647 ~x.Y-9_+*!%`'\nX~!%'.*_+: päivää\n",
	},
	"escapes in URIs": {
		head: "MESSAGE sip:sip%3Ab%40#@$ SIP/2.0\n" + plainHeaders + "CSeq: 1 MESSAGE\n" +
			"Contact: <sip:%00@$;%6daddr=#;a%3Bb=%25%3F>, <sip:%00%00@$?Route=%3Csip:#%3E>\n",
	},
	"a percent sign that escapes nothing": {
		head: "%49NVITE sip:$ SIP/2.0\n" + plainHeaders + "CSeq: 1 %49NVITE\n" +
			"%43ontact: <sip:a@#>\nContact: \"100%\" <sip:a@$>\n",
	},
	"no space after a name": {head: "OPTIONS sip:$ SIP/2.0\n" + plainHeaders + "CSeq: 1 OPTIONS\nContact: lobby<sip:a@$>\n"},
	"parameters in a user":  {head: "OPTIONS sip:+15550100;maddr=#;isub=a%40b@$ SIP/2.0\n" + plainHeaders + "CSeq: 1 OPTIONS\n"},
	"long values": {
		head: "OPTIONS sip:" + strings.Repeat("u", 900) + "@$ SIP/2.0\n" + plainHeaders + "CSeq: 1 OPTIONS\n" +
			strings.Repeat("v: SIP/2.0/TCP $;received=$\n", 40) +
			"Contact: <sip:a@$;" + strings.Repeat("p", 900) + "=1>\nX-" + strings.Repeat("n", 900) + ": #\n",
	},
	"transports": {
		head: "OPTIONS sip:$ SIP/2.0\n" + plainHeaders + "CSeq: 1 OPTIONS\n" +
			"Via: SIP/2.0/TLS $\nVia: SIP/2.0/SCTP $\nVia: SIP/2.0/PIGEON $\nVia: SIP/2.0/tcp $\n",
	},
	"a second request in the datagram": {
		head:    "OPTIONS sip:$ SIP/2.0\n" + plainHeaders + "CSeq: 1 OPTIONS\n",
		surplus: "INVITE sip:# SIP/2.0\nContact: <sip:#>\nContent-Type: application/sdp\n\nv=0\nc=IN IP4 #\n",
	},
	"a binary part": {
		head: "INVITE sip:$ SIP/2.0\n" + plainHeaders + "CSeq: 1 INVITE\nContent-Type: multipart/mixed;boundary=cut\n",
		body: "--cut\nContent-Type: application/isup\nContent-Transfer-Encoding: binary\n\n\x00\xff\n\n--cutlet\nc=IN IP4 #\n\x01\n" +
			"--cut\nContent-Type: application/sdp\n\nv=0\nc=IN IP4 $\nm=audio 4000 RTP/AVP 8\n\n--cut--\n",
	},
	"an odd reason": {head: "SIP/2.0 200 ½ × 400; sip:# = hyvä SIP/2.0\n" + plainHeaders + "CSeq: 1 OPTIONS\n"},
	"no reason":     {head: "SIP/2.0 100 \n" + plainHeaders + "CSeq: 1 INVITE\n"},
}

// with returns the message as it reads with addr for each $.
func (c torture) with(addr string) (message, surplus string) {
	fill := strings.NewReplacer("$", addr, "#", "10.1.0.120", "\n", "\r\n").Replace
	body := fill(c.body)
	return fmt.Sprintf("%sContent-Length: %d\r\n\r\n%s", fill(c.head), len(body), body), fill(c.surplus)
}

// wantUntouched checks a message that has no address to translate.
func wantUntouched(t *testing.T, msg string, hasSurplus bool) {
	t.Helper()
	r := newRig(t)
	wantEqual(t, r.send(phoneA, serverP, msg), msg)
	wantEqual(t, r.send(serverP, phoneA, msg), msg)
	if n, err := split([]byte(msg)); err != nil || n == 0 || (n < len(msg)) != hasSurplus {
		t.Errorf("split = %d, %v; of %d", n, err, len(msg))
	}
}

func TestRFC4475(t *testing.T) {
	for name, c := range tortures {
		t.Run(name, func(t *testing.T) {
			public, surplus := c.with("192.0.2.1")
			wantUntouched(t, public+surplus, surplus != "")
			sent, _ := c.with("10.1.0.120")
			want, _ := c.with("198.18.0.1")
			wantEqual(t, newRig(t).send(phoneA, phoneC, sent+surplus), want+surplus)
		})
	}
	for name, msg := range samples(t) {
		t.Run(name, func(t *testing.T) { wantUntouched(t, msg, name == "dblreq.dat") })
	}
}

// samples returns the RFC's own valid messages, if they lie beside the repository.
func samples(t testing.TB) map[string]string {
	const dir = "../../../shared/samples/rfc4475"
	files, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	found := make(map[string]string)
	for _, f := range files {
		data, err := os.ReadFile(filepath.Join(dir, f.Name()))
		if err != nil {
			t.Fatal(err)
		}
		found[f.Name()] = string(data)
	}
	return found
}
