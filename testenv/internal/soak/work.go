package soak

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

const (
	workPause   = 2 * time.Second
	workTimeout = 8 * time.Second

	// Each work must succeed at half its tries, and on average once in this long.
	slowestPace = 20 * time.Second
	// Nor may it ever go this long without a success.
	longestGap = 2 * time.Minute
)

// errCorrupt marks a failure that no fault excuses.
var errCorrupt = errors.New("corrupt")

// A work is one kind of traffic on one path, and its score.
type work struct {
	name string
	kind kind
	size int // the bytes that a success has moved, at least
	do   func(context.Context) error
	conn net.Conn // that it holds, if any

	good, failed, corrupt int
	cause                 error // of the first corruption, or else of the last failure
	lastGood              time.Time
	gap                   time.Duration // the longest between two successes
}

func (w *work) try(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, workTimeout)
	defer cancel()
	err := w.do(ctx)
	if err != nil && w.corrupt == 0 {
		w.cause = err
	}
	switch {
	case err == nil:
		w.good++
		w.gap, w.lastGood = max(w.gap, time.Since(w.lastGood)), time.Now()
	case errors.Is(err, errCorrupt):
		w.corrupt++
	default:
		w.failed++
	}
	return err
}

func reportWorks(w io.Writer, works []*work, length time.Duration) (err error) {
	fmt.Fprintf(w, "\n%-38s %6s %7s %8s %12s\n", "Work", "Good", "Failed", "Corrupt", "Longest gap")
	for _, k := range works {
		fmt.Fprintf(w, "%-38s %6d %7d %8d %12v\n", k.name, k.good, k.failed, k.corrupt, k.gap.Round(time.Second))
		switch {
		case k.corrupt > 0:
			err = errors.Join(err, fmt.Errorf("%s: %w", k.name, k.cause))
		case k.good < max(k.failed, int(length/slowestPace)) || k.gap > longestGap:
			err = errors.Join(err, fmt.Errorf("%s succeeded too seldom; its last error: %v", k.name, k.cause)) //nolint:errorlint // There may be none.
		}
	}
	return err
}
