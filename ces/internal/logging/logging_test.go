package logging

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"customeredge/internal/admin"
)

func TestRepeatsAreLeftOutAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		l := New(&out)
		ctx, cancel := context.WithCancel(t.Context())
		go l.Run(ctx)
		for i := range burst + 5 {
			l.Logger().With("peer", i).Warn("flood")
			l.Logger().Debug("hidden")
		}
		l.Logger().Info("rare")
		time.Sleep(window + time.Second) // of the bubble's clock
		synctest.Wait()
		for range burst + 2 {
			l.Logger().Warn("flood")
		}
		cancel()
		synctest.Wait()
		for text, want := range map[string]int{"msg=flood": 2 * burst, "msg=rare": 1, "hidden": 0, "message=flood count=5\n": 1, "message=flood count=2\n": 1} {
			if got := strings.Count(out.String(), text); got != want {
				t.Errorf("%q is there %d times, want %d", text, got, want)
			}
		}
		if l.LeftOut() != 7 {
			t.Errorf("counted %d", l.LeftOut())
		}
	})
}

func TestMadeUpMessagesShareAnAllowance(t *testing.T) {
	l := New(new(bytes.Buffer))
	for i := range 2 * maxMessages {
		l.Logger().Info(fmt.Sprint(i))
	}
	if len(l.seen) != maxMessages+1 || l.LeftOut() != maxMessages-burst {
		t.Errorf("%d remembered, %d left out", len(l.seen), l.LeftOut())
	}
}

func TestLoggersFollowTheConfig(t *testing.T) {
	var out bytes.Buffer
	l := New(&out)
	logger := l.Logger().With("peer", "a\x1b[2J\nb")
	logger.Info("text")
	if strings.Contains(out.String(), "\x1b") || strings.Count(out.String(), "\n") != 1 {
		t.Errorf("wrote %q", &out)
	}
	out.Reset()
	l.Configure(slog.LevelDebug, true)
	logger.Debug("json")
	var line struct{ Msg, Peer string }
	if err := json.Unmarshal(out.Bytes(), &line); err != nil || line.Msg != "json" || line.Peer != "a\x1b[2J\nb" {
		t.Errorf("wrote %q: %v", &out, err)
	}
}

var mapping = admin.Mapping{Since: time.Unix(1e9, 0), Proto: "udp", Host: "pc.test", Public: netip.MustParseAddrPort("192.0.2.1:5000")}

func TestMappingsPassTheLimitsOfTheLog(t *testing.T) {
	var out bytes.Buffer
	l := New(&out)
	l.Configure(slog.LevelError, false)
	m := NewMappings(l)
	for range mappingBacklog + 3 {
		m.Put(mapping)
	}
	m.flush(t.Context())
	if n := strings.Count(out.String(), "mapping opened"); n != mappingBacklog || m.Lost() != 3 || !strings.HasSuffix(out.String(), "lost\" count=3\n") {
		t.Errorf("%d written, %d lost", n, m.Lost())
	}
}

func TestMappingFile(t *testing.T) {
	var out bytes.Buffer
	m, dir := NewMappings(New(&out)), filepath.Join(t.TempDir(), "log")
	path := filepath.Join(dir, "mappings")
	m.SetFile(path)
	m.maxSize = 1000
	write := func(n int) {
		for range n {
			m.Put(mapping)
			m.flush(t.Context())
		}
	}
	read := func(path string) string {
		data, err := os.ReadFile(path)
		if err != nil || len(data) > 1000 {
			t.Fatalf("%d bytes: %v", len(data), err)
		}
		return string(data)
	}

	write(2)
	if m.Lost() != 2 || !strings.Contains(out.String(), "cannot write the mapping log") {
		t.Errorf("with no directory, lost %d and logged %q", m.Lost(), &out)
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	write(1)
	if got := read(path); !strings.Contains(got, `"msg":"mapping records lost","count":2`) {
		t.Errorf("the gap is not marked in %s", got)
	}
	write(50)
	read(path + ".1")
	if err := os.Rename(path, path+".old"); err != nil {
		t.Fatal(err)
	}
	write(1)
	if got := read(path); strings.Count(got, "\n") != 1 {
		t.Errorf("after a rotation: %s", got)
	}
	if CheckFile(dir) == nil || CheckFile(os.DevNull) == nil {
		t.Error("took something other than a file")
	}
}
