package queue

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// BenchmarkQueues gives the CPU time that a datagram takes from its sender,
// through each implementation, to its receiver. They take turns on one bed.
func BenchmarkQueues(b *testing.B) {
	for _, load := range []struct {
		name           string
		payload, parts int
	}{
		{"syn", 32, 1},
		{"invite", 900, 1},
		{"fragments", 2000, 2},
	} {
		b.Run(load.name, func(b *testing.B) {
			const bursts, datagrams = 200, 16
			bed := newBed(b, prerouting)
			burst := slices.Repeat([]string{strings.Repeat("x", load.payload)}, datagrams)
			turn := func(o Options) time.Duration {
				q := bed.open(o)
				defer q.Close()
				start := cpuTime(b)
				for range bursts {
					bed.send(burst...)
					acceptAll(b, q, datagrams*load.parts)
					bed.expect(burst...)
				}
				return cpuTime(b) - start
			}
			var library, batch time.Duration
			for b.Loop() {
				library += turn(Options{Length: 8192})
				batch += turn(Options{Length: 8192, Batched: true})
			}
			sent := float64(b.N * bursts * datagrams)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(library)/sent, "library-ns")
			b.ReportMetric(float64(batch)/sent, "batch-ns")
			b.ReportMetric(float64(library)/float64(batch), "library/batch")
		})
	}
}

func acceptAll(b *testing.B, q Queue, n int) {
	for n > 0 {
		packets, err := q.Read()
		for _, p := range packets {
			err = errors.Join(err, q.Accept(p.ID, 1, p.Data))
		}
		check(b, errors.Join(err, q.Flush()))
		n -= len(packets)
	}
}

func cpuTime(b *testing.B) time.Duration {
	var now unix.Timespec
	check(b, unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &now))
	return time.Duration(now.Nano())
}
