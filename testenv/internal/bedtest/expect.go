package bedtest

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"customeredge/testenv/internal/testbed"
)

// Check ends the test if err is not nil.
func Check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Must is Check for a call that has a result, as in Must(f())(t).
func Must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		Check(t, err)
		return v
	}
}

// Contains fails the test unless text has each of the parts.
func Contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

// Until calls done until it returns nil, and ends the test if that takes too long.
func Until(t *testing.T, done func() error) {
	t.Helper()
	Check(t, testbed.Until(t.Context(), done))
}

// AwaitName asks again, as a resolver does, until the host's DNS server has come to answer.
func AwaitName(t *testing.T, h *testbed.Host, name string) {
	t.Helper()
	Until(t, func() error {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := h.Lookup(ctx, name)
		return err
	})
}

// Counted calls act, and waits until a counter has risen by n.
func Counted(t *testing.T, g *testbed.Gateway, counter string, n int, act func()) {
	t.Helper()
	counters := func() map[string]uint64 {
		t.Helper()
		return Must(g.Status(t.Context()))(t).Counters
	}
	want := counters()[counter] + uint64(n)
	act()
	Until(t, func() error {
		if now := counters(); now[counter] < want {
			return fmt.Errorf("want %s to reach %d on %s: %v", counter, want, g.Name, now)
		}
		return nil
	})
}
