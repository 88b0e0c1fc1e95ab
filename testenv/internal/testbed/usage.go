package testbed

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Metrics returns the daemon's samples by their names and labels, as in
// `ces_table_entries{table="flows"}`. web.listen must be a port alone.
func (g *Gateway) Metrics(ctx context.Context) (map[string]float64, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://127.0.0.1:"+g.Config.Web.Listen+"/metrics", nil)
	if err != nil {
		return nil, err
	}
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		return g.Dial(ctx, network, address)
	}
	response, err := (&http.Transport{DialContext: dial, DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the metrics of %s: %s", g.Name, response.Status)
	}
	samples, lines := make(map[string]float64), bufio.NewScanner(response.Body)
	for lines.Scan() {
		if name, value, _ := strings.Cut(lines.Text(), " "); name != "#" {
			samples[name], _ = strconv.ParseFloat(value, 64)
		}
	}
	return samples, lines.Err()
}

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
