package extract

import (
	"bufio"
	"errors"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"customeredge/voice"
)

// maxOverlap is how long a stream may go on after the one that replaces it has begun.
const maxOverlap = time.Second

// A reel is the recordings that share a pair of WAV files, one after another.
type reel []*recording

// reelsOf puts what one side sent, in order of its start, on as few reels as it can.
// A new SSRC or port carries a reel on. The same audio on another hop needs its own.
func reelsOf(all []*recording, side voice.Side) (reels []reel) {
	for _, r := range all {
		if r.leg.From != side {
			continue
		}
		i := slices.IndexFunc(reels, func(reel reel) bool {
			before := reel[len(reel)-1]
			return before.last.Sub(r.first) < min(maxOverlap, before.last.Sub(before.first)/2)
		})
		if i < 0 {
			i, reels = len(reels), append(reels, nil)
		}
		reels[i] = append(reels[i], r)
	}
	return reels
}

// render writes the two files, which start at origin.
func (reel reel) render(name string, origin time.Time) error {
	rate := 0
	for _, r := range reel {
		for _, p := range r.parts {
			rate = max(rate, p.sampleRate)
		}
	}
	sent, err := createWAV(name+"-sent.wav", rate)
	if err != nil {
		return err
	}
	heard, err := createWAV(name+"-heard.wav", rate)
	if err != nil {
		return errors.Join(err, sent.close())
	}
	for _, r := range reel {
		sent.cue(r.first.Sub(origin))
		heard.cue(r.first.Sub(origin))
		err = errors.Join(err, r.render(sent, heard))
	}
	return errors.Join(err, sent.close(), heard.close())
}

func (r *recording) render(sent, heard *wav) (err error) {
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
	return err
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
