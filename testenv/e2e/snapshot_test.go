package e2e

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"customeredge/testenv/internal/testbed"
)

// A snapshot is everything on a machine that the gateway might change, by the
// command or the file that shows it.
type snapshot map[string]string

func snapshotOf(t *testing.T, g *testbed.Gateway) snapshot {
	t.Helper()
	commands := []string{"nft --stateless list ruleset", "ip rule", "ip route show table all", "ip address", "tc qdisc"}
	for _, ifc := range g.Interfaces {
		commands = append(commands, "tc filter show dev "+ifc.Name+" ingress", "tc filter show dev "+ifc.Name+" egress")
	}
	s := make(snapshot)
	for _, command := range commands {
		s[command] = run(t, g.Host, "%s", command)
	}
	check(t, g.Do(func() error {
		return filepath.WalkDir("/proc/sys/net", func(path string, d fs.DirEntry, err error) error {
			if err != nil || d.IsDir() {
				return err
			}
			// Those that cannot be written are gauges, and some cannot be read.
			if info, err := d.Info(); err == nil && info.Mode()&0o200 != 0 {
				value, _ := os.ReadFile(path)
				s[path] = string(value)
			}
			return nil
		})
	}))
	return s
}

// withFiles adds the state directory and the control socket.
func (s snapshot) withFiles(t *testing.T, g *testbed.Gateway) snapshot {
	t.Helper()
	for _, root := range []string{g.Config.StateDir, g.Config.ControlSocket} {
		err := filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			var data []byte
			if d.Type().IsRegular() {
				data, err = os.ReadFile(path)
			}
			s[path] = fmt.Sprintf("%x", sha256.Sum256(data))
			return err
		})
		if !errors.Is(err, fs.ErrNotExist) {
			check(t, err)
		}
	}
	return s
}

func (s snapshot) expect(t *testing.T, now snapshot) {
	t.Helper()
	if diff := cmp.Diff(s, now); diff != "" {
		t.Errorf("the machine has changed (-was +is):\n%s", diff)
	}
}

// expectKept checks that each line of the commands' output is still there.
func (s snapshot) expectKept(t *testing.T, now snapshot) {
	t.Helper()
	for command, text := range s {
		for line := range strings.Lines(text) {
			if !strings.HasPrefix(command, "/") && !strings.Contains(now[command], line) {
				t.Errorf("%q no longer shows %q", command, line)
			}
		}
	}
}
