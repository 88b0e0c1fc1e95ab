package scale

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"customeredge/internal/packet/packettest"
	"customeredge/nat"
	"customeredge/testenv/internal/testbed"
)

// flowsPerProbe sets the size of a round: the larger gateway's flows, divided by this.
const flowsPerProbe = 100

// memory is in bytes.
type memory struct {
	process int // the most that has been resident, the program's own pages included
	maps    int
	slabs   int // of the whole machine
}

func (m memory) total() int { return m.process + m.maps }

func (m memory) String() string {
	return fmt.Sprintf("%.1f MB (%.1f in the daemon, %.1f in the kernel)", float64(m.total())/1e6, float64(m.process)/1e6, float64(m.maps)/1e6)
}

func (s *site) memory() (memory, error) {
	maps, mapsErr := s.gw.Daemon.MapBytes()
	resident, residentErr := testbed.ProcNumber(fmt.Sprintf("/proc/%d/status", s.gw.Daemon.PID()), "VmHWM")
	slabs, slabsErr := testbed.ProcNumber("/proc/meminfo", "SUnreclaim")
	mapped, mappedErr := mappedMaps(s.gw.Daemon.PID())
	return memory{(resident - mapped) << 10, maps, slabs << 10}, errors.Join(mapsErr, residentErr, slabsErr, mappedErr)
}

// mappedMaps returns how many of a process's resident kilobytes are eBPF maps, which
// are counted already. A ring buffer is even mapped twice.
func mappedMaps(pid int) (total int, err error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps", pid))
	for _, m := range mapResidence.FindAllSubmatch(text, -1) {
		n, _ := strconv.Atoi(string(m[1])) // the pattern admits only digits
		total += n
	}
	return total, err
}

var mapResidence = regexp.MustCompile(`(?s)anon_inode:bpf-map\n.*?Rss: +(\d+)`)

// flowCost opens 2n flows, and returns the daemon's time for each. They are pings,
// whose timeout is short, so the tables are as they were when it returns.
func (s *site) flowCost(ctx context.Context, n int) (float64, error) {
	var pings [][]byte
	for i := range 2 * n {
		pings = append(pings, packettest.Spec{Proto: nat.ICMP, Src: netip.AddrPortFrom(prober(), uint16(1+i)), Dst: netip.AddrPortFrom(server(i), 0)}.Bytes())
	}
	before, statusErr := s.gw.Status(ctx)
	start, startErr := s.gw.Daemon.CPUTime()
	_, err := carry(ctx, s.lans[0], s.wan, pings)
	end, endErr := s.gw.Daemon.CPUTime()
	if err = errors.Join(statusErr, startErr, err, endErr); err != nil {
		return 0, err
	}
	return each(end-start, len(pings)), testbed.Until(ctx, func() error {
		now, err := s.gw.Status(ctx)
		if err == nil && now.Flows > before.Flows {
			err = fmt.Errorf("%d pings have not expired", now.Flows-before.Flows)
		}
		return err
	})
}

// packetCost sends packets on n flows, and returns our own time for each: the kernel
// forwards a packet within its write.
func (s *site) packetCost(ctx context.Context, n int) (float64, error) {
	const passes = 20
	var packets [][]byte
	for i := range passes * n {
		packets = append(packets, s.known[i%n*len(s.known)/n])
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var spent time.Duration
	buf := make([]byte, 2048)
	for some := range slices.Chunk(packets, window) {
		start := threadTime()
		err := send(s.lans[0], some)
		spent += threadTime() - start
		err = errors.Join(err, ctx.Err(), s.wan.SetReadDeadline(time.Now().Add(testbed.Patience)))
		for i := 0; err == nil && i < len(some); i++ {
			_, err = s.wan.Read(buf)
		}
		if err != nil {
			return 0, err
		}
	}
	return each(spent, len(packets)), nil
}

func threadTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) // the clock exists
	return time.Duration(t.Nano())
}

// each returns microseconds.
func each(d time.Duration, n int) float64 { return d.Seconds() * 1e6 / float64(n) }
