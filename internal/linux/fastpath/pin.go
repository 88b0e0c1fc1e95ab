package fastpath

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

const bpfRoot = "/sys/fs/bpf"

// ErrNoPins means that there is nowhere to pin the maps.
var ErrNoPins = errors.New("no BPF file system is mounted on " + bpfRoot)

// pinDir returns the folder for this network namespace's maps.
func pinDir() (string, error) {
	var fs unix.Statfs_t
	if err := unix.Statfs(bpfRoot, &fs); err != nil || uint32(fs.Type) != unix.BPF_FS_MAGIC {
		return "", ErrNoPins
	}
	var namespace unix.Stat_t
	if err := unix.Stat("/proc/thread-self/ns/net", &namespace); err != nil {
		return "", os.NewSyscallError("stat of the network namespace", err)
	}
	return fmt.Sprintf("%s/ces-%d", bpfRoot, namespace.Ino), nil
}

// Pin leaves the maps where a run without CAP_SYS_ADMIN can open them. Call it
// once.
func (c *Cache) Pin() error {
	dir, err := pinDir()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for name, m := range map[string]*ebpf.Map{bpfMapCesFlows3: c.objects.CesFlows3, bpfMapCesPackets1: c.objects.CesPackets1} {
		if err := replacePin(m, filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	return nil
}

// replacePin leaves the old map or the new one at path, even if we are killed.
func replacePin(m *ebpf.Map, path string) error {
	tmp := path + "-new" // the file system allows no dot
	os.Remove(tmp)
	if err := m.Pin(tmp); err != nil {
		return err
	}
	return os.Rename(tmp, path)
}

// Unpin removes any run's pins, which would keep their maps in memory.
func Unpin() error {
	dir, err := pinDir()
	switch {
	case errors.Is(err, ErrNoPins):
		return nil
	case err != nil:
		return err
	}
	return os.RemoveAll(dir)
}

func pinnedMaps() map[string]*ebpf.Map {
	dir, err := pinDir()
	if err != nil {
		return nil
	}
	maps := make(map[string]*ebpf.Map)
	for _, name := range []string{bpfMapCesFlows3, bpfMapCesPackets1} {
		if m, err := ebpf.LoadPinnedMap(filepath.Join(dir, name), nil); err == nil {
			maps[name] = m
		}
	}
	return maps
}
