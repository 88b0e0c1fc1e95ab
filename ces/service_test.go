package ces

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"customeredge/internal/linux/systemd"
)

func TestWatchdogStarvesWhileTheEngineIsStuck(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "notify")
	conn, err := net.ListenPacket("unixgram", socket)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	next := func(patience time.Duration) (string, error) {
		b := make([]byte, 64)
		_ = conn.SetReadDeadline(time.Now().Add(patience))
		n, _, err := conn.ReadFrom(b)
		return string(b[:max(n, 0)]), err
	}
	t.Setenv("NOTIFY_SOCKET", socket)
	t.Setenv("WATCHDOG_USEC", "4000")
	t.Setenv("WATCHDOG_PID", "")

	g := new(gateway)
	g.outbox.kernel = new(recorder)
	g.mu.Lock()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go g.reportTo(ctx, systemd.FromEnvironment())
	if got, err := next(time.Minute); got != "READY=1" {
		t.Fatalf("got %q, %v", got, err)
	}
	if got, err := next(100 * time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("with the engine stuck, got %q, %v", got, err)
	}
	g.mu.Unlock()
	if got, err := next(time.Minute); got != "WATCHDOG=1" {
		t.Fatalf("with the engine free, got %q, %v", got, err)
	}
	cancel()
	for got := ""; got != "STOPPING=1"; {
		if got, err = next(time.Minute); err != nil {
			t.Fatal(err)
		}
	}
}
