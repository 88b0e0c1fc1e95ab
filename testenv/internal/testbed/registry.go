package testbed

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/namespace"
)

// Each bed has a directory under root, made before its namespaces and removed
// after them. Its owner holds a lock on the file ownerFile there, which the
// kernel releases however the owner ends.
const (
	root          = "/run/ces-testbed"
	ownerFile     = ".owner"
	unnamedPrefix = "tmp-"
)

// Info describes a bed on this machine, whichever process made it.
type Info struct {
	Name  string
	Owner int // a process ID, or 0 if the owner was killed
	Hosts []string
}

// List returns every bed on this machine.
func List() ([]Info, error) {
	entries, err := os.ReadDir(root)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var beds []Info
	for _, e := range entries {
		if !validName.MatchString(e.Name()) {
			continue
		}
		info, err := Find(e.Name())
		if errors.Is(err, errNoBed) {
			continue
		} else if err != nil {
			return nil, err
		}
		beds = append(beds, info)
	}
	return beds, nil
}

var errNoBed = errors.New("no such bed")

// Find returns the bed of that name.
func Find(name string) (Info, error) {
	if err := checkName("bed", name); err != nil {
		return Info{}, err
	}
	entries, err := os.ReadDir(filepath.Join(root, name))
	if errors.Is(err, fs.ErrNotExist) {
		return Info{}, fmt.Errorf("%w: %s", errNoBed, name)
	} else if err != nil {
		return Info{}, err
	}
	info := Info{Name: name}
	for _, e := range entries {
		if e.IsDir() {
			info.Hosts = append(info.Hosts, e.Name())
		}
	}
	info.Owner, err = owner(name)
	return info, err
}

// Down removes the bed of that name. A living owner is asked to do it.
func Down(ctx context.Context, name string) error {
	info, err := Find(name)
	if err != nil {
		return err
	}
	if info.Owner != 0 {
		if err := unix.Kill(info.Owner, unix.SIGTERM); err != nil && !errors.Is(err, unix.ESRCH) {
			return fmt.Errorf("stop process %d: %w", info.Owner, err)
		}
		err := Until(ctx, func() error {
			if pid, err := owner(name); err != nil || pid != info.Owner {
				return err
			}
			return fmt.Errorf("process %d still owns bed %s; kill it and try again", info.Owner, name)
		})
		if err != nil {
			return err
		}
	}
	return removeIfAbandoned(name)
}

// claim makes the directory of a new bed, and returns its lock.
func claim(name string) (*os.File, error) {
	if err := checkName("bed", name); err != nil {
		return nil, err
	}
	if os.Geteuid() != 0 {
		return nil, errors.New("making network namespaces needs root")
	}
	if err := os.MkdirAll(root, 0o755); err != nil {
		return nil, err
	}
	// The directory gets its name last, so nobody sees it without an owner.
	tmp, err := os.MkdirTemp(root, ".new")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(tmp)
	f, err := os.Create(filepath.Join(tmp, ownerFile))
	if err != nil {
		return nil, err
	}
	_, err = fmt.Fprint(f, os.Getpid())
	err = errors.Join(err, os.Chmod(tmp, 0o755), unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
	if err == nil {
		err = os.Rename(tmp, filepath.Join(root, name))
	}
	if errors.Is(err, fs.ErrExist) {
		err = fmt.Errorf("bed %s already exists: take it down, or choose another name", name)
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// owner returns the process that holds the bed's lock, or 0.
func owner(name string) (int, error) {
	f, err := os.Open(filepath.Join(root, name, ownerFile))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	defer f.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if err := unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock); err != nil || lock.Type == unix.F_UNLCK {
		return 0, err
	}
	var text [16]byte
	n, err := f.Read(text[:])
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(string(text[:n]))
}

// removeAbandoned removes what killed tests have left. A bed that resists is
// no reason to refuse a new one, and List still shows it.
func removeAbandoned() {
	entries, _ := os.ReadDir(root)
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), unnamedPrefix) {
			_ = removeIfAbandoned(e.Name())
		}
	}
}

func removeIfAbandoned(name string) error {
	if pid, err := owner(name); err != nil || pid != 0 {
		return err
	}
	return remove(name)
}

func remove(name string) error {
	spaces, err := namespace.List(string(Place{bed: name}.namespace()))
	if err != nil {
		return err
	}
	if err := namespace.Remove(spaces); err != nil {
		return err
	}
	return os.RemoveAll(filepath.Join(root, name))
}
