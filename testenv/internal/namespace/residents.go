package namespace

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const killTimeout = 10 * time.Second

// killResidents kills every process in the namespaces and waits for its end.
// It goes round again for those that were forked meanwhile.
func killResidents(names []Name) error {
	var spaces []os.FileInfo
	for _, n := range names {
		// Another process may be removing them too. Once one is gone, its inode number goes to the
		// next namespace that is made, so it is held open.
		f, err := os.Open(n.Path())
		if err != nil {
			continue
		}
		defer f.Close()
		if info, err := f.Stat(); err == nil {
			spaces = append(spaces, info)
		}
	}
	deadline := time.Now().Add(killTimeout)
	for {
		procs, err := os.ReadDir("/proc")
		if err != nil {
			return err
		}
		found := false
		for _, p := range procs {
			pid, err := strconv.Atoi(p.Name())
			if err != nil || !resides(pid, spaces) {
				continue
			}
			found = true
			if err := kill(pid, spaces, deadline); err != nil {
				return fmt.Errorf("kill process %d: %w", pid, err)
			}
		}
		if !found {
			return nil
		}
	}
}

func resides(pid int, spaces []os.FileInfo) bool {
	info, err := os.Stat(fmt.Sprintf("/proc/%d/ns/net", pid))
	return err == nil && slices.ContainsFunc(spaces, func(s os.FileInfo) bool { return os.SameFile(s, info) })
}

func kill(pid int, spaces []os.FileInfo, deadline time.Time) error {
	fd, err := unix.PidfdOpen(pid, 0)
	if !resides(pid, spaces) { // it has ended, and the number may be another's by now
		if err == nil {
			unix.Close(fd)
		}
		return nil
	}
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := unix.PidfdSendSignal(fd, unix.SIGKILL, nil, 0); err != nil && !errors.Is(err, unix.ESRCH) {
		return err
	}
	for time.Now().Before(deadline) {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(time.Until(deadline).Milliseconds())+1)
		if n > 0 || err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
	}
	return os.ErrDeadlineExceeded
}
