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
	Point       int            `json:"point"` // 1 or 2
	Source      netip.AddrPort `json:"source"`
	Destination netip.AddrPort `json:"destination"`
}

// only counts the packets that one point saw and the other should have.
func (p *pair) only(point int) int64 {
	first, last := p.first[point], p.last[point]
	between := last.packets - first.packets + 1 - p.lag.n
	return first.alone + between + p.views[point].alone - last.alone
}

func (p *pair) path(offset *time.Duration) Path {
	corrected := p.lag.mean()
	if offset != nil {
		corrected -= *offset
	}
	// Upstream has the higher TTL, the packets that the other lacks, and the
	// earlier times. Each can mislead, the clocks most of all.
	votes := 2*cmp.Compare(p.views[0].ttl, p.views[1].ttl) + 2*cmp.Compare(p.only(0), p.only(1)) + cmp.Compare(corrected, 0)
	from, to, mean, least, most := 0, 1, p.lag.mean(), p.lag.least, p.lag.most
	if votes < 0 {
		from, to, mean, least, most, corrected = 1, 0, -mean, -most, -least, -corrected
	}
	lost := p.only(from)
	path := Path{
		SSRC: p.views[0].ssrc, From: p.views[from].Crossing, To: p.views[to].Crossing,
		Sent: p.lag.n + lost, Lost: lost, LossPercent: percentOf(lost, p.lag.n+lost), Missed: p.only(to),
		DelayMs: inMs(mean), MinDelayMs: inMs(least), MaxDelayMs: inMs(most),
	}
	if offset != nil {
		path.CorrectedDelayMs = new(inMs(corrected))
	}
	return path
}
