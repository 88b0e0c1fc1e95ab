package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/testbed"
)

// daemons are the processes that do a contender's work. The kernel has none.
type daemons []*testbed.Process

// machineTime returns how long the cores have been busy, all told.
func machineTime() (time.Duration, error) {
	const tick = 10 * time.Millisecond
	stat, err := os.ReadFile("/proc/stat")
	if err != nil {
		return 0, err
	}
	var user, nice, system, idle, ioWait, irq, softIRQ time.Duration
	_, err = fmt.Sscanf(string(stat), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &ioWait, &irq, &softIRQ)
	return (user + nice + system + irq + softIRQ) * tick, err
}

// cpuTime returns how long their threads have run, in the kernel or out of it.
func (d daemons) cpuTime() (total time.Duration, err error) {
	for _, p := range d {
		t, err := p.CPUTime()
		if err != nil {
			return 0, err
		}
		total += t
	}
	return total, nil
}

// timeEBPF returns how long their eBPF programs ran during f. The kernel keeps
// that time only while a descriptor is open, so no setting outlasts us.
func (d daemons) timeEBPF(f func() error) (time.Duration, error) {
	stats, err := ebpf.EnableStats(unix.BPF_STATS_RUN_TIME)
	if err != nil {
		return 0, fmt.Errorf("timing eBPF programs: %w", err)
	}
	defer stats.Close()
	before := d.ebpfTime()
	err = f()
	return d.ebpfTime() - before, err
}

func (d daemons) ebpfTime() (total time.Duration) {
	for _, p := range d {
		files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", p.PID())) // the pattern is sound
		for _, name := range files {
			info, _ := os.ReadFile(name) // sockets come and go
			if _, rest, ok := strings.Cut(string(info), "run_time_ns:"); ok {
				var ns time.Duration
				_, _ = fmt.Sscan(rest, &ns)
				total += ns
			}
		}
	}
	return total
}
