package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/namespace"
)

// A Place is where a host lives on this machine: its namespace and its folder.
// Any process can use it, not only the bed's owner.
type Place struct{ bed, host string }

// Place returns the place of one of the bed's hosts.
func (i Info) Place(host string) (Place, error) {
	if !slices.Contains(i.Hosts, host) {
		return Place{}, fmt.Errorf("bed %s has no host %q; it has %s", i.Name, host, strings.Join(i.Hosts, ", "))
	}
	return Place{i.Name, host}, nil
}

// No name has a dot, so one bed's prefix is never the start of another's.
func (p Place) namespace() namespace.Name { return namespace.Name("ces-" + p.bed + "." + p.host) }

// Path returns the path of a file in the host's folder.
func (p Place) Path(elem ...string) string {
	return filepath.Join(root, p.bed, p.host, filepath.Join(elem...))
}

// Do runs f in the host's network namespace. Sockets that f opens stay there,
// but goroutines that it starts run outside, and so does Go's resolver.
func (p Place) Do(f func() error) error { return p.namespace().Do(f) }

// Enter is like Do, but a program that f starts also finds the host's name, its
// files in /etc and its links in /sys.
func (p Place) Enter(f func() error) error {
	return p.Do(func() error {
		if err := p.disguise(); err != nil {
			return fmt.Errorf("enter %s: %w", p.host, err)
		}
		return f()
	})
}

func (p Place) disguise() error {
	if err := unix.Unshare(unix.CLONE_NEWNS | unix.CLONE_NEWUTS); err != nil {
		return os.NewSyscallError("unshare", err)
	}
	// From here on, no mount reaches the machine.
	if err := unix.Mount("", "/", "", unix.MS_SLAVE|unix.MS_REC, ""); err != nil {
		return os.NewSyscallError("mount /", err)
	}
	if err := unix.Mount("sysfs", "/sys", "sysfs", 0, ""); err != nil {
		return os.NewSyscallError("mount /sys", err)
	}
	files, err := os.ReadDir(p.Path("etc"))
	if err != nil {
		return err
	}
	for _, f := range files {
		target := filepath.Join("/etc", f.Name())
		if err := unix.Mount(p.Path("etc", f.Name()), target, "", unix.MS_BIND, ""); err != nil {
			return os.NewSyscallError("mount "+target, err)
		}
	}
	return os.NewSyscallError("sethostname", unix.Sethostname([]byte(p.host)))
}

// Environ returns the environment for the host's programs. It leaves out most
// of ours, where a proxy setting or a dotfile would change what they do.
func (p Place) Environ() []string {
	return []string{"PATH=" + os.Getenv("PATH"), "HOME=" + p.Path(), "LC_ALL=C.UTF-8"}
}
