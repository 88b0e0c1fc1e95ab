package sip

import (
	"fmt"
	"strings"
	"testing"

	"customeredge/alg"
)

// A rig is a fake gateway that fails its test on an error.
type rig struct {
	*fakeGateway
	t testing.TB
}

func newRig(t testing.TB) rig { return rig{newFakeGateway(), t} }

// send passes a message twice, as a retransmission must come out the same.
func (r rig) send(from, to alg.Endpoint, msg string) string {
	r.t.Helper()
	first, err := r.edit(alg.UDP, from, to, msg)
	if err != nil {
		r.t.Fatalf("%v in:\n%s", err, msg)
	}
	if again, err := r.edit(alg.UDP, from, to, msg); err != nil || again != first {
		r.t.Fatalf("a retransmission came out differently (%v):\n%s\n%s", err, first, again)
	}
	return first
}

// exchange passes a request and a response to it, and returns both as delivered.
func (r rig) exchange(from, to alg.Endpoint, req string, status int, body string, headers ...string) (string, string) {
	r.t.Helper()
	req = r.send(from, to, req)
	return req, r.send(to, from, reply(req, status, "callee", body, headers...))
}

func (r rig) wantMedia(ports string) {
	r.t.Helper()
	if got := r.mediaPorts(); got != ports {
		r.t.Fatalf("media pinholes lead to %q, want %q", got, ports)
	}
}

func (r rig) wantAdmits(party, host alg.Endpoint, want bool) {
	r.t.Helper()
	if got := r.admits(party, host, 5060); got != want {
		r.t.Fatalf("after %v, %v admits %v: %v, want %v", r.now, host, party, got, want)
	}
}

func (r rig) wantIdle() {
	r.t.Helper()
	t := r.alg.(*tracker)
	if len(r.leases)+len(t.legs)+len(t.bindings)+len(t.registered) != 0 {
		r.t.Fatalf("left after %v: %d leases, %d calls, %d records, %d spellings",
			r.now, len(r.leases), len(t.legs), len(t.bindings), len(t.registered))
	}
}

func crlf(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") }

// compose joins a start line and headers to a body, which is SDP if it looks so.
func compose(body string, lines ...string) string {
	if strings.HasPrefix(body, "v=0") {
		lines = append(lines, "Content-Type: application/sdp")
	}
	return fmt.Sprintf("%s\r\nContent-Length: %d\r\n\r\n%s", strings.Join(lines, "\r\n"), len(body), body)
}

func audio(host string, port int, lines ...string) string {
	return crlf(fmt.Sprintf("v=0\no=- 1 1 IN IP4 %s\ns=-\nc=IN IP4 %[1]s\nt=0 0\nm=audio %d RTP/AVP 0\n", host, port) +
		strings.Join(append(lines, ""), "\n"))
}

// An agent writes requests.
type agent struct {
	addr, from, to, callID string
	cseq                   int
}

func newAgent(addr string) *agent {
	return &agent{addr: addr, from: "<sip:me@example.test>;tag=caller", to: "<sip:you@example.test>", callID: "1@10.1.0.120"}
}

// answerer returns the agent at the other end of a's dialog.
func (a *agent) answerer(addr string) *agent {
	return &agent{addr: addr, from: a.to, to: a.from, callID: a.callID}
}

func (a *agent) request(method, uri, body string, headers ...string) string {
	branch := "INVITE"
	if method != "ACK" && method != "CANCEL" {
		a.cseq++
		branch = method
	}
	return compose(body, append([]string{
		method + " " + uri + " SIP/2.0",
		fmt.Sprintf("Via: SIP/2.0/UDP %s;branch=z9hG4bK%s%d", a.addr, branch, a.cseq),
		"From: " + a.from, "To: " + a.to, "Call-ID: " + a.callID, fmt.Sprint("CSeq: ", a.cseq, " ", method),
	}, headers...)...)
}

// reply writes a response to a request whose headers have their long names.
func reply(req string, status int, tag, body string, headers ...string) string {
	lines := []string{fmt.Sprintf("SIP/2.0 %d Reason", status)}
	for _, name := range []string{"Via", "Record-Route", "From", "To", "Call-ID", "CSeq"} {
		for _, v := range values(req, name) {
			if name == "To" && !strings.Contains(v, "tag=") {
				v += ";tag=" + tag
			}
			lines = append(lines, name+": "+v)
		}
	}
	return compose(body, append(lines, headers...)...)
}

// relay adds a proxy's Via and further headers to a request.
func relay(req, addr string, headers ...string) string {
	first, rest, _ := strings.Cut(req, "\r\n")
	via := fmt.Sprintf("Via: SIP/2.0/UDP %s;branch=z9hG4bKhop%d", addr, len(req))
	return strings.Join(append(append([]string{first, via}, headers...), rest), "\r\n")
}

// unrelay takes the first Via off a response.
func unrelay(resp string) string {
	return strings.Replace(resp, "Via: "+value(resp, "Via")+"\r\n", "", 1)
}

func values(msg, name string) (found []string) {
	head, _, _ := strings.Cut(msg, "\r\n\r\n")
	for l := range strings.SplitSeq(head, "\r\n") {
		if v, ok := strings.CutPrefix(l, name+": "); ok {
			found = append(found, v)
		}
	}
	return found
}

func value(msg, name string) string { return append(values(msg, name), "")[0] }

func contactURI(msg string) string {
	uri, _, _ := strings.Cut(strings.TrimPrefix(value(msg, "Contact"), "<"), ">")
	return uri
}

// bodyOf returns a message's body, having checked its Content-Length.
func bodyOf(t testing.TB, msg string) string {
	t.Helper()
	_, body, _ := strings.Cut(msg, "\r\n\r\n")
	wantEqual(t, value(msg, "Content-Length"), fmt.Sprint(len(body)))
	return body
}

func wantEqual(t testing.TB, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("got:\n%s\nwant:\n%s", got, want)
	}
}

// wantLines checks that each line is a whole line of msg.
func wantLines(t testing.TB, msg string, lines ...string) {
	t.Helper()
	for _, l := range lines {
		if !strings.Contains("\r\n"+msg, "\r\n"+l+"\r\n") {
			t.Fatalf("no line %q in:\n%s", l, msg)
		}
	}
}

// startCall sets up a call from phoneA to phoneD, and returns their agents.
func startCall(t *testing.T, headers ...string) (r rig, a, d *agent) {
	t.Helper()
	r, a = newRig(t), newAgent("10.1.0.120")
	invite := a.request("INVITE", "sip:d@203.0.113.7", audio("10.1.0.120", 4000), "Contact: <sip:a@10.1.0.120>")
	r.exchange(phoneA, phoneD, invite, 200, audio("203.0.113.7", 6000), append(headers, "Contact: <sip:d@203.0.113.7>")...)
	a.to += ";tag=callee"
	r.send(phoneA, phoneD, a.request("ACK", "sip:d@203.0.113.7", ""))
	r.wantMedia("4000 4001")
	return r, a, a.answerer("203.0.113.7")
}
