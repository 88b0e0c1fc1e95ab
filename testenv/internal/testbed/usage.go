package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// ProcNumber returns the number after a key in a file of /proc, such as meminfo.
func ProcNumber(path, key string) (int, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	for line := range strings.Lines(string(text)) {
		if f := strings.Fields(line); len(f) > 1 && f[0] == key+":" {
			return strconv.Atoi(f[1])
		}
	}
	return 0, fmt.Errorf("%s has no %s", path, key)
}

// CPUTime returns how long the program's threads have run, in the kernel or out of it.
func (p *Process) CPUTime() (time.Duration, error) {
	const scheduled = 2 // a process's clock, as clock_getcpuclockid(3) makes it
	var t unix.Timespec
	if err := unix.ClockGettime(int32(^p.PID()<<3|scheduled), &t); err != nil {
		return 0, fmt.Errorf("reading the CPU time of %s: %w", p.name, err)
	}
	return time.Duration(t.Nano()), nil
}

// MapBytes returns the size that the kernel reports for the program's eBPF maps.
func (p *Process) MapBytes() (int, error) {
	return p.sumMaps(func(_ ebpf.MapID, info string) (int, error) { return ProcNumber(info, "memlock") })
}

// MapEntries counts the entries in the program's eBPF hash maps.
func (p *Process) MapEntries() (int, error) {
	return p.sumMaps(func(id ebpf.MapID, _ string) (int, error) { return hashEntries(id) })
}

// sumMaps adds up a measure of each open map. info is the path of its fdinfo.
func (p *Process) sumMaps(measure func(id ebpf.MapID, info string) (int, error)) (sum int, err error) {
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", p.PID())) // the pattern is well-formed
	seen := make(map[int]bool)
	for _, path := range paths {
		if id, err := ProcNumber(path, "map_id"); err == nil && !seen[id] {
			n, err := measure(ebpf.MapID(id), path)
			if err != nil {
				return 0, err
			}
			sum, seen[id] = sum+n, true
		}
	}
	if len(seen) == 0 {
		return 0, fmt.Errorf("%s has no eBPF map", p.name)
	}
	return sum, nil
}

func hashEntries(id ebpf.MapID) (n int, err error) {
	m, err := ebpf.NewMapFromID(id)
	if err != nil {
		return 0, err
	}
	defer m.Close()
	if m.Type() != ebpf.Hash {
		return 0, nil
	}
	var key, value []byte
	entries := m.Iterate()
	for entries.Next(&key, &value) {
		n++
	}
	return n, entries.Err()
}
