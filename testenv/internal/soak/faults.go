package soak

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"customeredge/internal/wait"
	"customeredge/testenv/internal/testbed"
)

const (
	faultPause = 4 * time.Second // at most, between two faults
	outage     = 2 * time.Second
	lossTime   = 8 * time.Second
)

// A fault disturbs the bed, and mends it before it returns.
type fault struct {
	name  string
	cause func(context.Context) error
	count int
}

func newFaults(bed *testbed.Bed) []*fault {
	b := bed.Gateway(restarted)
	faults := []*fault{
		{name: "restart " + restarted, cause: b.Restart},
		{name: "kill " + restarted, cause: func(ctx context.Context) error {
			b.Kill()
			wait.For(ctx, outage)
			return b.Start(ctx)
		}},
		{name: "loss at hosta", cause: lose(bed.Line("hosta", "eth0"))},
	}
	for _, name := range []string{steady, restarted, relay} {
		faults = append(faults,
			&fault{name: "loss at " + name, cause: lose(bed.Line(name, "wan0"))},
			&fault{name: "flap wan0 of " + name, cause: flap(bed.Gateway(name), "wan0")},
		)
	}
	for _, g := range []*testbed.Gateway{bed.Gateway(steady), b} {
		faults = append(faults,
			&fault{name: "reload " + g.Name, cause: withdrawRules(g)},
			&fault{name: "flap lan0 of " + g.Name, cause: flap(g, "lan0")},
		)
	}
	return append(faults,
		&fault{name: "flap wan0 of " + hidden, cause: flap(bed.Gateway(hidden), "wan0")},
		&fault{name: "reload " + relay, cause: withdrawGrants(bed.Gateway(relay))},
	)
}

// disturb causes the faults in rounds, each in a random order, until running ends.
func disturb(ctx, running context.Context, log io.Writer, faults []*fault, seed uint64) error {
	r := rand.New(rand.NewPCG(seed, 0))
	for {
		for _, i := range r.Perm(len(faults)) {
			if !wait.For(running, time.Duration(r.Int64N(int64(faultPause)))) {
				return nil
			}
			f := faults[i]
			fmt.Fprintln(log, time.Now().Format(time.TimeOnly), f.name)
			if err := f.cause(ctx); err != nil {
				return fmt.Errorf("%s: %w", f.name, err)
			}
			f.count++
		}
	}
}

// withdrawRules takes the first host's rules away, which ends its flows, and gives them back.
func withdrawRules(g *testbed.Gateway) func(context.Context) error {
	host := g.Config.Hosts[0]
	rules := host.Allow
	return reloads(g, func() { host.Allow = nil }, func() { host.Allow = rules })
}

// withdrawGrants has the relay refuse to relay for a moment.
func withdrawGrants(g *testbed.Gateway) func(context.Context) error {
	grant := func(on bool) func() {
		return func() {
			for _, p := range g.Config.Peers {
				p.Relay = on
			}
		}
	}
	return reloads(g, grant(false), grant(true))
}

// reloads reloads a gateway after each change to its config.
func reloads(g *testbed.Gateway, changes ...func()) func(context.Context) error {
	return func(ctx context.Context) error {
		for _, change := range changes {
			change()
			if err := g.Reload(ctx); err != nil {
				return err
			}
			wait.For(ctx, outage/2)
		}
		return nil
	}
}

func lose(line *testbed.Line) func(context.Context) error {
	return func(ctx context.Context) error {
		line.Set(testbed.Fault{Loss: 0.02, Delay: 5 * time.Millisecond, Jitter: 5 * time.Millisecond})
		defer line.Set(testbed.Fault{})
		wait.For(ctx, lossTime)
		return testbed.Until(ctx, func() error {
			if _, lost := line.Out.Counts(); lost == 0 {
				return errors.New("no packet was lost")
			}
			return nil
		})
	}
}

func flap(g *testbed.Gateway, iface string) func(context.Context) error {
	return func(ctx context.Context) error {
		_, err := g.Run(ctx, "ip", "link", "set", iface, "down")
		wait.For(ctx, outage)
		_, upErr := g.Run(ctx, "ip", "link", "set", iface, "up")
		err = errors.Join(err, upErr)
		// The kernel has removed the interface's IPv6 addresses, and its routes.
		for _, p := range g.Interfaces[slices.IndexFunc(g.Interfaces, func(i testbed.Interface) bool { return i.Name == iface })].Addrs {
			_, addrErr := g.Run(ctx, "ip", "address", "replace", p.String(), "dev", iface)
			err = errors.Join(err, addrErr)
		}
		for _, r := range g.Routes {
			_, routeErr := g.Run(ctx, "ip", "route", "replace", r.To.String(), "via", r.Via.String())
			err = errors.Join(err, routeErr)
		}
		return err
	}
}

func reportFaults(w io.Writer, faults []*fault) (err error) {
	var counts []string
	for _, f := range faults {
		if counts = append(counts, fmt.Sprintf("%5d  %s\n", f.count, f.name)); f.count == 0 {
			err = errors.Join(err, fmt.Errorf("the soak was too short to %s", f.name))
		}
	}
	fmt.Fprintf(w, "\nTimes  Fault\n%s", strings.Join(counts, ""))
	return err
}
