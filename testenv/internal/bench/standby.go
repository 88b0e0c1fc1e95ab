package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"customeredge/internal/admin"
	"customeredge/testenv/internal/takeover"
	"customeredge/testenv/internal/testbed"
)

// StandbyParts are what RunStandby can measure.
var StandbyParts = []string{"gaps", "connect", "catch-up"}

// RunStandby measures a pair of routers. A missed target is printed, and is no error.
func RunStandby(ctx context.Context, out io.Writer, opt Options) (err error) {
	for i, part := range []func(context.Context, io.Writer, Options) error{audioGaps, replicationCost, catchUp} {
		if ctx.Err() == nil && (len(opt.Rows) == 0 || slices.Contains(opt.Rows, StandbyParts[i])) {
			err = errors.Join(err, part(ctx, out, opt))
		}
	}
	return err
}

func against(took, target time.Duration) string {
	if took < target {
		return fmt.Sprint("under the target of ", target)
	}
	return fmt.Sprint("MISSES the target of ", target)
}

func audioGaps(ctx context.Context, out io.Writer, opt Options) (err error) {
	bed, err := testbed.Up(takeover.Topology(), testbed.Options{CES: opt.CES})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, bed.Close()) }()
	scene, err := takeover.Start(ctx, bed)
	if err != nil {
		return err
	}
	rounds := min(cmp.Or(opt.Rounds, 6), 8) // the calls must end before their tones do
	fmt.Fprintf(out, "The longest gap in the audio of two calls, median (least to most) of %d takeovers\n", rounds)
	for _, kind := range []struct {
		name   string
		event  takeover.Event
		target time.Duration
	}{{"power cut", takeover.PowerOff, time.Second}, {"handover", takeover.HandOver, 300 * time.Millisecond}} {
		var longest []time.Duration
		for range rounds {
			gaps, err := scene.Outlast(ctx, kind.event)
			if err = errors.Join(err, scene.Pair.Restore(ctx)); err != nil {
				return err
			}
			longest = append(longest, max(gaps[0].Length, gaps[1].Length).Round(time.Millisecond))
		}
		slices.Sort(longest)
		fmt.Fprintf(out, "  %-10s %v (%v to %v), %s\n", kind.name, longest[rounds/2], longest[0], longest[rounds-1], against(longest[rounds-1], kind.target))
	}
	fmt.Fprintln(out)
	return scene.Finish(ctx)
}

// switched is the topology of the row "connect", with switches in place of its cables.
func switched(paired bool) func() *testbed.Topology {
	return func() *testbed.Topology {
		t := connectors()[0].topology()
		for _, n := range t.Networks {
			n.Cable = false
		}
		if paired {
			t.AddStandby(middle, "gwa2")
		}
		return t
	}
}

func replicationCost(ctx context.Context, out io.Writer, opt Options) error {
	var pair testbed.Pair
	sound := func(ctx context.Context, bed *testbed.Bed, _ float64) error {
		s, err := bed.Gateway(middle).Status(ctx)
		return errors.Join(err, withinLimits(s), mostlyFast(ctx, bed))
	}
	r := row{
		title: "New TCP connections", item: "connection", target: 0.85, measure: newConnections,
		rounds: cmp.Or(opt.Rounds, 3), length: cmp.Or(opt.Length, time.Minute),
		contenders: []contender{{
			name: "a pair", topology: switched(true),
			start: func(ctx context.Context, bed *testbed.Bed) (d daemons, err error) {
				if pair, err = bed.StartWithPair(ctx); err != nil {
					return nil, err
				}
				return daemons{pair[0].Daemon, pair[0].NATS, pair[1].Daemon, pair[1].NATS}, nil
			},
			verify: func(ctx context.Context, bed *testbed.Bed, n float64) error {
				return errors.Join(pair[0].AwaitCopied(ctx), sound(ctx, bed, n))
			},
		}, {name: "one router", topology: switched(false), start: startGateways, verify: sound}},
	}
	fmt.Fprintf(out, "%s: %ss a second, median (least to most) of %s\n", r.title, r.item, r.runs())
	scores, err := r.run(ctx, opt.CES)
	if err == nil {
		result{r, scores}.print(out)
	}
	return err
}

func catchUp(ctx context.Context, out io.Writer, opt Options) (err error) {
	const flows = 100_000
	bed, err := testbed.Up(switched(true)(), testbed.Options{CES: opt.CES})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, bed.Close()) }()
	pair, err := bed.StartWithPair(ctx)
	if err != nil {
		return err
	}
	active, blank := pair[0], pair[1]
	if err := errors.Join(blank.PowerOff(ctx), os.Remove(blank.Path("state", "state.db")), openFlows(ctx, bed, flows)); err != nil {
		return err
	}
	if err := active.Await(ctx, func(s admin.Standby) bool { return s.Entries >= flows }); err != nil {
		return err
	}

	began := time.Now()
	if err := blank.PowerOn(ctx); err != nil {
		return err
	}
	if err := blank.Await(ctx, func(s admin.Standby) bool { return s.Ready && s.Entries >= flows }); err != nil {
		return err
	}
	took := time.Since(began).Round(10 * time.Millisecond)
	fmt.Fprintf(out, "With %d flows\n  a blank standby is ready %v after its start, %s\n", flows, took, against(took, 30*time.Second))
	for _, p := range []struct {
		name string
		*testbed.Process
	}{{"ces, active", active.Daemon}, {"its nats-server", active.NATS}, {"ces, standby", blank.Daemon}} {
		kB, err := testbed.ProcNumber(fmt.Sprintf("/proc/%d/status", p.PID()), "VmRSS")
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "  %s has %d MB\n", p.name, kB>>10)
	}

	began = time.Now()
	if err := errors.Join(active.PowerOff(ctx), blank.AwaitActive(ctx)); err != nil {
		return err
	}
	took = time.Since(began).Round(10 * time.Millisecond)
	s, err := blank.Status(ctx)
	if err == nil && s.Flows < flows {
		return fmt.Errorf("%d flows are left; the counters are %v", s.Flows, s.Counters)
	}
	fmt.Fprintf(out, "  it has taken all of them over %v after a power cut\n", took)
	return err
}

// openFlows sends a datagram to each of many ports, from each of the client's addresses.
func openFlows(ctx context.Context, bed *testbed.Bed, flows int) error {
	const burst = 2000 // well within a queue
	if _, err := bed.Host(server).Run(ctx, "nft", "table ip deaf { chain c { type filter hook input priority 0; meta l4proto udp drop; }; }"); err != nil {
		return err
	}
	var sockets []*net.UDPConn
	for _, own := range bed.Host(client).Interfaces[0].Addrs {
		c, err := bed.Host(client).ListenUDP(netip.AddrPortFrom(own.Addr(), 0).String())
		if err != nil {
			return err
		}
		sockets = append(sockets, c)
	}
	for n := 1; n <= flows; n++ {
		to := netip.AddrPortFrom(bed.Host(server).Addr(), uint16(10000+n/len(sockets)))
		_, err := sockets[n%len(sockets)].WriteToUDPAddrPort([]byte{0}, to)
		if err == nil && (n%burst == 0 || n == 1) { // the first waits for ARP
			err = testbed.Until(ctx, func() error {
				s, err := bed.Gateway(middle).Status(ctx)
				if err == nil && s.Flows < n {
					err = fmt.Errorf("%d of %d flows are open: %v", s.Flows, n, s.Counters)
				}
				return err
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
