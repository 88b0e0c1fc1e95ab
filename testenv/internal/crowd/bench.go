package crowd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/internal/wait"
	"customeredge/testenv/internal/testbed"
)

const (
	// benchHosts are called in turn, so that no two clients share a hold.
	benchHosts     = 250
	benchResolvers = 8
	maxPoolSize    = 128
	maxClients     = 65000
)

// Options are the settings of [Bench].
type Options struct {
	CES    string
	Sizes  []int         // of the pool
	Rates  []int         // of new clients, a second
	Delay  time.Duration // the mean, from an answer to its connection
	Length time.Duration // of a run
}

// Bench prints how many clients get through at the first attempt, for each rate
// and pool size.
func Bench(ctx context.Context, w io.Writer, opt Options) error {
	switch {
	case len(opt.Sizes) == 0 || slices.Min(opt.Sizes) < 1 || slices.Max(opt.Sizes) > maxPoolSize:
		return fmt.Errorf("a pool size is from 1 to %d", maxPoolSize)
	case len(opt.Rates) == 0 || slices.Min(opt.Rates) < 1 || opt.Delay <= 0:
		return errors.New("rates and the delay must be above zero")
	case opt.Length < time.Second || float64(slices.Max(opt.Rates))*opt.Length.Seconds() > maxClients:
		return fmt.Errorf("a run lasts at least a second, and has at most %d clients", maxClients)
	}
	fmt.Fprintln(w, "clients/s  pool  clients  Erlang B  served  no address  no answer  wrong host  lookup p50   p95")
	for _, rate := range opt.Rates {
		runs := make([][]visit, len(opt.Sizes))
		group, ctx := errgroup.WithContext(ctx)
		for i, size := range opt.Sizes {
			group.Go(func() (err error) {
				runs[i], err = run(ctx, opt, size, rate)
				return err
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		for i, size := range opt.Sizes {
			report(w, rate, size, 1-erlangB(size, float64(rate)*opt.Delay.Seconds()), runs[i])
		}
	}
	return nil
}

// erlangB is the share of calls that find every one of n lines busy, where load
// is the arrival rate times the mean holding time.
func erlangB(n int, load float64) float64 {
	b := 1.0
	for i := range n {
		b = load * b / (float64(i+1) + load*b)
	}
	return b
}

type visit struct {
	outcome Outcome
	lookup  time.Duration
}

// run sends clients at random moments of opt.Length, to a gateway of their own.
func run(ctx context.Context, opt Options, size, rate int) (_ []visit, err error) {
	bed, err := testbed.Up(Topology(size, benchHosts), testbed.Options{CES: opt.CES})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, bed.Close()) }()
	if err := bed.Start(ctx); err != nil {
		return nil, err
	}
	c, err := Start(ctx, bed)
	if err != nil {
		return nil, err
	}

	random := rand.New(rand.NewPCG(1, uint64(rate)))
	arrivals := make([]time.Duration, int(float64(rate)*opt.Length.Seconds()))
	for n := range arrivals {
		arrivals[n] = time.Duration(random.Int64N(int64(opt.Length)))
	}
	slices.Sort(arrivals)

	visits := make([]visit, len(arrivals))
	var group sync.WaitGroup
	start := time.Now()
	for n, at := range arrivals {
		r := Resolver{c, Client(maxClients + random.IntN(benchResolvers)), bed.Host("gw").Addr()}
		delay := opt.Delay/2 + time.Duration(random.Int64N(int64(opt.Delay)))
		if !wait.For(ctx, at-time.Since(start)) {
			break
		}
		group.Go(func() {
			asked := time.Now()
			addr, err := r.Lookup(ctx, n%benchHosts)
			if visits[n] = (visit{NoAddress, time.Since(asked)}); err == nil && wait.For(ctx, delay) {
				visits[n].outcome = c.Connect(ctx, Client(n), addr, n%benchHosts)
			}
		})
	}
	group.Wait()
	if _, err := bed.Gateway("gw").Status(ctx); err != nil { // or a crash would pass for a full pool
		return nil, err
	}
	return visits, nil
}

func report(w io.Writer, rate, size int, predicted float64, visits []visit) {
	var share [WrongHost + 1]float64
	var lookups []time.Duration
	for _, v := range visits {
		share[v.outcome] += 100 / float64(len(visits))
		lookups = append(lookups, v.lookup)
	}
	slices.Sort(lookups)
	fmt.Fprintf(w, "%9d %5d %8d %8.1f%% %6.1f%% %10.1f%% %9.1f%% %10.1f%% %7d ms %5d\n", rate, size, len(visits), 100*predicted,
		share[Served], share[NoAddress], share[NoAnswer], share[WrongHost],
		lookups[len(lookups)/2].Milliseconds(), lookups[len(lookups)*95/100].Milliseconds())
}
