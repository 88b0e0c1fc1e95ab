package sip

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/matrix"
	"customeredge/testenv/internal/softphone"
	"customeredge/testenv/internal/testbed"
)

func TestOverTheMTU(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	t.Run("sent in fragments", func(t *testing.T) {
		w.each(t, everyPath(), func(t *testing.T, caller, callee *party) {
			padding := strings.Repeat("a=x-padding:"+strings.Repeat("x", 66)+"\r\n", 40)
			offer, answer := caller.Audio.SDP(), callee.Audio.SDP()
			offer.Body, answer.Body = offer.Body+padding, answer.Body+padding
			sent, invite := ring(t, caller, callee, offer)
			ok := respond(t, sent, invite, 200, answer)
			if !strings.HasSuffix(invite.Body(), padding) || !strings.HasSuffix(ok.Body(), padding) {
				t.Error("the padding was damaged")
			}
			check(t, callee.Audio.Aim(t.Context(), invite.Message))
			check(t, caller.Audio.Aim(t.Context(), ok))
			acknowledge(t, caller, callee, content{})
			talkAndHangUp(t, caller, callee)
		})
	})
	// A name is over 10 bytes longer than the address in Via, so on each hop
	// one of these sizes fits the link as sent and not as rewritten.
	t.Run("pushed over", func(t *testing.T) {
		w.each(t, matrix.BothWays("aA-cA aB-bB aP-dP", matrix.Names), func(t *testing.T, from, to *party) {
			for size := 600; size < 1500; size += 10 {
				text := content{Type: "text/plain", Body: strings.Repeat("x", size)}
				if got, _ := exchange(t, from.Phone.Dialog(to.URI()), to, "MESSAGE", text, content{}); got.Body() != text.Body {
					t.Fatalf("%d bytes arrived as %q", size, got.Body())
				}
			}
		})
	})
}

// A datagram passes unchanged and opens nothing if its host has the ALG off, or
// if the ALG cannot read it.
func TestLeftAlone(t *testing.T) {
	t.Parallel()
	topo := matrix.Topology()
	topo.Node("gwa").Gateway.Host("hostc").DisableALG = []string{"sip"}
	w := &world{Bed: bedtest.Start(t, topo)}
	server, err := w.Host("hostd").ListenUDP(":5060")
	check(t, err)
	check(t, server.SetDeadline(time.Now().Add(testbed.Patience)))
	// passes reports whether a datagram arrives unchanged, and what is then open.
	passes := func(host, text string) (unchanged bool, pinholes int) {
		c, err := w.Host(host).Dial(t.Context(), "udp", "hostd.public.test:5060")
		check(t, err)
		send(t, c, text)
		buf := make([]byte, 1500)
		n, err := server.Read(buf)
		check(t, err)
		return string(buf[:n]) == text, w.pinholes(t)
	}
	if unchanged, pinholes := passes("hostc", invitation("UDP", "10.1.0.121")); !unchanged || pinholes != 0 {
		t.Errorf("with the ALG off: unchanged = %v, with %d pinholes", unchanged, pinholes)
	}
	broken := strings.Replace(invitation("UDP", "10.1.0.120"), "CSeq: 1", "CSeq: one", 1)
	if unchanged, pinholes := passes("hosta", broken); !unchanged || pinholes != 0 || w.counter(t, "sip.unreadable") != 1 {
		t.Errorf("unreadable: unchanged = %v, with %d pinholes, counted %d times", unchanged, pinholes, w.counter(t, "sip.unreadable"))
	}
	if unchanged, pinholes := passes("hosta", invitation("UDP", "10.1.0.120")); unchanged || pinholes == 0 {
		t.Errorf("with the ALG on: unchanged = %v, with %d pinholes", unchanged, pinholes)
	}
}

func invitation(transport, addr string) string {
	sdp := fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %[1]s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n", addr)
	return fmt.Sprintf("INVITE sip:d@hostd.public.test SIP/2.0\r\nVia: SIP/2.0/%s %s:5070;branch=z9hG4bK1\r\n"+
		"From: <sip:a@cesa.test>;tag=1\r\nTo: <sip:d@public.test>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\nContact: <sip:a@%[2]s:5070>\r\n"+
		"Content-Type: application/sdp\r\nContent-Length: %d\r\n\r\n%s", transport, addr, len(sdp), sdp)
}

func (w *world) pinholes(t *testing.T) int {
	t.Helper()
	s, err := w.Gateway("gwa").Status(t.Context())
	check(t, err)
	return s.Pinholes
}

func send(t *testing.T, c net.Conn, pieces ...string) {
	t.Helper()
	for _, p := range pieces {
		_, err := io.WriteString(c, p)
		check(t, err)
	}
}

// connect returns both ends of a connection from a to a port of d.
func (w *world) connect(t *testing.T, port uint16) (client, server net.Conn) {
	t.Helper()
	l, err := w.Host("hostd").Listen(fmt.Sprint(":", port))
	check(t, err)
	defer l.Close()
	from := net.Dialer{LocalAddr: &net.TCPAddr{Port: int(w.port())}}
	client, err = w.Host("hosta").DialWith(t.Context(), from, "tcp", fmt.Sprint("hostd.public.test:", port))
	check(t, err)
	deadline := time.Now().Add(testbed.Patience)
	check(t, l.SetDeadline(deadline))
	server, err = l.Accept()
	check(t, err)
	check(t, client.SetDeadline(deadline))
	check(t, server.SetDeadline(deadline))
	return client, server
}

// carry sends each piece in a write of its own, and returns all that arrived.
func carry(t *testing.T, client, server net.Conn, pieces ...string) string {
	t.Helper()
	arrived := make(chan string, 1)
	go func() {
		text, _ := io.ReadAll(server) // an error cuts the text short
		arrived <- string(text)
	}()
	send(t, client, pieces...)
	check(t, client.(interface{ CloseWrite() error }).CloseWrite())
	return <-arrived
}

func TestStreams(t *testing.T) {
	t.Parallel()
	invite := invitation("TCP", "10.1.0.120")
	edited := invitation("TCP", "198.51.100.1")
	post := fmt.Sprintf("POST / HTTP/1.1\r\nHost: hostd.public.test:5060\r\nContent-Length: %d\r\n\r\n", 2*len(invite))
	for name, c := range map[string]struct {
		pieces     []string
		want       string
		unreadable bool
	}{
		"a byte at a time":               {pieces: strings.Split(invite, ""), want: edited},
		"two in a segment":               {pieces: []string{invite + invite}, want: edited + edited},
		"between keep-alives":            {pieces: []string{"\r\n\r\n", invite + "\r\n", "\r\n" + invite}, want: "\r\n\r\n" + edited + "\r\n\r\n" + edited},
		"in the body of an HTTP request": {pieces: []string{post, invite, invite}, want: post + invite + invite, unreadable: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := &world{Bed: bedtest.Start(t, testbed.Standard().Keep("dns", "gwa", "hosta", "hostd"))}
			client, server := w.connect(t, testbed.SIPPort)
			if got := carry(t, client, server, c.pieces...); got != c.want {
				t.Errorf("got\n%q, want\n%q", got, c.want)
			}
			if n, open := w.counter(t, "sip.unreadable"), w.pinholes(t); (n == 1) != c.unreadable || (open == 0) != c.unreadable {
				t.Errorf("%d streams were unreadable, and %d pinholes are open", n, open)
			}
		})
	}
}

func TestTLSIsUntouched(t *testing.T) {
	t.Parallel()
	w := &world{Bed: bedtest.Start(t, testbed.Standard().Keep("dns", "gwa", "hosta", "hostd"))}
	// This server only lends its certificate, and a client that trusts it.
	lender := httptest.NewUnstartedServer(nil)
	lender.StartTLS()
	lender.Close()
	trust := lender.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	trust.ServerName = "example.com"

	for _, port := range []uint16{5061, testbed.SIPPort, testbed.SIPNamePort} {
		client, server := w.connect(t, port)
		invites := slices.Repeat([]string{invitation("TLS", "10.1.0.120")}, 20)
		if got := carry(t, tls.Client(client, trust), tls.Server(server, lender.TLS), invites...); got != strings.Join(invites, "") {
			t.Errorf("port %d carried %q", port, got)
		}
	}
	if n, open := w.counter(t, "sip.unreadable"), w.pinholes(t); n != 0 || open != 0 {
		t.Errorf("%d streams were unreadable, and %d pinholes are open", n, open)
	}
}

// Only the phone's end of the flow has a port from the configuration.
func TestConfiguredPort(t *testing.T) {
	t.Parallel()
	const addresses, names = 5080, 5090
	topo := matrix.Topology()
	for _, c := range topo.Configs() {
		c.ALG = map[string]testbed.ALGConfig{"sip": {Ports: []uint16{addresses}, NamePorts: []uint16{names}}}
	}
	w := newWorldOf(t, topo, testbed.SIPServerOptions{})
	for port, want := range map[uint16]string{addresses: "198.51.100.1", names: "ip-198-51-100-1.cesa.test"} {
		a := w.register(t, "hosta", softphone.Options{Server: "sip.public.test", Port: port})
		d := w.phone(t, "dP", matrix.Addresses)
		wholeCall(t, a, d)
		if got := w.registration(t, "sippub", a).ContactHost(); got != want {
			t.Errorf("from port %d, the Contact has %s, want %s", port, got, want)
		}
	}
}
