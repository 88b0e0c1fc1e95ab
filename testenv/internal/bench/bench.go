// Package bench measures ces beside the things that it would replace.
//
// Each contender of a row has a bed of its own, so none pays for another's
// hooks. They take turns in short runs, and a ratio is formed within each round,
// which cancels slow changes in the machine's load.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"customeredge/testenv/internal/testbed"
)

// Options say what to measure and for how long.
type Options struct {
	CES       string   // the gateway's binary
	WireGuard string   // that of wireguard-go, for the row "tunnel"
	Rows      []string // empty means all
	Rounds    int
	Length    time.Duration // of one run
}

// A row is one kind of work.
type row struct {
	name, title, unit string
	contenders        []contender // ces, then its rivals
	target            float64     // for the ratio of ces to the first rival

	// measure does the work for a time, and returns a rate: more is better.
	measure func(ctx context.Context, bed *testbed.Bed, length time.Duration) (float64, error)
}

// A contender is one way to do a row's work.
type contender struct {
	name     string
	topology func() *testbed.Topology
	start    func(context.Context, *testbed.Bed) error
	// verify runs last, and fails if something else did the work.
	verify func(context.Context, *testbed.Bed) error
}

func rows(opt Options) []row {
	return []row{
		{name: "tcp", title: "bulk TCP", unit: "Gb/s", contenders: forwarders(), target: 0.95, measure: bulkTCP},
		{name: "udp", title: "172-byte UDP", unit: "thousand packets/s", contenders: forwarders(), target: 1.05, measure: smallUDP},
		{name: "tunnel", title: "bulk TCP between sites", unit: "Gb/s", contenders: tunnels(opt.WireGuard), target: 0.95, measure: tunnelTCP},
	}
}

// Rows returns the names of the rows.
func Rows() []string {
	var names []string
	for _, r := range rows(Options{}) {
		names = append(names, r.name)
	}
	return append(names, lookupRow)
}

// Run measures the rows and prints each. A missed target is printed, and is no
// error.
func Run(ctx context.Context, out io.Writer, opt Options) error {
	if opt.Rounds < 1 || opt.Length < time.Second || opt.Length > time.Minute {
		return errors.New("a benchmark needs at least one round, and runs of 1s to 1m")
	}
	fmt.Fprintf(out, "Median (least to most) of %d alternating runs of %v.\n", opt.Rounds, opt.Length)
	wanted := func(row string) bool { return len(opt.Rows) == 0 || slices.Contains(opt.Rows, row) }
	for _, r := range rows(opt) {
		if !wanted(r.name) {
			continue
		}
		fmt.Fprintf(out, "\n%s, %s\n", r.title, r.unit)
		rates, err := r.run(ctx, opt)
		if err != nil {
			return fmt.Errorf("%s: %w", r.title, err)
		}
		r.report(out, rates)
	}
	if wanted(lookupRow) {
		return runLookups(ctx, out, opt)
	}
	return nil
}

// run returns the rates by contender and round.
func (r row) run(ctx context.Context, opt Options) (rates [][]float64, err error) {
	var beds []*testbed.Bed
	defer func() {
		for _, bed := range beds {
			err = errors.Join(err, bed.Close())
		}
	}()
	for _, c := range r.contenders {
		bed, err := testbed.Up(c.topology(), testbed.Options{CES: opt.CES})
		if err != nil {
			return nil, err
		}
		beds = append(beds, bed)
		if err := c.start(ctx, bed); err != nil {
			return nil, fmt.Errorf("%s: %w", c.name, err)
		}
	}
	rates = make([][]float64, len(beds))
	for round := range opt.Rounds {
		for turn := range beds {
			i := (round + turn) % len(beds) // nobody is always first
			rate, err := r.measure(ctx, beds[i], opt.Length)
			if err == nil && rate <= 0 {
				err = errors.New("nothing arrived")
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", r.contenders[i].name, err)
			}
			rates[i] = append(rates[i], rate)
		}
	}
	for i, c := range r.contenders {
		if err := c.verify(ctx, beds[i]); err != nil {
			return nil, fmt.Errorf("%s: %w", c.name, err)
		}
	}
	return rates, nil
}
