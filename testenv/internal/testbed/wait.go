package testbed

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"
)

// Patience bounds every wait in this package. Only a failure takes that long.
const Patience = 30 * time.Second

// Until calls check until it returns nil. It is for state that announces no
// change, such as a table in another process. If ctx ends or Patience runs out
// first, the error includes check's last.
func Until(ctx context.Context, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return fmt.Errorf("%w; gave up: %w", err, context.Cause(ctx))
		}
	}
}

// Listening returns nil if a socket on the host accepts "tcp" or "udp" on a
// port. It sends nothing, so it suits [Process.Until] for any server.
func (h *Host) Listening(network string, port uint16) error {
	state := map[string]string{"tcp": "0A", "udp": "07"}[network] // listening; unconnected
	return h.Do(func() error {
		for _, family := range []string{"", "6"} {
			table, err := os.ReadFile("/proc/thread-self/net/" + network + family)
			if err != nil && family == "" {
				return err
			}
			for line := range strings.Lines(string(table)) {
				f := strings.Fields(line)
				if len(f) > 3 && strings.HasSuffix(f[1], fmt.Sprintf(":%04X", port)) && f[3] == state {
					return nil
				}
			}
		}
		return fmt.Errorf("nothing listens on %s/%d at %s", network, port, h.Name)
	})
}

// AwaitFree waits until nothing listens on a port. Call it between closing a socket and
// using its port again: a child that any goroutine is starting has a copy until it runs.
func (h *Host) AwaitFree(ctx context.Context, network string, port uint16) error {
	return Until(ctx, func() error {
		if h.Listening(network, port) == nil {
			return fmt.Errorf("something still listens on %s/%d at %s", network, port, h.Name)
		}
		return nil
	})
}

// StartServer starts a program and waits until it listens on a port.
func (h *Host) StartServer(ctx context.Context, network string, port uint16, name string, args ...string) (*Process, error) {
	p, err := h.Start(name, args...)
	if err != nil {
		return nil, err
	}
	if err := p.Until(ctx, func() error { return h.Listening(network, port) }); err != nil {
		p.Kill()
		return nil, err
	}
	return p, nil
}
