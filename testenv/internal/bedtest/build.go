package bedtest

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// Asking the go command again would cost each test a second.
var buildCES = sync.OnceValues(func() (string, error) { return Build("customeredge/cmd/ces") })

// Released is the commit that users have.
const Released = "871e5a4"

// CES returns the path of the gateway under test: $CES_BINARY if that is set,
// and otherwise bin/ces, brought up to date.
func CES(t testing.TB) string {
	t.Helper()
	if binary := os.Getenv("CES_BINARY"); binary != "" {
		return binary
	}
	binary, err := buildCES()
	if err != nil {
		t.Fatal(err)
	}
	return binary
}

// Build compiles a command of this module into bin/, as "make build" does, and
// returns its path.
func Build(pkg string) (string, error) {
	gomod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env: %w", err)
	}
	bin := filepath.Join(filepath.Dir(strings.TrimSpace(string(gomod))), "bin")
	if err := os.MkdirAll(bin, 0o755); err != nil {
		return "", err
	}
	// The tests of several packages run at once.
	lock, err := os.Open(bin)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", os.NewSyscallError("flock", err)
	}
	binary := filepath.Join(bin, path.Base(pkg))
	cmd := exec.Command("go", "build", "-o", binary, pkg)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build %s: %w\n%s", pkg, err, out)
	}
	return binary, nil
}
