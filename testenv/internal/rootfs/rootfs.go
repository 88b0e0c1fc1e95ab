// Package rootfs gives a host of a testbed its own /etc, /usr and /var, and a
// stand-in for systemctl. Commands can then run there as a reader would type them.
package rootfs

import (
	_ "embed" // for the scripts
	"fmt"
	"path/filepath"
	"testing"

	"customeredge/testenv/internal/bedtest"
	"customeredge/testenv/internal/testbed"
)

var (
	//go:embed layers.sh
	layers string
	//go:embed boot.sh
	boot string
	//go:embed systemctl.sh
	systemctl string
)

// A System is a host with files and processes of its own, which end with the bed.
type System struct {
	t    *testing.T
	host *testbed.Host
	init *testbed.Process
}

// New starts a system on which ces is not installed.
func New(t *testing.T, h *testbed.Host) *System {
	t.Helper()
	bedtest.Need(t, "nsenter", "start-stop-daemon", "systemctl", "unshare")
	s := &System{t: t, host: h}
	s.init = bedtest.Must(h.Start("unshare", "--pid", "--kill-child", "--mount-proc", "sh", "-ec", layers+boot, "sh", t.TempDir(), systemctl))(t)
	bedtest.Must(s.init.WaitOutput(t.Context(), "booted"))(t)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the services of %s:\n%s", h.Name, s.init.Output())
		}
	})
	return s
}

// WithCES starts a system that has the gateway under test, for a test in a package of testenv/e2e.
func WithCES(t *testing.T, h *testbed.Host) *System {
	t.Helper()
	s := New(t, h)
	s.Must(Install(t))
	return s
}

// Install returns a script that installs the gateway under test, for a test in a package of testenv/e2e.
func Install(t *testing.T) string {
	t.Helper()
	installer := bedtest.Must(filepath.Abs("../../../scripts/install-files"))(t)
	return fmt.Sprintf("%q install '' /usr/local %q %[2]q", installer, bedtest.CES(t))
}

// Mount gives a host only the files, for a test that runs and watches the services itself. It takes the text
// of systemctl, which finds the real one at "$0.real". The process that it returns keeps the mounts.
func Mount(t *testing.T, h *testbed.Host, systemctl string) *testbed.Process {
	t.Helper()
	bedtest.Need(t, "systemctl")
	p := bedtest.Must(h.Start("sh", "-ec", layers+"echo mounted; exec sleep infinity", "sh", t.TempDir(), systemctl))(t)
	bedtest.Must(p.WaitOutput(t.Context(), "mounted"))(t)
	return p
}

// Shell runs a script as root, and returns all that it prints. It starts in /mnt.
func (s *System) Shell(script string) (string, error) {
	const prelude = "exec 2>&1; export PATH=/usr/local/sbin:/usr/sbin:/sbin:$PATH; cd /mnt\n"
	namespaces := fmt.Sprintf("/proc/%d/ns/", s.init.PID())
	return s.host.Run(s.t.Context(), "nsenter", "--mount="+namespaces+"mnt", "--pid="+namespaces+"pid_for_children", "sh", "-ec", prelude+script)
}

// Must is Shell for a script that has to succeed.
func (s *System) Must(script string) string {
	s.t.Helper()
	out, err := s.Shell(script)
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

// Await runs a script until it succeeds.
func (s *System) Await(script string) {
	s.t.Helper()
	bedtest.Until(s.t, func() error {
		if out, err := s.Shell(script); err != nil {
			return fmt.Errorf("%s: %w\n%s", script, err, out)
		}
		return nil
	})
}
