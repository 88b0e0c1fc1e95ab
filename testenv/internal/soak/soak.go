// Package soak runs mixed traffic through two sites while it disturbs them, and
// then checks that nothing was corrupted and that nothing is left.
package soak

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"customeredge/internal/terminal"
	"customeredge/testenv/internal/testbed"
)

// A restart would wipe out the evidence of a leak, so one gateway has none. The
// other can still leak through its disk and its eBPF maps.
const (
	steady    = "gwa"
	restarted = "gwb"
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
	if err := bed.Start(ctx); err != nil {
		return err
	}
	works, err := startWorks(ctx, bed)
	if err != nil {
		return err
	}
	idle, err := idleCounts(ctx, bed)
	if err != nil {
		return err
	}

	fmt.Fprintf(w, "Soaking for %v, with seed %d.\n", opt.Length, opt.Seed)
	faults := newFaults(bed)
	if err := soak(ctx, opt, works, faults); err != nil {
		return err
	}
	recovered := recoverAll(ctx, works)
	verdict := errors.Join(reportFaults(w, faults), reportWorks(w, works, opt.Length), recovered)
	return errors.Join(verdict, settle(ctx, w, bed, idle))
}

// soak repeats each work, with faults, until the time is up. Nothing is cut short.
func soak(ctx context.Context, opt Options, works []*work, faults []*fault) error {
	running, stop := context.WithTimeout(ctx, opt.Length)
	defer stop()
	var group sync.WaitGroup
	for i, w := range works {
		group.Go(func() {
			for pause := workPause * time.Duration(i) / time.Duration(len(works)); sleep(running, pause); pause = workPause {
				_ = w.try(ctx) // it keeps its own score
			}
		})
	}
	err := disturb(ctx, running, faults, opt.Seed)
	stop()
	group.Wait()
	return errors.Join(err, ctx.Err())
}

// recoverAll checks that every work succeeds again once the faults are over.
func recoverAll(ctx context.Context, works []*work) error {
	errs := make([]error, len(works))
	var group sync.WaitGroup
	for i, w := range works {
		group.Go(func() {
			if err := testbed.Until(ctx, func() error { return w.try(ctx) }); err != nil {
				errs[i] = fmt.Errorf("%s does not recover: %w", w.name, err)
			}
		})
	}
	group.Wait()
	return errors.Join(errs...)
}

// sleep reports whether ctx outlasted d.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func topology() *testbed.Topology {
	t := testbed.Standard().Keep("dns", "gwa", "gwb", "hosta", "hostc", "twin", "hostb", "hostd", "sipa", "sipb", "sippub")
	for _, c := range t.Configs() {
		c.Web.Listen = "8053"
		// Short, so that entries come and go all the time, and are gone soon after.
		c.Timeouts = testbed.Timeouts{UDP: 20 * time.Second, ICMP: 5 * time.Second, TCP: 30 * time.Second, TCPTransitory: 10 * time.Second}
		c.Policy.Idle = 20 * time.Second
		server := c.Host("sip")
		server.Allow[0].Ports = append(server.Allow[0].Ports, "tcp/21", "tcp/80")
	}
	t.AddLine(steady, "wan0")
	t.AddLine(restarted, "wan0")
	t.AddLine("hosta", "eth0")
	return t
}
