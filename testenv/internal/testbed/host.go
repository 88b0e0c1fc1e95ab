package testbed

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// runLimit ends a command that its caller gave no earlier deadline.
const runLimit = 2 * time.Minute

// A Host is a machine of a running bed.
type Host struct {
	*Node
	Place
	bed *Bed
}

// WriteFile writes a file in the host's folder, making directories on the way.
// Programs start in that folder, so they find the file by the same name.
func (h *Host) WriteFile(name string, data []byte) error {
	path := h.Path(name)
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o644)
}

func (h *Host) writeResolvConf() error {
	var text []byte
	if h.DNS.IsValid() {
		text = fmt.Appendf(nil, "nameserver %s\n", h.DNS)
	}
	return h.WriteFile("etc/resolv.conf", text)
}

// writeEtc is only for a host on which nothing runs yet, as a program could find a file half written.
func (h *Host) writeEtc() error {
	accounts, err := os.ReadFile("/etc/passwd")
	// The first line for a name or a number counts. pure-ftpd serves the home of "ftp", and root keeps its name.
	accounts = fmt.Appendf(nil, "ftp:*:2121:2121::%s:/bin/false\n%s%s:*:0:0::%s:/bin/sh\n", h.Path(filesDir), accounts, SSHUser, h.Path())
	return errors.Join(err,
		h.WriteFile("etc/passwd", accounts),
		h.writeResolvConf(),
		h.WriteFile("etc/hosts", fmt.Appendf(nil, "127.0.0.1 localhost\n127.0.1.1 %s\n", h.Name)),
		// The machine's own file may send lookups to a daemon outside the bed.
		h.WriteFile("etc/nsswitch.conf", []byte("passwd: files\ngroup: files\nhosts: files dns\n")),
	)
}

// Run runs a program on the host and returns its standard output, even if it
// fails. The error then quotes its standard error, and wraps an
// [exec.ExitError]. Both go to the host's commands.log.
func (h *Host) Run(ctx context.Context, name string, args ...string) (string, error) {
	stdout, err := h.run(ctx, name, args...)
	entry := fmt.Sprintf("$ %s\n%s", commandLine(name, args), tail(stdout, 20))
	if err != nil {
		entry += err.Error() + "\n"
	}
	log, logErr := h.openLog("commands")
	if logErr == nil {
		_, logErr = log.WriteString(entry)
		log.Close()
	}
	return stdout, errors.Join(err, logErr)
}

func (h *Host) run(ctx context.Context, name string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, runLimit)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := h.command(ctx, name, args)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := h.Enter(cmd.Run); err != nil {
		if ctx.Err() != nil {
			err = fmt.Errorf("%w (%w)", err, context.Cause(ctx))
		}
		if text := strings.TrimSpace(tail(stderr.String(), 20)); text != "" {
			err = fmt.Errorf("%w: %s", err, text)
		}
		return stdout.String(), fmt.Errorf("%s on %s: %w", filepath.Base(name), h.Name, err)
	}
	return stdout.String(), nil
}

func (h *Host) command(ctx context.Context, name string, args []string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Env = h.Path(), h.Environ()
	// In a group of its own, the program is spared a Ctrl-C meant for us, and
	// its children can be killed with it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = Patience
	return cmd
}

func commandLine(name string, args []string) string {
	return strings.Join(append([]string{name}, args...), " ")
}
