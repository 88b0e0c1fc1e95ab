package voice

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sync/errgroup"

	"customeredge/voice/internal/capture"
)

// A Comparison describes two captures as a whole.
type Comparison struct {
	// ClockOffsetMs is how far the second clock is ahead of the first, if the
	// delay is the same each way. It is nil unless media went both ways.
	ClockOffsetMs *float64 `json:"clock_offset_ms,omitempty"`
	// Unmatched counts the streams that only the first, or second, point saw.
	Unmatched [2]int64 `json:"unmatched_streams"`
}

// Compare matches the RTP packets in the captures from two points, by SSRC,
// sequence number and timestamp, so addresses may differ. It gives each Path
// to each as it ends. The sources are read twice, so they must be regular
// files. Of o, only the filters and Warning apply. It warns about the clocks and
// the second capture; what is wrong with the first is for [Analyze] to say.
func Compare(ctx context.Context, first, second Source, o Options, each func(Path) error) (Comparison, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	sources := [2]Source{first, second}
	var surveys [2]survey
	group, surveying := errgroup.WithContext(ctx)
	for i, src := range sources {
		group.Go(func() error {
			c, err := openCursor(surveying, src, func(*capture.Batch) {})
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
	if o.Warning == nil {
		o.Warning = func(string) {}
	}
	warnings := [2]func(string){nil, func(text string) { o.Warning("at point 2: " + text) }}
	for i, src := range sources {
		analyzers[i] = newAnalyzer(Options{
			PayloadTypes: o.PayloadTypes, MinLength: o.MinLength, Warning: warnings[i],
			Packet: func(p *Packet) error { m.sight(i, p); return nil },
			Stream: func(s Stream) error { m.end(i, s.ID); return nil },
		})
		var err error
		if cursors[i], err = openCursor(ctx, src, analyzers[i].progress); unlessEOF(err) != nil {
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
	result := m.close(o.Warning)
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
	progress func(*capture.Batch)
}

// openCursor returns a cursor at the first packet, or with io.EOF if there is none.
func openCursor(ctx context.Context, src Source, progress func(*capture.Batch)) (*cursor, error) {
	if len(src.files) == 0 {
		return nil, errors.New("only files can be compared")
	}
	for _, name := range src.files {
		if info, err := os.Stat(name); name == capture.Stdin || err == nil && !info.Mode().IsRegular() {
			return nil, fmt.Errorf("%q cannot be compared: it has to be a file that can be read twice", name)
		}
	}
	c := &cursor{pipeline: capture.Start(ctx, capture.NewFiles(src.files)), progress: progress}
	return c, c.next()
}

func (c *cursor) next() error {
	for c.packet = nil; len(c.rest) == 0; {
		b, err := c.pipeline.Next()
		if err != nil {
			return err
		}
		c.rest = b.Packets
		c.progress(b)
	}
	c.packet, c.rest = &c.rest[0], c.rest[1:]
	return nil
}
