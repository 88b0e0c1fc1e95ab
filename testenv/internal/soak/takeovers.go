package soak

import (
	"context"
	"errors"
	"fmt"

	"customeredge/testenv/internal/takeover"
	"customeredge/testenv/internal/testbed"
)

// pairFaults each move the site to its other router.
func pairFaults(pair testbed.Pair) []*fault {
	kill := func(_ context.Context, r *testbed.Router) error { r.Kill(); return nil }
	start := func(ctx context.Context, r *testbed.Router) error { return r.Start(ctx) }
	stop := func(ctx context.Context, r *testbed.Router) error { return r.Stop(ctx) }
	powerOn := func(ctx context.Context, r *testbed.Router) error { return r.PowerOn(ctx) }
	plug := func(in bool) takeover.Event {
		return func(_ context.Context, r *testbed.Router) error { return r.Plug(in, "wan0") }
	}
	return []*fault{
		{name: "hand over by command", cause: move(pair, takeover.HandOver, nil)},
		{name: "hand over by a restart", cause: move(pair, stop, start)},
		{name: "take over after a power cut", cause: move(pair, takeover.PowerOff, powerOn)},
		{name: "take over after a kill", cause: move(pair, kill, start)},
		{name: "take over after a pulled uplink", cause: move(pair, plug(false), plug(true))},
	}
}

// move upsets the active router, waits until the other one forwards the traffic, and mends the first.
func move(pair testbed.Pair, upset, mend takeover.Event) func(context.Context) error {
	return func(ctx context.Context) error {
		active, standby, err := pair.Settle(ctx)
		if err != nil {
			return err
		}
		if err := upset(ctx, active); err != nil {
			return err
		}
		if err := errors.Join(standby.AwaitActive(ctx), awaitForwarding(ctx, standby.Gateway)); err != nil {
			return err
		}
		if mend != nil {
			if err := mend(ctx, active); err != nil {
				return err
			}
		}
		_, _, err = pair.Settle(ctx)
		return err
	}
}

// awaitForwarding waits until the count of packets on the fast path grows.
func awaitForwarding(ctx context.Context, g *testbed.Gateway) error {
	least := -1.0
	return testbed.Until(ctx, func() error {
		samples, err := g.Metrics(ctx)
		if err != nil {
			return err
		}
		n, ok := samples[`ces_packets_total{path="fast"}`]
		if ok && least >= 0 && n > least {
			return nil
		}
		if ok {
			least = n
		}
		return fmt.Errorf("%s forwards nothing", g.Name)
	})
}
