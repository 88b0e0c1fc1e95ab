package names

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

var check = bedtest.Check

func start(t *testing.T, topo *testbed.Topology) (*testbed.Bed, *testbed.Gateway) {
	t.Helper()
	bedtest.Need(t, "dnsmasq", "dig", "curl", "busybox")
	bed := bedtest.Start(t, topo)
	return bed, bed.Gateway("gwa")
}

// answer returns the code of dig's reply, and its records' data.
func answer(t *testing.T, h *testbed.Host, question string) string {
	t.Helper()
	out := bedtest.Must(h.Run(t.Context(), "dig", strings.Fields("+noall +comments +answer +tries=1 +time=10 "+question)...))(t)
	var words []string
	for line := range strings.Lines(out) {
		if _, rest, ok := strings.Cut(line, "status: "); ok {
			code, _, _ := strings.Cut(rest, ",")
			words = append(words, code)
		} else if fields := strings.Fields(line); len(fields) > 4 && line[0] != ';' {
			words = append(words, fields[4:]...)
		}
	}
	return strings.Join(words, " ")
}

func expect(t *testing.T, h *testbed.Host, answers map[string]string) {
	t.Helper()
	for question, want := range answers {
		if got := answer(t, h, question); got != want {
			t.Errorf("%s asks %s:\n got %s\nwant %s", h.Name, question, got, want)
		}
	}
}

// visit returns a web server's "HOST sees ADDRESS:PORT", or curl's error.
func visit(t *testing.T, h *testbed.Host, name string) string {
	t.Helper()
	out, err := h.Run(t.Context(), "curl", "-sS", "-m", "20", "http://"+name+"/")
	if err != nil {
		return err.Error()
	}
	return out
}

// providersLog returns all that the public resolver has been asked so far. Its log lags behind its
// replies, so this waits for one more query to show there.
func providersLog(t *testing.T, bed *testbed.Bed) (log string) {
	t.Helper()
	provider := bed.Host("dns")
	expect(t, provider, map[string]string{"last.public.test": "NXDOMAIN"})
	bedtest.Until(t, func() error {
		if log = string(bedtest.Must(os.ReadFile(provider.Path("unbound.log")))(t)); !strings.Contains(log, "last.public.test") {
			return fmt.Errorf("the last query is not in:\n%s", log)
		}
		return nil
	})
	return log
}
