package tone

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestOnlyTheToneIsFound(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 50 {
		hz := 300 + rng.IntN(3100)
		wav := WAV(hz, time.Second)
		if got := Length(wav, hz); got != time.Second {
			t.Errorf("found %v of a second at %d Hz", got, hz)
		}
		noise, silence := slices.Clone(wav), slices.Clone(wav)
		for i := headerSize; i < len(wav); i++ {
			noise[i], silence[i] = byte(rng.Uint32()), 0
		}
		for name, other := range map[string][]byte{
			"noise": noise, "silence": silence, "higher": WAV(hz+50, time.Second), "lower": WAV(hz-50, time.Second),
		} {
			if got := Length(other, hz); got != 0 {
				t.Errorf("found %v of %d Hz in %s", got, hz, name)
			}
		}
	}
}

func FuzzLength(f *testing.F) {
	wav := WAV(440, 3*window)
	f.Add(wav)
	f.Add(wav[:len(wav)-1])
	f.Add(wav[:10])
	f.Fuzz(func(t *testing.T, wav []byte) {
		if got, whole := Length(wav, 440), time.Duration(len(wav)/2)*time.Second/rate; got > whole {
			t.Errorf("found %v in a file of %v", got, whole)
		}
	})
}
