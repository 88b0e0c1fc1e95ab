package observe

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"customeredge/testenv/internal/testbed"
)

const (
	token = "3f9c1b7e5a2d48c6b0e1f7a9d3c5b8e2"

	// hostile is markup that fits in one DNS label.
	hostile = "<img/src=x/onerror=document.title=1337>"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return v
	}
}

func contains(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}

// send sends a datagram from a host.
func send(t *testing.T, from *testbed.Host, address, text string) {
	t.Helper()
	conn := must(from.Dial(t.Context(), "udp", address))(t)
	defer conn.Close()
	must(io.WriteString(conn, text))(t)
}

func askForHostileName(t *testing.T, from *testbed.Host) {
	t.Helper()
	must(from.Exchange(t.Context(), "udp", from.DNS, new(dns.Msg).SetQuestion(hostile+".cesa.test.", dns.TypeA)))(t)
}

// get fetches a URL from a host. edit may change the request.
func get(t *testing.T, from *testbed.Host, url string, edit func(*http.Request)) (status int, body string) {
	t.Helper()
	req := must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))(t)
	if edit != nil {
		edit(req)
	}
	transport := &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, network, a string) (net.Conn, error) { return from.Dial(ctx, network, a) },
	}
	resp := must(transport.RoundTrip(req))(t)
	defer resp.Body.Close()
	return resp.StatusCode, string(must(io.ReadAll(resp.Body))(t))
}
