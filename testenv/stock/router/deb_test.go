//go:build stock

package router

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"customeredge/testenv/internal/bedtest"
)

const (
	repository = "../../.."
)

// A deb is a package of ces, alone in a directory.
type deb struct{ dir, version string }

func (d deb) path() string { return filepath.Join(d.dir, "ces_"+d.version+"_amd64.deb") }

// currentDeb packs the files as they are now, committed or not.
func currentDeb(t *testing.T) deb {
	t.Helper()
	return pack(t, repository)
}

func releasedDeb(t *testing.T) deb {
	t.Helper()
	clone := t.TempDir()
	local(t, repository, `git clone -q --shared --no-checkout . "$1"; git -C "$1" checkout -q "$2"`, clone, bedtest.Released)
	return pack(t, clone)
}

func pack(t *testing.T, source string) deb {
	t.Helper()
	d := deb{t.TempDir(), strings.TrimSpace(local(t, source, "scripts/version"))}
	local(t, source, `make deb-amd64 DIST="$1" VERSION="$2"`, d.dir, d.version)
	return d
}

// local runs a script on the machine itself.
func local(t *testing.T, dir, script string, args ...string) string {
	t.Helper()
	bedtest.Need(t, "git", "make", "dpkg-deb")
	cmd := exec.CommandContext(t.Context(), "sh", append([]string{"-ec", script, "sh"}, args...)...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}
