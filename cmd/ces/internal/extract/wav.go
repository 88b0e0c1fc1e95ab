package extract

import (
	"errors"
	"math"
	"os"
	"time"
)

const (
	wavHeader  = 44
	maxWAVData = math.MaxUint32 - wavHeader
	wavBuffer  = 256 << 10
)

// A wav is a file of 16-bit mono sound, written in any order. What is never written is silence.
type wav struct {
	file *os.File
	rate int
	run  []byte // not yet written
	at   int64  // where run goes in the data
	size int64
	full bool
	zero time.Duration // from which put counts
}

func createWAV(name string, rate int) (*wav, error) {
	f, err := create(name)
	return &wav{file: f, rate: rate}, err
}

// cue makes put count from a time, though from no earlier than the end of the sound
// so far, and no later than maxPause after it.
func (w *wav) cue(at time.Duration) {
	end := time.Duration(w.size/2/int64(w.rate/clockRate)) * tick
	w.zero = min(max(at, end), end+maxPause)
}

// put places samples whose rate divides the file's. A negative start leaves them out.
func (w *wav) put(start time.Duration, samples []int16, rate int) error {
	if start < 0 {
		return nil
	}
	at, stretch := 2*int64((w.zero+start)/tick)*int64(w.rate/clockRate), w.rate/rate
	end := at + int64(2*stretch*len(samples))
	if end > maxWAVData {
		w.full = true
		return nil
	}
	if at != w.at+int64(len(w.run)) || len(w.run) >= wavBuffer {
		if err := w.flush(); err != nil {
			return err
		}
		w.at = at
	}
	w.size = max(w.size, end)
	for i, sample := range samples {
		rise := int(samples[min(i+1, len(samples)-1)]) - int(sample)
		for j := range stretch {
			w.run = le.AppendUint16(w.run, uint16(int(sample)+rise*j/stretch))
		}
	}
	return nil
}

func (w *wav) flush() error {
	if len(w.run) == 0 {
		return nil
	}
	_, err := w.file.WriteAt(w.run, wavHeader+w.at)
	w.run = w.run[:0]
	return err
}

func (w *wav) close() error {
	const pcm, channels, sampleBytes = 1, 1, 2
	flushErr := w.flush()
	h := le.AppendUint32([]byte("RIFF"), uint32(wavHeader-8+w.size))
	h = append(h, "WAVEfmt "...)
	for _, word := range []int{16, pcm | channels<<16, w.rate, w.rate * sampleBytes, sampleBytes | 8*sampleBytes<<16} {
		h = le.AppendUint32(h, uint32(word))
	}
	_, err := w.file.WriteAt(le.AppendUint32(append(h, "data"...), uint32(w.size)), 0)
	return errors.Join(flushErr, err, w.file.Close())
}
