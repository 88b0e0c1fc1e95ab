package testbed

import (
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"customeredge/testenv/internal/tone"
)

// startSpeaker makes a pipe that takes raw telephone audio as fast as a sound
// card would, and records it in a WAV file. It stands in for baresip's own
// recorder, which stops for good at the first hold.
func (h *Host) startSpeaker(pipePath, wavPath string) error {
	const (
		frame     = 20 * time.Millisecond
		frameSize = 320
		pipeSize  = 4096 // the least, so that the recording lags little
	)
	if err := unix.Mkfifo(pipePath, 0o600); err != nil {
		return os.NewSyscallError("mkfifo", err)
	}
	// Open for writing too, so that the pipe does not end when a call does.
	fd, err := unix.Open(pipePath, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("open", err)
	}
	pipe := os.NewFile(uintptr(fd), pipePath)
	h.bed.own(pipe)
	wav, err := os.Create(wavPath)
	if err != nil {
		return err
	}
	h.bed.own(wav)
	_, sizeErr := unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, pipeSize)
	_, err = wav.Write(tone.WAV(0, 0))
	go func() {
		tick := time.NewTicker(frame)
		defer tick.Stop()
		for range tick.C {
			if _, err := io.CopyN(wav, pipe, frameSize); err != nil {
				return
			}
		}
	}()
	return errors.Join(sizeErr, err)
}
