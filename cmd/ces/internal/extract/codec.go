package extract

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
)

// clockRate is the RTP clock of every codec here, even G.722, whose sound has twice the rate.
const clockRate = 8000

// A codec turns frames of a fixed size into sound.
type codec struct {
	frameBytes, frameTicks int
	sampleRate             int
	expand                 func(byte) int16 // if it is built in
	format                 string           // or else its name in ffmpeg
}

func findCodec(name string) (codec, bool) {
	switch strings.ToUpper(name) {
	case "PCMU":
		return codec{1, 1, 8000, expandMuLaw, ""}, true
	case "PCMA":
		return codec{1, 1, 8000, expandALaw, ""}, true
	case "G722":
		return codec{1, 1, 16000, nil, "g722"}, true
	case "G729", "G729A":
		return codec{10, 80, 8000, nil, "g729"}, true
	case "GSM":
		return codec{33, 160, 8000, nil, "gsm"}, true
	}
	return codec{}, false
}

// A G.711 byte is a sign, a segment of three bits that doubles the step, and a step of four.

func expandMuLaw(b byte) int16 {
	const bias = 0x84
	b = ^b
	level := (int16(b&15)<<3+bias)<<(b>>4&7) - bias
	if b&0x80 != 0 {
		return -level
	}
	return level
}

func expandALaw(b byte) int16 {
	b ^= 0x55
	level := int16(b&15)<<4 + 8
	if segment := b >> 4 & 7; segment > 0 {
		level = (level + 0x100) << (segment - 1)
	}
	if b&0x80 == 0 {
		return -level
	}
	return level
}

// A decoderError means that one stream has no sound, and not that the output has failed.
type decoderError struct{ error }

// decode gives use a function that fills its argument with the next samples.
func (c codec) decode(frames io.Reader, use func(next func([]int16) error) error) error {
	if c.expand != nil {
		return use(sampler(frames, 1, func(b []byte) int16 { return c.expand(b[0]) }))
	}
	cmd := exec.Command("ffmpeg", "-v", "error", "-f", c.format, "-i", "pipe:0", "-f", "s16le", "-ac", "1", "-ar", strconv.Itoa(c.sampleRate), "pipe:1")
	var complaint firstLine
	cmd.Stdin, cmd.Stderr = frames, &complaint
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is to finish the results, not to cut them off
	sound, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return decoderError{err}
	}
	err = use(sampler(sound, 2, func(b []byte) int16 { return int16(le.Uint16(b)) }))
	_, drainErr := io.Copy(io.Discard, sound)
	short := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
	if waitErr := cmd.Wait(); short || waitErr != nil && err == nil {
		return decoderError{fmt.Errorf("ffmpeg did not decode it all: %s", complaint)}
	}
	return errors.Join(err, drainErr)
}

func sampler(r io.Reader, size int, convert func([]byte) int16) func([]int16) error {
	r = bufio.NewReader(r)
	var raw []byte
	return func(samples []int16) error {
		raw = append(raw[:0], make([]byte, size*len(samples))...)
		_, err := io.ReadFull(r, raw)
		for i := range samples {
			samples[i] = convert(raw[size*i:])
		}
		return err
	}
}

// firstLine keeps the start of what a program says.
type firstLine []byte

func (l *firstLine) Write(p []byte) (int, error) {
	if len(*l) == 0 {
		line, _, _ := bytes.Cut(p[:min(len(p), 200)], []byte("\n"))
		*l = append(*l, line...)
	}
	return len(p), nil
}
