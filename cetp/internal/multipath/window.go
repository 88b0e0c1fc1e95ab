package multipath

import (
	"slices"
	"time"
)

const (
	// A window has the samples of the last windowTime. It keeps the last few
	// however old they are, since an idle path gives so few.
	windowTime   = 30 * time.Second
	leastSamples = 20
	mostSamples  = 2048
	// sampleGap thins the samples of a measurement. Its counts are in the next one.
	sampleGap     = 20 * time.Millisecond
	recentTime    = 5 * time.Second // for the round trip, which needs fewer
	leastRecent   = 3
	noRoundTrip   = -1
	pdvPercentile = 99
)

// A sample is what one probe from the peer says.
type sample struct {
	at      time.Time
	rtt     time.Duration // or noRoundTrip
	in, out tally
}

// A tally is how many probes have been sent one way, and how many of them arrived.
type tally struct{ sent, arrived uint32 }

// since returns the counts from an earlier tally on.
func (t tally) since(earlier tally) Loss {
	sent := int(int32(t.sent - earlier.sent))
	return Loss{Sent: max(sent, 0), Lost: max(sent-int(int32(t.arrived-earlier.arrived)), 0)}
}

// Loss counts the probes of one direction.
type Loss struct{ Sent, Lost int }

// Share returns the part that was lost, from 0 to 1.
func (l Loss) Share() float64 { return min(float64(l.Lost)/float64(max(l.Sent, 1)), 1) }

// Figures are what has been measured of a path.
type Figures struct {
	RTT     time.Duration // the median, less the time that the peer held each probe
	IPDV    time.Duration // the mean change from one round trip to the next
	PDV     time.Duration // how far the 99th percentile lies over the least
	Out, In Loss

	jitter time.Duration // the median change, which one stall does not move
}

// median sorts its argument.
func median(times []time.Duration) time.Duration {
	slices.Sort(times)
	if len(times) == 0 {
		return 0
	}
	return times[(len(times)-1)/2]
}

type window []sample

func (w *window) add(s sample) {
	if n := len(*w); n >= leastSamples && s.at.Sub((*w)[n-1].at) < sampleGap {
		return
	}
	samples := append(*w, s)
	for len(samples) > mostSamples || len(samples) > leastSamples && s.at.Sub(samples[0].at) > windowTime {
		samples = samples[1:]
	}
	*w = samples
}

func (w window) figures() (f Figures) {
	if len(w) == 0 {
		return f
	}
	first, last := w[0], w[len(w)-1]
	f.In, f.Out = last.in.since(first.in), last.out.since(first.out)

	rtts, changes, recent := make([]time.Duration, 0, len(w)), make([]time.Duration, 0, len(w)), 0
	for _, s := range w {
		if s.rtt == noRoundTrip {
			continue
		}
		if len(rtts) > 0 {
			change := (s.rtt - rtts[len(rtts)-1]).Abs()
			f.IPDV, changes = f.IPDV+change, append(changes, change)
		}
		if last.at.Sub(s.at) < recentTime {
			recent++
		}
		rtts = append(rtts, s.rtt)
	}
	n := len(rtts)
	if n == 0 {
		return f
	}
	f.IPDV /= time.Duration(max(n-1, 1))
	f.RTT, f.jitter = median(slices.Clone(rtts[max(n-max(recent, leastRecent), 0):])), median(changes)
	slices.Sort(rtts)
	f.PDV = rtts[(n*pdvPercentile-1)/100] - rtts[0]
	return f
}
