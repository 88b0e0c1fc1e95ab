package voice

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/voice/internal/capture"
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

// A Comparison describes two captures as a whole.
type Comparison struct {
	// ClockOffsetMs is how far the second clock is ahead of the first, if the
	// delay is the same each way. It is nil unless media went both ways.
	ClockOffsetMs *float64 `json:"clock_offset_ms,omitempty"`
	// Unmatched counts the streams that only the first, or second, point saw.
	Unmatched [2]int64 `json:"unmatched_streams"`
	Warnings  []string `json:"warnings"`
}

// Compare matches the RTP packets in the captures from two points, by SSRC,
// sequence number and timestamp, so addresses may differ. It gives each Path
// to each as it ends. The sources are read twice, so they must be regular
// files. Of o, only the filters and Warning apply.
func Compare(ctx context.Context, first, second Source, o Options, each func(Path) error) (Comparison, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	sources := [2]Source{first, second}
	var surveys [2]survey
	group, surveying := errgroup.WithContext(ctx)
	for i, src := range sources {
		group.Go(func() error {
			c, err := openCursor(surveying, src, func(string) {})
			for ; err == nil; err = c.next() {
				surveys[i].add(c.packet)
			}
			return unlessEOF(err)
		})
	}
	if err := group.Wait(); err != nil {
		return Comparison{}, err
	}

	m := newMatcher(&surveys, each)
	var cursors [2]*cursor
	var analyzers [2]*analyzer
	for i, src := range sources {
		analyzers[i] = newAnalyzer(Options{
			PayloadTypes: o.PayloadTypes, MinLength: o.MinLength,
			Packet: func(p *Packet) error { m.sight(i, p); return nil },
			Stream: func(s Stream) error { m.end(i, s.ID); return nil },
		})
		var err error
		if cursors[i], err = openCursor(ctx, src, analyzers[i].warn); unlessEOF(err) != nil {
			return Comparison{}, err
		}
	}
	for m.err == nil && (cursors[0].packet != nil || cursors[1].packet != nil) {
		i := 0
		if a, b := cursors[0].packet, cursors[1].packet; a == nil || b != nil && m.aligned(1, b.Time).Before(a.Time) {
			i = 1
		}
		m.advance(m.aligned(i, cursors[i].packet.Time))
		analyzers[i].take(cursors[i].packet)
		if err := unlessEOF(cursors[i].next()); err != nil {
			return Comparison{}, err
		}
	}
	analyzers[0].close()
	analyzers[1].close()
	result := m.close()
	result.Warnings = slices.Concat(result.Warnings, analyzers[0].summary.Warnings, analyzers[1].summary.Warnings)
	if o.Warning != nil {
		for _, w := range result.Warnings {
			o.Warning(w)
		}
	}
	return result, m.err
}

func unlessEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// A cursor steps through a capture one packet at a time.
type cursor struct {
	pipeline *capture.Pipeline
	packet   *capture.Packet // nil at the end
	rest     []capture.Packet
	warn     func(string)
}

// openCursor returns a cursor at the first packet, or with io.EOF if there is none.
func openCursor(ctx context.Context, src Source, warn func(string)) (*cursor, error) {
	if len(src.files) == 0 {
		return nil, errors.New("only files can be compared")
	}
	for _, name := range src.files {
		if info, err := os.Stat(name); name == capture.Stdin || err == nil && !info.Mode().IsRegular() {
			return nil, fmt.Errorf("%q cannot be compared: it has to be a file that can be read twice", name)
		}
	}
	c := &cursor{pipeline: capture.Start(ctx, capture.NewFiles(src.files)), warn: warn}
	return c, c.next()
}

func (c *cursor) next() error {
	for c.packet = nil; len(c.rest) == 0; {
		b, err := c.pipeline.Next()
		if err != nil {
			return err
		}
		if c.rest = b.Packets; b.Warning != "" {
			c.warn(string(b.Warning))
		}
	}
	c.packet, c.rest = &c.rest[0], c.rest[1:]
	return nil
}

// clockWarning says how far the delays can be trusted.
func clockWarning(offset *time.Duration, negative bool) string {
	text := "one-way delays include any offset between the two clocks"
	if negative {
		text = "the two clocks are offset: packets seem to arrive before they leave, so one-way delays are wrong"
	}
	switch {
	case offset == nil:
		return text + "; with media going only one way, the offset cannot be estimated"
	case *offset < 0:
		return fmt.Sprintf("%s; if the delay is the same each way, the second clock is %v behind", text, -offset.Round(time.Microsecond))
	}
	return fmt.Sprintf("%s; if the delay is the same each way, the second clock is %v ahead", text, offset.Round(time.Microsecond))
}
