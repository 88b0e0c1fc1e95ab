package voice

import (
	"math"
	"strings"
	"time"
)

// The narrowband E-model of ITU-T G.107, with every input that a capture
// cannot show left at its default.
const (
	defaultRating = 93.2
	maxBurstRatio = 2 // past which the model holds only for slight loss
)

// impairment gives a codec's Ie, for its distortion, and Bpl, for how well it
// bears loss. Others are rated as G.711 with loss concealment.
func impairment(codec string) (ie, bpl float64) {
	switch strings.ToUpper(codec) {
	case "G729", "G729A":
		return 11, 19
	case "G723":
		return 15, 16.1
	case "GSM":
		return 20, 10
	case "ILBC":
		return 11, 32
	case "G726-32":
		return 7, 25.1
	}
	return 0, 25.1
}

// estimateMOS rates a conversation from the share of packets that were not
// played, the mean length of their runs, and the delay from mouth to ear.
func estimateMOS(codec string, loss, meanBurst float64, delay time.Duration) float64 {
	ie, bpl := impairment(codec)
	burstRatio := min(max(meanBurst*(1-loss), 1), maxBurstRatio)
	percent := 100 * loss
	r := defaultRating - delayImpairment(delay) - ie - (95-ie)*percent/(percent/burstRatio+bpl)
	if r <= 0 {
		return 1
	}
	return max(1, 1+0.035*r+r*(r-60)*(100-r)*7e-6)
}

// delayImpairment is Idd, the harm that delay does even without echo.
func delayImpairment(delay time.Duration) float64 {
	x := math.Log2(float64(delay) / float64(100*time.Millisecond))
	if x <= 0 {
		return 0
	}
	knee := func(x float64) float64 { return math.Pow(1+math.Pow(x, 6), 1.0/6) }
	return 25 * (knee(x) - 3*knee(x/3) + 2)
}
