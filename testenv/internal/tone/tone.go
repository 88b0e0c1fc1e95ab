// Package tone makes a pure tone and finds it again in a recording. Both are
// WAV files of telephone audio: 8 kHz, 16 bits, one channel.
package tone

import (
	"encoding/binary"
	"math"
	"math/cmplx"
	"time"
)

const (
	rate       = 8000
	headerSize = 44
	amplitude  = 10000

	// A recording is judged in windows of one voice packet, so a lost packet
	// spoils little. That tells apart tones that are 50 Hz from each other.
	window        = 20 * time.Millisecond
	windowSamples = int(rate * window / time.Second)
	minPurity     = 0.8 // the tone's share of a window's energy
	minLevel      = amplitude / 10
)

// WAV returns a file that plays a tone for a time.
func WAV(hz int, length time.Duration) []byte {
	le := binary.LittleEndian
	samples := int(length * rate / time.Second)
	b := make([]byte, 0, headerSize+2*samples)
	b = le.AppendUint32(append(b, "RIFF"...), uint32(headerSize-8+2*samples))
	b = le.AppendUint32(append(b, "WAVEfmt "...), 16)
	b = le.AppendUint16(le.AppendUint16(b, 1), 1)         // PCM, channels
	b = le.AppendUint32(le.AppendUint32(b, rate), 2*rate) // samples and bytes a second
	b = le.AppendUint16(le.AppendUint16(b, 2), 16)        // bytes and bits a sample
	b = le.AppendUint32(append(b, "data"...), uint32(2*samples))
	for i := range samples {
		b = le.AppendUint16(b, uint16(int16(amplitude*math.Sin(phase(hz, i)))))
	}
	return b
}

// Length returns how much of a recording is the tone. It ignores the sizes in
// the header, which a recorder fills in only when it has finished.
func Length(wav []byte, hz int) time.Duration {
	var total time.Duration
	for pcm := wav[min(len(wav), headerSize):]; len(pcm) >= 2*windowSamples; pcm = pcm[2*windowSamples:] {
		if isTone(pcm, hz) {
			total += window
		}
	}
	return total
}

// isTone compares one term of the first window's Fourier transform to its energy.
func isTone(pcm []byte, hz int) bool {
	var term complex128
	var energy float64
	for i := range windowSamples {
		s := float64(int16(binary.LittleEndian.Uint16(pcm[2*i:])))
		term += cmplx.Rect(s, phase(hz, i))
		energy += s * s
	}
	n := float64(windowSamples)
	level := 2 * cmplx.Abs(term) / n
	return level >= minLevel && level*level*n/2 >= minPurity*energy
}

func phase(hz, sample int) float64 { return 2 * math.Pi * float64(hz*sample%rate) / rate }
