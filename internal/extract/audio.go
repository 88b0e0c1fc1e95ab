package extract

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"customeredge/voice"
)

// NewAudio returns a Writer of two WAV files in dir for each stream: as it was
// sent, and as it was heard through a jitter buffer. It calls warn for a stream
// that it cannot decode.
//
// While a stream runs, its frames and their places go to working files. At its
// end they are decoded, so no more than one ffmpeg runs at a time.
func NewAudio(dir string, buffer time.Duration, warn func(string)) (Writer, error) {
	if err := os.MkdirAll(dir, dirMode); err != nil {
		return nil, err
	}
	work, err := os.MkdirTemp(dir, ".work")
	_, missing := exec.LookPath("ffmpeg")
	return &audio{dir: dir, work: work, buffer: buffer, ffmpeg: missing == nil, warn: warn, streams: map[int]*recording{}}, err
}

type audio struct {
	dir, work string
	buffer    time.Duration
	ffmpeg    bool
	warn      func(string)
	streams   map[int]*recording
}

// A recording is a stream in progress.
type recording struct {
	name    string
	playout playout
	order   order[piece]
	parts   map[string]*part // by codec
	flaw    string           // the first reason for leaving something out
}

// A part is what a stream has in one codec.
type part struct {
	codec
	frames, places *file
}

// A piece is one packet's sound.
type piece struct {
	part        *part
	frames      []byte
	sent, heard time.Duration
}

const placeSize = 3 * 8

func (p piece) write() error {
	var place [placeSize]byte
	le.PutUint64(place[0:], uint64(p.sent))
	le.PutUint64(place[8:], uint64(p.heard))
	le.PutUint64(place[16:], uint64(len(p.frames)/p.part.frameBytes*p.part.frameTicks))
	return errors.Join(p.part.frames.write(p.frames), p.part.places.write(place[:]))
}

func (a *audio) Packet(p *voice.Packet) error {
	name := strings.ToUpper(p.Format.Name)
	if p.Kind != voice.KindRTP || p.Duplicate || name == "CN" || name == "TELEPHONE-EVENT" {
		return nil
	}
	r := a.streams[p.Stream]
	if r == nil {
		r = &recording{name: streamName(p), playout: playout{buffer: a.buffer}, parts: map[string]*part{}}
		a.streams[p.Stream] = r
	}
	c, known := findCodec(name)
	if flaw := a.obstacle(p, c, known); flaw != "" {
		r.flaw = cmp.Or(r.flaw, flaw)
		return nil
	}
	if r.parts[name] == nil {
		r.parts[name] = &part{c, newFile(a.work, r.name+"."+name), newFile(a.work, r.name+"."+name+".places")}
	}
	frames := p.Payload[:len(p.Payload)/c.frameBytes*c.frameBytes] // less G.729's comfort noise
	sent, heard := r.playout.place(p.RTP, p.Index)
	return r.order.add(p.Index, piece{r.parts[name], slices.Clone(frames), sent, heard}, piece.write)
}

// obstacle says why a packet cannot be decoded, if so.
func (a *audio) obstacle(p *voice.Packet, c codec, known bool) string {
	switch {
	case p.Format.Encrypted:
		return "it is encrypted"
	case p.Format.Name == "":
		return fmt.Sprintf("no SDP says what payload type %d is", p.RTP.PayloadType)
	case !known || p.Format.ClockRate != clockRate:
		return fmt.Sprintf("there is no decoder for %s/%d", p.Format.Name, p.Format.ClockRate)
	case c.expand == nil && !a.ffmpeg:
		return p.Format.Name + " needs ffmpeg, which is not installed"
	case len(p.Data) < p.Length:
		return "its packets are cut off by the snap length"
	}
	return ""
}

func (a *audio) EndStream(id int) error {
	r := a.streams[id]
	if r == nil {
		return nil
	}
	delete(a.streams, id)
	if len(r.parts) == 0 {
		a.warn(fmt.Sprintf("stream %d has no WAV: %s", id, r.flaw))
		return nil
	}
	if err := r.order.release(0, piece.write); err != nil {
		return err
	}
	err := r.render(a.dir)
	if r.flaw != "" {
		a.warn(fmt.Sprintf("part of stream %d is not in its WAV: %s", id, r.flaw))
	}
	return err
}

func (r *recording) render(dir string) error {
	rate := 0
	for _, p := range r.parts {
		rate = max(rate, p.sampleRate)
	}
	sent, err := createWAV(filepath.Join(dir, r.name+"-sent.wav"), rate)
	if err != nil {
		return err
	}
	heard, err := createWAV(filepath.Join(dir, r.name+"-heard.wav"), rate)
	if err != nil {
		return errors.Join(err, sent.close())
	}
	for _, name := range slices.Sorted(maps.Keys(r.parts)) {
		partErr := r.parts[name].render(sent, heard)
		if _, ok := errors.AsType[decoderError](partErr); ok {
			r.flaw, partErr = partErr.Error(), nil
		}
		err = errors.Join(err, partErr)
	}
	if sent.full {
		r.flaw = "the format ends at 4 GiB"
	}
	return errors.Join(err, sent.close(), heard.close())
}

func (p *part) render(sent, heard *wav) error {
	frames, err := p.frames.reopen()
	if err != nil {
		return err
	}
	defer frames.Close()
	places, err := p.places.reopen()
	if err != nil {
		return err
	}
	defer places.Close()
	return p.decode(frames, func(next func([]int16) error) error {
		var samples []int16
		var place [placeSize]byte
		for r := bufio.NewReader(places); ; {
			if _, err := io.ReadFull(r, place[:]); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			samples = append(samples[:0], make([]int16, int(le.Uint64(place[16:]))*p.sampleRate/clockRate)...)
			if err := next(samples); err != nil {
				return err
			}
			for i, w := range [...]*wav{sent, heard} {
				if err := w.put(time.Duration(le.Uint64(place[8*i:])), samples, p.sampleRate); err != nil {
					return err
				}
			}
		}
	})
}

// reopen turns a working file into one that is only to be read, and is gone once closed.
func (f *file) reopen() (*os.File, error) {
	if err := f.flush(); err != nil {
		return nil, err
	}
	defer os.Remove(f.name)
	return os.Open(f.name)
}

func (*audio) EndCall(uint64) error { return nil }
func (a *audio) Close() error       { return os.RemoveAll(a.work) }
