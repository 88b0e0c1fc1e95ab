package soak

import (
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

func TestWhatCountsAsCorrupt(t *testing.T) {
	failure := errors.New("timed out")
	for _, tc := range []struct {
		got           string
		outcome, want error
	}{
		{"sample", nil, nil},
		{"sam", failure, failure},
		{"sam", nil, errCorrupt},
		{"sum", failure, errCorrupt},
		{"samples", nil, errCorrupt},
	} {
		if err := checkCopy([]byte(tc.got), []byte("sample"), tc.outcome); !errors.Is(err, tc.want) {
			t.Errorf("%q after %v: got %v, want %v", tc.got, tc.outcome, err, tc.want)
		}
	}
}

func TestWhatFailsASoak(t *testing.T) {
	for _, tc := range []struct {
		work   work
		passes bool
	}{
		{work{good: 10, failed: 10}, true},
		{work{good: 10, failed: 11}, false},
		{work{good: 2}, false},
		{work{good: 100, gap: 3 * time.Minute}, false},
		{work{good: 100, corrupt: 1, cause: errCorrupt}, false},
	} {
		if err := reportWorks(io.Discard, []*work{&tc.work}, time.Minute); (err == nil) != tc.passes {
			t.Errorf("%+v: %v", tc.work, err)
		}
	}
	if got := (counts{"flows": 1, "goroutines": 9, "calls": 1}).excess(counts{"flows": 0, "goroutines": 9}); len(got) != 2 {
		t.Errorf("the excess is %q", got)
	}
}

func TestTrafficThatWentAnotherWayFails(t *testing.T) {
	works := []*work{{kind: relayed, size: 100, good: 10}, {kind: nat64, size: 100, good: 10}}
	for p, passes := range map[proof]bool{{1000, 10}: true, {999, 10}: false, {1000, 0}: false} {
		if err := p.report(io.Discard, works); (err == nil) != passes {
			t.Errorf("%+v: %v", p, err)
		}
	}
	for i := range works {
		if (proof{1000, 10}).report(io.Discard, works[i:i+1]) == nil {
			t.Errorf("%s traffic alone passes", works[i].kind)
		}
	}
}

func TestAHeldConnectionMayStallButNotChangeOrEnd(t *testing.T) {
	for name, tc := range map[string]struct {
		then func(server net.Conn, rest []byte)
		want error
	}{
		"goes on": {func(c net.Conn, rest []byte) { _, _ = c.Write(rest) }, nil},
		"changes": {func(c net.Conn, rest []byte) { rest[0]++; _, _ = c.Write(rest) }, errCorrupt},
		"ends":    {func(c net.Conn, _ []byte) { c.Close() }, errCorrupt},
	} {
		client, server := net.Pipe()
		h, block := &held{Conn: client}, make([]byte, echoSize)
		go func() {
			_, _ = io.ReadFull(server, block)
			_, _ = server.Write(block[:10])
			_ = client.SetDeadline(time.Now())
		}()
		if err := h.echo(t.Context()); !errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, errCorrupt) {
			t.Fatalf("a stall gives %v", err)
		}
		go tc.then(server, block[10:])
		if err := h.echo(t.Context()); !errors.Is(err, tc.want) {
			t.Errorf("one that %s gives %v, want %v", name, err, tc.want)
		}
	}
}
