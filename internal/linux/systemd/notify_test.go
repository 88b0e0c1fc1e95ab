package systemd

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

func TestNotify(t *testing.T) {
	for _, socket := range []string{filepath.Join(t.TempDir(), "notify"), fmt.Sprint("@ces-test-", os.Getpid())} {
		t.Setenv("NOTIFY_SOCKET", socket)
		if FromEnvironment().Notify(Ready) == nil {
			t.Errorf("no error, though nothing listens on %s", socket)
		}
		conn, err := net.ListenPacket("unixgram", socket)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		if err := FromEnvironment().Notify(Ready); err != nil {
			t.Fatal(err)
		}
		b := make([]byte, 64)
		if n, _, err := conn.ReadFrom(b); string(b[:n]) != "READY=1" {
			t.Errorf("%s got %q, %v", socket, b[:n], err)
		}
	}
	if err := new(Manager).Notify(Ready); err != nil {
		t.Errorf("with no manager: %v", err)
	}
}

func TestWatchdog(t *testing.T) {
	for _, c := range []struct {
		socket, usec, pid string
		want              time.Duration
	}{
		{"@s", "20000000", "", 20 * time.Second},
		{"@s", "20000000", strconv.Itoa(os.Getpid()), 20 * time.Second},
		{"@s", "20000000", strconv.Itoa(os.Getppid()), 0},
		{"", "20000000", "", 0},
		{"@s", "", "", 0},
		{"@s", "-1", "", 0},
		{"@s", "18446744073709551615", "", 0},
	} {
		t.Setenv("NOTIFY_SOCKET", c.socket)
		t.Setenv("WATCHDOG_USEC", c.usec)
		t.Setenv("WATCHDOG_PID", c.pid)
		if got := FromEnvironment().Watchdog; got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
