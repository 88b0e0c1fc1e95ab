package sip

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"testing"

	sipgo "github.com/emiago/sipgo/sip"

	"customeredge/alg"
)

// A writer makes up messages from a host in the office realm.
type writer struct {
	*rand.Rand
	users int
}

func (w *writer) pick(choices ...string) string { return choices[w.IntN(len(choices))] }

// maybe returns s one time in three.
func (w *writer) maybe(s string) string { return w.pick(s, "", "") }

func (w *writer) host() string {
	return w.pick("10.1.0.120", "10.1.0.1", "010.001.000.120", "198.18.0.2", "198.18.0.4", "198.18.0.5",
		"203.0.113.5", "192.0.2.1", "hosta.cesa.test", "id-00000004.cesb.test", "example.test")
}

func (w *writer) hostPort() string {
	return w.pick(w.host(), w.host(), w.host(), "[2001:db8::1]") + w.pick("", "", ":5060", ":5062", ":05060")
}

// uri has a user of its own, since twins in all but spelling cannot be told apart.
func (w *writer) uri(params bool) string {
	w.users++
	uri := fmt.Sprint(w.pick("sip:", "sip:", "SIP:", "sips:"), w.pick("u", "+1", "%41"), w.users, "@", w.hostPort())
	if params {
		uri += w.maybe(";lr") + w.maybe(";transport=tcp") + w.maybe(w.maybe(";maddr="+w.host())) + w.maybe(w.maybe(";ces=theirs"))
	}
	return uri
}

func (w *writer) address() string {
	if w.IntN(4) == 0 {
		return w.uri(false)
	}
	return w.pick("", "Jo ", `"a, <sip:b>" `) + "<" + w.uri(true) + w.maybe(w.maybe("?x=y")) + ">" + w.maybe(";p=1")
}

func (w *writer) via() string {
	return "SIP/2.0/" + w.pick("UDP ", "TCP ", "TLS ") + w.hostPort() + w.maybe(fmt.Sprint(";branch=z9hG4bK", w.Uint32())) +
		w.maybe(";received="+w.host()) + w.pick("", ";rport", ";rport=5062") + w.maybe(w.maybe(";maddr="+w.host()))
}

func (w *writer) header(item func() string, most int, names ...string) string {
	h := w.pick(names...) + w.pick(": ", ":", " : ", ":\r\n ") + item()
	for range w.IntN(most) {
		h += w.pick(",", ", ", " ,\r\n\t") + item()
	}
	return h
}

func (w *writer) sdp() string {
	host := func() string { return w.pick(w.host(), w.host(), w.host(), "0.0.0.0") }
	sdp := fmt.Sprintf("v=0\no=- 1 1 IN IP4 %s\ns=-\nc=IN IP4 %s\nt=0 0\n", host(), host())
	for i := range 1 + w.IntN(3) {
		port := 4000 + 10*i
		sdp += fmt.Sprintf("m=audio %d %s 0\n", port, w.pick("RTP/AVP", "udptl", "TCP/RTP/AVP")) +
			w.maybe("c=IN IP4 "+host()+"\n") +
			w.maybe(fmt.Sprintf("a=rtcp:%d%s\n", port+1+w.IntN(2), w.maybe(" IN IP4 "+host()))) +
			w.maybe(fmt.Sprintf("a=candidate:1 1 UDP 1 %s %d typ srflx raddr %s rport %d\n", host(), port+4, host(), port+6))
	}
	return crlf(sdp)
}

// request returns a request, and the headers that a response would copy.
func (w *writer) request() (msg string, echoed []string) {
	method := w.pick("INVITE", "INVITE", "REGISTER", "SUBSCRIBE", "UPDATE", "MESSAGE")
	echoed = []string{
		w.header(w.via, 3, "Via", "v"),
		w.header(w.address, 1, "From", "f") + ";tag=1",
		w.header(w.address, 1, "To", "t") + w.maybe(";tag=2"),
		"Call-ID: x", "CSeq: 1 " + method,
		w.header(w.address, 3, "Record-Route", "Path"),
		w.header(w.address, 2, "Contact", "m"),
	}
	lines := append([]string{method + " " + w.uri(true) + " SIP/2.0"}, echoed...)
	for range w.IntN(3) {
		lines = append(lines, w.header(w.address, 1, "Route", "Refer-To", "P-Asserted-Identity", "Remote-Party-ID"))
	}
	return compose(w.maybe(w.sdp()), lines...), echoed
}

var (
	officeAddr = regexp.MustCompile(`\b0?10\.0*1\.0+\.\d+`)
	proxyPool  = regexp.MustCompile(`\b198\.18\.`)
)

func TestThereAndBack(t *testing.T) {
	const cases = 3000
	parsed := 0
	for seed := range uint64(cases) {
		w := &writer{Rand: rand.New(rand.NewPCG(seed, 0))}
		from := []alg.Endpoint{phoneA, serverA}[w.IntN(2)]
		to := []alg.Endpoint{phoneC, serverB, serverP}[w.IntN(3)]
		r := newRig(t)
		r.names = w.IntN(2) == 0
		msg, echoed := w.request()

		out := r.send(from, to, msg)
		bodyOf(t, out)
		// phoneC has an office address of its own.
		if to != phoneC && (officeAddr.MatchString(out) || proxyPool.MatchString(out)) {
			t.Fatalf("seed %d: a private address got out:\n%s", seed, out)
		}
		if _, err := sipgo.ParseMessage([]byte(msg)); err == nil {
			parsed++
			if _, err := sipgo.ParseMessage([]byte(out)); err != nil {
				t.Fatalf("seed %d: sipgo: %v\n%s\n%s", seed, err, msg, out)
			}
		}

		// The far side answers with the headers as it got them, and then sends the whole request back.
		lines := regexp.MustCompile(`\r\n\b`).Split(out, -1)[1 : 1+len(echoed)]
		ok := func(headers []string) string { return compose("", append([]string{"SIP/2.0 200 OK"}, headers...)...) }
		if got := r.send(to, from, ok(lines)); got != ok(echoed) {
			t.Fatalf("seed %d: the response came as:\n%s\nwant:\n%s", seed, got, ok(echoed))
		}
		if got := r.send(to, from, out); got != msg {
			t.Fatalf("seed %d: sent:\n%s\ndelivered:\n%s\ncame back:\n%s", seed, msg, out, got)
		}
		r.wait(2 * maxExpiry)
		r.wantIdle()
	}
	if parsed < cases/4 {
		t.Errorf("sipgo read only %d of %d messages", parsed, cases)
	}
}
