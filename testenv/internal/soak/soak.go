// Package soak runs mixed traffic through several sites while it disturbs them, and then
// checks that nothing was corrupted and that nothing is left. The sites have IPv6, one is
// reached only through a relay, and one is a pair of routers.
package soak

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"customeredge/internal/terminal"
	"customeredge/internal/wait"
	"customeredge/testenv/internal/testbed"
)

// Options say how to run a soak.
type Options struct {
	CES    string // the gateway's binary
	Length time.Duration
	Seed   uint64 // for the order of the faults
}

// Run soaks a bed of its own, and writes a report.
func Run(ctx context.Context, w io.Writer, opt Options) (err error) {
	bed, err := testbed.Up(topology(), testbed.Options{CES: opt.CES})
	if err != nil {
		return err
	}
	defer func() {
		if err != nil && ctx.Err() == nil {
			for _, g := range bed.Gateways() {
				if g.Daemon != nil {
					fmt.Fprintf(w, "\n--- the log of %s\n%s", g.Name, terminal.Scrub(g.Daemon.Output()))
				}
			}
		}
		err = errors.Join(err, bed.Close())
	}()
	pair, err := start(ctx, bed)
	if err != nil {
		return err
	}
	if err := startServers(ctx, bed); err != nil {
		return err
	}
	idle, err := idleCounts(ctx, bed)
	if err != nil {
		return err
	}
	works, err := newWorks(ctx, bed)
	if err != nil {
		return err
	}

	for _, holder := range slices.Sorted(maps.Keys(idle)) {
		fmt.Fprintf(w, "Before the traffic, %s has %v\n", holder, map[string]int(idle[holder]))
	}
	fmt.Fprintf(w, "\nSoaking for %v, with seed %d.\n", opt.Length, opt.Seed)
	faults := append(newFaults(bed), pairFaults(pair)...)
	if err := soak(ctx, w, opt, works, faults); err != nil {
		return err
	}
	recovered := recoverAll(ctx, works)
	counted, err := gatherProof(ctx, bed)
	verdict := errors.Join(reportFaults(w, faults), reportWorks(w, works, opt.Length), recovered, err, counted.report(w, works))
	return errors.Join(verdict, settle(ctx, w, bed, idle))
}

// soak repeats each work, with faults, until the time is up. Nothing is cut short.
func soak(ctx context.Context, log io.Writer, opt Options, works []*work, faults []*fault) error {
	running, stop := context.WithTimeout(ctx, opt.Length)
	defer stop()
	var group sync.WaitGroup
	for i, w := range works {
		w.lastGood = time.Now()
		group.Go(func() {
			for pause := workPause * time.Duration(i) / time.Duration(len(works)); wait.For(running, pause); pause = workPause {
				_ = w.try(ctx) // it keeps its own score
			}
		})
	}
	err := disturb(ctx, running, log, faults, opt.Seed)
	stop()
	group.Wait()
	return errors.Join(err, ctx.Err())
}

// recoverAll checks that every work succeeds again once the faults are over, and then ends it.
func recoverAll(ctx context.Context, works []*work) error {
	errs := make([]error, len(works))
	var group sync.WaitGroup
	for i, w := range works {
		group.Go(func() {
			if w.conn != nil {
				defer w.conn.Close()
			}
			if err := testbed.Until(ctx, func() error { return w.try(ctx) }); err != nil {
				errs[i] = fmt.Errorf("%s does not recover: %w", w.name, err)
			}
		})
	}
	group.Wait()
	return errors.Join(errs...)
}
