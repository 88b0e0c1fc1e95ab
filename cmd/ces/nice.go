package main

import (
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"
)

// giveWayToPackets keeps a command from competing with the gateway, on whose machine it runs.
// Reading a full table would otherwise keep every processor busy for seconds.
func giveWayToPackets() {
	const niceness = 10
	runtime.GOMAXPROCS(1)
	threads, _ := os.ReadDir("/proc/self/task") // each has a priority of its own
	for _, thread := range threads {
		if id, err := strconv.Atoi(thread.Name()); err == nil {
			_ = unix.Setpriority(unix.PRIO_PROCESS, id, niceness) // it may be nicer already
		}
	}
}
