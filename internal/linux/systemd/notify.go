// Package systemd tells the service manager how the daemon is doing, as
// sd_notify(3) and sd_watchdog_enabled(3) describe.
package systemd

import (
	"net"
	"os"
	"strconv"
	"time"
)

// A State is news for the service manager.
type State string

// The states that a gateway reports.
const (
	Ready    State = "READY=1"
	Alive    State = "WATCHDOG=1"
	Stopping State = "STOPPING=1"
)

const sendTimeout = 5 * time.Second

// A Manager is the service manager. The zero Manager stands for none.
type Manager struct {
	socket string
	// Watchdog is how long it waits for Alive before it kills us, or zero.
	Watchdog time.Duration
}

// FromEnvironment returns the manager that started this process.
func FromEnvironment() Manager {
	m := Manager{socket: os.Getenv("NOTIFY_SOCKET")}
	pid := os.Getenv("WATCHDOG_PID")
	micros, err := strconv.ParseUint(os.Getenv("WATCHDOG_USEC"), 10, 53) // more would overflow
	if m.socket != "" && err == nil && (pid == "" || pid == strconv.Itoa(os.Getpid())) {
		m.Watchdog = time.Duration(micros) * time.Microsecond
	}
	return m
}

// Notify reports a state. It dials each time, as the manager may be re-executed.
func (m Manager) Notify(s State) error {
	if m.socket == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", m.socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetWriteDeadline(time.Now().Add(sendTimeout)); err != nil {
		return err
	}
	_, err = conn.Write([]byte(s))
	return err
}
