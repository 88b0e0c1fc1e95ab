package voice

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"customeredge/voice/internal/capturetest"
)

// A script has a step on each line. A calls B or C, maybe through the proxy P.
//
//	0 A>B INVITE sdp            at 0 ms, with an SDP
//	90 B>A 200#2/BYE            a response to the BYE with CSeq 2; the defaults are 1 and INVITE
//	95 A>B reINVITE#3 sendonly  inside the dialog, with an SDP of that direction
//	0 A>B INVITE id=x | Join: y of another call, with more headers
//	100 A voice 5000            A's RTP, up to 5000 ms
type script string

type step struct {
	at       time.Duration
	src, dst netip.AddrPort
	text     string        // a SIP message
	until    time.Duration // or else voice
}

func sipHost(name byte) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, name}), 5060)
}

func mediaPort(name byte) netip.AddrPort { return onPort(sipHost(name), 4000) }

func milliseconds(text string) time.Duration {
	n, _ := strconv.Atoi(text)
	return time.Duration(n) * time.Millisecond
}

func (s script) steps() (steps []step) {
	for line := range strings.Lines(strings.TrimSpace(string(s))) {
		parts := strings.Split(strings.TrimSpace(line), " | ")
		f := strings.Fields(parts[0])
		if f[2] == "voice" {
			steps = append(steps, step{at: milliseconds(f[0]), src: mediaPort(f[1][0]), until: milliseconds(f[3])})
			continue
		}
		from, to := f[1][0], f[1][2]
		steps = append(steps, step{at: milliseconds(f[0]), src: sipHost(from), dst: sipHost(to), text: compose(from, to, f[2], f[3:], parts[1:])})
	}
	return steps
}

func compose(from, to byte, what string, options, headers []string) string {
	what, method, _ := strings.Cut(what, "/")
	what, cseq, _ := strings.Cut(what, "#")
	cseq = cmp.Or(cseq, "1")
	client, server, first := to, from, "SIP/2.0 "+what+" Phrase"
	if what[0] > '9' {
		method = strings.TrimPrefix(what, "re")
		client, server, first = from, to, method+" sip:b@example.test SIP/2.0"
	}
	method = cmp.Or(method, "INVITE")
	opt := map[string]string{"id": "one", "from": "a", "to": "b", "tag": "B", "host": sipHost(from).Addr().String(), "codec": "0"}
	if from == 'C' || to == 'C' {
		opt["tag"] = "C"
	}
	var body string
	for _, o := range options {
		if key, value, ok := strings.Cut(o, "="); ok {
			opt[key] = value
		} else {
			body = fmt.Sprintf("v=0\r\nc=IN IP4 %s\r\nm=audio 4000 RTP/AVP %s 96\r\na=rtpmap:96 by%c/16000\r\na=%s\r\n", opt["host"], opt["codec"], from, o)
		}
	}
	caller, callee := fmt.Sprintf(`"Ann" <sip:%s@example.test>;tag=A`, opt["from"]), fmt.Sprintf("<sip:%s@example.test>", opt["to"])
	if what != "INVITE" && what != "100" && method != "CANCEL" {
		callee += ";tag=" + opt["tag"]
	}
	if server == 'A' || client == 'B' || client == 'C' {
		caller, callee = callee, caller
	}
	via := fmt.Sprintf("SIP/2.0/UDP h;branch=%c%c%s%s", client, server, cseq, opt["branch"])
	if client == 'P' && method != "CANCEL" && (method != "ACK" || opt["branch"] != "") { // these go one hop
		via += ", SIP/2.0/UDP h;branch=origin"
	}
	lines := []string{first, "Via: " + via, "From: " + caller, "To: " + callee, "Call-ID: " + opt["id"], "CSeq: " + cseq + " " + method}
	lines = append(append(lines, headers...), "Content-Type: application/sdp", fmt.Sprint("Content-Length: ", len(body)))
	return strings.Join(lines, "\r\n") + "\r\n\r\n" + body
}

// A stage is a Tracker and the calls that it has reported.
type stage struct {
	*Tracker
	calls []Call
}

func newStage() *stage {
	s := new(stage)
	s.Tracker = NewTracker(func(c Call) { s.calls = append(s.calls, c) })
	return s
}

func (s *stage) play(steps []step) *stage {
	for _, st := range steps {
		at := capturetest.Epoch.Add(st.at)
		s.Expire(at)
		if st.text != "" {
			s.Message(at, st.src, st.dst, []byte(st.text))
		} else {
			s.Voice(s.Leg(st.src, st.dst), at, capturetest.Epoch.Add(st.until))
		}
	}
	return s
}

func (s *stage) wait(until time.Duration) *stage {
	s.Expire(capturetest.Epoch.Add(until))
	return s
}

// only ends the capture, and wants it to have had one call.
func (s *stage) only(t *testing.T) Call {
	t.Helper()
	if s.Close(); len(s.calls) != 1 {
		t.Fatalf("got %d calls: %s", len(s.calls), asJSON(s.calls))
	}
	return s.calls[0]
}

func (s script) play() *stage { return newStage().play(s.steps()) }

// brief has the facts of a call, with times in milliseconds.
func brief(c Call) string {
	text := fmt.Sprintf("%s %d %q", c.Category, c.Status, c.EndReason)
	add := func(format string, value any, known bool) {
		if known {
			text += fmt.Sprintf(format, value)
		}
	}
	add(" by %s", c.EndedBy, c.EndedBy != 0)
	for i, t := range []time.Time{c.Rang, c.Answered, c.Ended} {
		add([]string{", rang %d", ", answered %d", ", ended %d"}[i], t.Sub(capturetest.Epoch).Milliseconds(), !t.IsZero())
	}
	add(", pdd %g", c.PostDialDelay, c.PostDialDelay > 0)
	add(", ttv %g", c.TimeToVoice, c.TimeToVoice > 0)
	add(", %d reinvites", c.Reinvites, c.Reinvites > 0)
	add(", %s", fmt.Sprintf("%d holds for %g s", c.Holds, c.Held), c.Holds > 0)
	add(", %s silent", c.Silent, c.OneWay)
	return text
}
