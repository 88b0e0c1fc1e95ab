package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"golang.org/x/sys/unix"
)

// By default Go lets garbage grow as large as the live heap. A full gateway's heap is mostly
// long-lived tables, so it is allowed less garbage than that. A small heap may grow into what
// the machine can easily spare, as a busy SIP trunk would otherwise spend a third of its time
// collecting.
const (
	headroomBytes  = 22 << 20
	mostSpared     = 256 << 20
	leastGCPercent = 8
	mostGCPercent  = 100
)

// gcPercent lets the heap reach spared bytes in all.
func gcPercent(live, spared uint64) int {
	headroom := max(spared, live+headroomBytes) - live
	return int(min(max(100*headroom/max(live, 1), leastGCPercent), mostGCPercent))
}

func sparedBytes() uint64 {
	var info unix.Sysinfo_t
	_ = unix.Sysinfo(&info)                                           // nothing is spared then
	return min(uint64(info.Totalram)*uint64(info.Unit)/8, mostSpared) //nolint:unconvert // It has 32 bits on some processors.
}

// limitGarbage adjusts the collector until ctx ends, unless the operator has.
func limitGarbage(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	live, percent, spared := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}, mostGCPercent, sparedBytes()
	for ticks := time.Tick(250 * time.Millisecond); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		metrics.Read(live)
		if next := gcPercent(live[0].Value.Uint64(), spared); next != percent {
			percent = next
			debug.SetGCPercent(percent)
		}
	}
}
