package guest

import (
	"bufio"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// An ExitError is the status of a script that failed.
type ExitError int

func (e ExitError) Error() string { return fmt.Sprint("exit status ", int(e)) }

// Run runs a script with "sh -e" as root, and copies its standard output and error
// to out as they come. If ctx ends first, the guest takes no more scripts.
func (g *Guest) Run(ctx context.Context, out io.Writer, script string, args ...string) error {
	end := rand.Text()
	command := quote(append([]string{"sh", "-ec", script, "sh"}, args...))
	if err := g.shell.send(fmt.Sprintf("%s </dev/null; echo %s$?", command, end)); err != nil {
		return err
	}
	rest, err := g.shell.copyUntil(ctx, out, end)
	if err != nil {
		return err
	}
	status, err := strconv.Atoi(rest)
	if status != 0 {
		return ExitError(status)
	}
	return err
}

// Output is like Run, but returns what the script wrote. An error quotes that too.
func (g *Guest) Output(ctx context.Context, script string, args ...string) (string, error) {
	var out strings.Builder
	err := g.Run(ctx, &out, script, args...)
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", script, err, &out)
	}
	return out.String(), err
}

func quote(words []string) string {
	var line strings.Builder
	for _, word := range words {
		fmt.Fprintf(&line, "'%s' ", strings.ReplaceAll(word, "'", `'\''`))
	}
	return line.String()
}

// A shell is our end of the serial port on which recipe/shell.service runs sh.
type shell struct {
	conn  *os.File
	lines *bufio.Reader
}

// newShell also returns the end for qemu.
func newShell() (*shell, *os.File, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	conn := os.NewFile(uintptr(fds[0]), "the guest's shell")
	return &shell{conn, bufio.NewReader(conn)}, os.NewFile(uintptr(fds[1]), "the guest's port"), nil
}

func (s *shell) send(command string) error {
	_, err := fmt.Fprintln(s.conn, command)
	return err
}

func (s *shell) awaitBoot(ctx context.Context) error {
	_, err := s.copyUntil(ctx, io.Discard, "booted")
	return err
}

// copyUntil copies what comes before a marker, and returns the rest of its line.
func (s *shell) copyUntil(ctx context.Context, out io.Writer, marker string) (string, error) {
	defer context.AfterFunc(ctx, func() { s.conn.Close() })()
	for {
		line, readErr := s.lines.ReadString('\n')
		before, after, found := strings.Cut(line, marker)
		_, err := io.WriteString(out, before)
		switch {
		case ctx.Err() != nil:
			return "", context.Cause(ctx)
		case readErr != nil:
			return "", fmt.Errorf("the guest has gone: %w", readErr)
		case found || err != nil:
			return strings.TrimSpace(after), err
		}
	}
}
