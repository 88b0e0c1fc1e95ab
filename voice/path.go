package voice

import (
	"cmp"
	"net/netip"
	"time"
)

// A Path is what became of one stream between two points of capture.
type Path struct {
	SSRC        uint32   `json:"ssrc"`
	From        Crossing `json:"from"`
	To          Crossing `json:"to"`
	Sent        int64    `json:"sent"` // passed From while both captures ran
	Lost        int64    `json:"lost"` // of those, never passed To
	LossPercent float64  `json:"loss_percent"`
	Missed      int64    `json:"missed"` // passed To, though the capture at From lacks them

	// The one-way delay as the two clocks have it, so with their offset.
	DelayMs    float64 `json:"delay_ms"` // the mean
	MinDelayMs float64 `json:"min_delay_ms"`
	MaxDelayMs float64 `json:"max_delay_ms"`
	// CorrectedDelayMs is the mean with Comparison.ClockOffsetMs taken out.
	CorrectedDelayMs *float64 `json:"corrected_delay_ms,omitempty"`
}

// A Crossing is a stream as one point saw it.
type Crossing struct {
	Point       int            `json:"point"` // from 1
	Source      netip.AddrPort `json:"source"`
	Destination netip.AddrPort `json:"destination"`
}

// A Hop is a Path from one point that a stream passed to the next.
type Hop struct {
	Path
	// Stream, Call and Sender are as [Analyze] has them at the first point. They
	// are zero for a stream that did not pass there.
	Stream int    `json:"stream,omitzero"`
	Call   uint64 `json:"call,omitzero"`
	Sender Side   `json:"sender,omitzero"`
	// IDs are the stream's in an analysis of From's capture, and of To's.
	IDs     [2]int      `json:"-"`
	Windows []HopWindow `json:"windows"`
}

// A HopWindow is 15 seconds of a Hop, by the times at its From.
type HopWindow struct {
	Start       time.Time `json:"start"`
	Sent        int64     `json:"sent"`
	Lost        int64     `json:"lost"`
	LossPercent float64   `json:"loss_percent"`
	DelayMs     *float64  `json:"delay_ms,omitempty"` // the mean, if any packet came through
	MaxDelayMs  *float64  `json:"max_delay_ms,omitempty"`
}

// only counts the packets that one side saw and the other should have, in the part of that
// side's view from one count to another. Of the packets in that part, matched were seen by both.
func (p *pair) only(side int, from, to progress, matched int64) int64 {
	first, last := p.first[side], p.last[side]
	between := max(min(to.packets, last.packets)-max(from.packets, first.packets-1), 0) - matched
	return max(min(to.alone, first.alone)-from.alone, 0) + between + max(to.alone-max(from.alone, last.alone), 0)
}

func (p *pair) onlyAt(side int) int64 {
	return p.only(side, progress{}, p.views[side].against(p.views[1-side]), p.lag.n)
}

// orient finds which side is upstream. That has the higher TTL, the packets that
// the other lacks, and the earlier times. Each can mislead, the clocks most of all.
func (p *pair) orient() {
	votes := 2*cmp.Compare(p.views[0].ttl, p.views[1].ttl) + 2*cmp.Compare(p.onlyAt(0), p.onlyAt(1)) + cmp.Compare(p.corrected(), 0)
	if votes < 0 {
		p.upstream = 1
	}
}

func (p *pair) from() *view { return p.views[p.upstream] }
func (p *pair) to() *view   { return p.views[1-p.upstream] }

func (p *pair) corrected() time.Duration {
	if p.offset == nil {
		return p.lag.mean()
	}
	return p.lag.mean() - *p.offset
}

// delay turns lags of the second side into delays on the way downstream.
func (p *pair) delay(lag spread) spread {
	if p.upstream == 0 {
		return lag
	}
	return spread{lag.n, -lag.sum, -lag.most, -lag.least}
}

func (p *pair) hop() Hop {
	from, to, delay := p.from(), p.to(), p.delay(p.lag)
	lost := p.onlyAt(p.upstream)
	h := Hop{IDs: [2]int{from.id, to.id}, Windows: p.windows(), Path: Path{
		SSRC: from.ssrc, From: from.Crossing, To: to.Crossing,
		Sent: delay.n + lost, Lost: lost, LossPercent: percentOf(lost, delay.n+lost), Missed: p.onlyAt(1 - p.upstream),
		DelayMs: inMs(delay.mean()), MinDelayMs: inMs(delay.least), MaxDelayMs: inMs(delay.most),
	}}
	if p.offset != nil {
		h.CorrectedDelayMs = new(inMs(p.corrected() * time.Duration(1-2*p.upstream)))
	}
	return h
}

func (p *pair) windows() []HopWindow {
	windows, before, lags := []HopWindow{}, progress{}, p.lags[p.upstream]
	for i, stretch := range p.from().stretches {
		var delay spread
		if i < len(lags) {
			delay = p.delay(lags[i])
		}
		after := stretch.progress[p.to().Point-1]
		lost := p.only(p.upstream, before, after, delay.n)
		w := HopWindow{stretch.start, delay.n + lost, lost, percentOf(lost, delay.n+lost), delay.meanMs(), nil}
		if before = after; delay.n > 0 {
			w.MaxDelayMs = new(inMs(delay.most))
		}
		if w.Sent > 0 {
			windows = append(windows, w)
		}
	}
	return windows
}
