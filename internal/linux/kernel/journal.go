package kernel

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// A journal is kernel.json in the state directory: how things were before any
// run changed them. It needs no fsync, as a reboot makes it void.
type journal struct {
	path    string
	unsaved atomic.Pointer[error] // why the file is behind

	Boot     string            `json:"boot"`               // which boot and namespace it is about
	Sysctls  map[string]string `json:"sysctls"`            // by path under /proc/sys/net
	Qdiscs   []string          `json:"qdiscs"`             // interfaces that had no clsact
	Bridges  []string          `json:"bridges,omitempty"`  // that had nf_call_iptables off
	Bridges6 []string          `json:"bridges6,omitempty"` // likewise nf_call_ip6tables

	IPForward string `json:"ip_forward,omitempty"` // as we last saw it; see followIPForward

	Interfaces map[string]Interface `json:"interfaces,omitempty"` // see Remember
}

// ErrDamaged comes from [Open] with a Machine that works, and has forgotten how things were.
var ErrDamaged = errors.New("damaged")

func readJournal(dir string) (*journal, error) {
	boot, err := BootID()
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dir, "kernel.json")
	j, blank := &journal{path: path}, &journal{path: path, Boot: boot, Sysctls: make(map[string]string)}
	data, err := os.ReadFile(path)
	if err == nil {
		if err := json.Unmarshal(data, j); err != nil && len(data) > 0 {
			err = fmt.Errorf("%s is %w (%w); remove it, and \"ces down\" will leave the sysctls as they are now", path, ErrDamaged, err)
			blank.unsaved.Store(&err)
			return blank, err
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if j.Boot != boot || j.Sysctls == nil {
		return blank, nil
	}
	return j, nil
}

// BootID names this boot of the machine, and this network namespace.
func BootID() (string, error) {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return "", err
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	// Unlike its inode, a namespace's cookie is never reused. Old kernels have none.
	cookie, _ := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return fmt.Sprint(strings.TrimSpace(string(id)), "/", cookie), nil
}

// Remember keeps interfaces for the next run, which must know what the flows that it
// finds were using.
func (m *Machine) Remember(ifaces map[string]Interface) {
	if !reflect.DeepEqual(ifaces, m.journal.Interfaces) {
		m.journal.Interfaces = ifaces
		m.journal.save()
	}
}

// Remembered returns what the last run kept, if that was since the machine started.
func (m *Machine) Remembered() map[string]Interface { return m.journal.Interfaces }

// save may fail, as a full disk must not keep the site off the Internet. Apply tries again.
func (j *journal) save() {
	err := j.write()
	j.unsaved.Store(&err)
}

// Unsaved returns why the journal is not on disk, or nil. Any goroutine may call it.
func (m *Machine) Unsaved() error {
	if err := m.journal.unsaved.Load(); err != nil {
		return *err
	}
	return nil
}

func (j *journal) write() error {
	data, err := json.MarshalIndent(j, "", "\t")
	if err != nil {
		return err
	}
	tmp := j.path + ".new"
	if err := os.WriteFile(tmp, data, 0o600); err != nil {
		return err
	}
	return os.Rename(tmp, j.path)
}

func (j *journal) remove() error {
	if _, err := os.Lstat(j.path); errors.Is(err, fs.ErrNotExist) {
		return nil // which a read-only disk would not say
	}
	return os.Remove(j.path)
}
