package observe

import (
	"context"
	"io"
	"net"
	"net/http"
	"testing"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

const (
	token = "3f9c1b7e5a2d48c6b0e1f7a9d3c5b8e2"

	// hostile is markup that fits in one DNS label.
	hostile = "<img/src=x/onerror=document.title=1337>"
)

var check = bedtest.Check

// send sends a datagram from a host.
func send(t *testing.T, from *testbed.Host, address, text string) {
	t.Helper()
	conn := bedtest.Must(from.Dial(t.Context(), "udp", address))(t)
	defer conn.Close()
	bedtest.Must(io.WriteString(conn, text))(t)
}

func askForHostileName(t *testing.T, from *testbed.Host) {
	t.Helper()
	bedtest.Must(from.Exchange(t.Context(), "udp", from.DNS, new(dns.Msg).SetQuestion(hostile+".cesa.test.", dns.TypeA)))(t)
}

// get fetches a URL from a host. edit may change the request.
func get(t *testing.T, from *testbed.Host, url string, edit func(*http.Request)) (status int, body string) {
	t.Helper()
	req := bedtest.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))(t)
	if edit != nil {
		edit(req)
	}
	transport := &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, network, a string) (net.Conn, error) { return from.Dial(ctx, network, a) },
	}
	resp := bedtest.Must(transport.RoundTrip(req))(t)
	defer resp.Body.Close()
	return resp.StatusCode, string(bedtest.Must(io.ReadAll(resp.Body))(t))
}
