// Package scale fills a gateway's tables through its real interfaces, and measures
// its memory, its costs beside a gateway with a tenth of the load, and how long its
// housekeeping keeps packets waiting.
package scale

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
)

// The load grows in proportion to the number of flows.
const (
	flowsPerHost = 10 // each host also has a binding
	flowsPerCall = 500
)

// The targets.
const (
	bytesPerFlow = 1000
	idleBytes    = 60e6
	costRatio    = 1.25 // "about the same"
)

// Options say how to run the benchmark.
type Options struct {
	CES    string // the gateway's binary
	Flows  int    // of the larger gateway
	Rounds int
}

// Run writes the figures. A missed target is printed, and is no error.
func Run(ctx context.Context, w io.Writer, opt Options) (err error) {
	if opt.Rounds < 1 {
		return errors.New("give at least one round")
	}
	if err := checkLoad(opt.Flows); err != nil {
		return err
	}
	var sites [2]*site
	for i := range sites {
		if sites[i], err = newSite(ctx, opt.CES); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, sites[i].close()) }()
	}
	small, large := sites[0], sites[1]
	if err := small.fill(ctx, opt.Flows/10); err != nil {
		return err
	}
	idle, err := large.memory()
	if err != nil {
		return err
	}
	if err := large.fill(ctx, opt.Flows); err != nil {
		return err
	}
	full, err := large.memory()
	if err != nil {
		return err
	}
	// The kernel leaves the slack in its slabs out of a map's size.
	full.maps = max(full.maps, idle.maps+full.slabs-idle.slabs)

	if err := compareCosts(ctx, w, sites, opt); err != nil {
		return err
	}
	// By now the rounds have made enough garbage to use up the collector's headroom.
	last, err := large.memory()
	if err != nil {
		return err
	}
	full.process = last.process
	status, err := large.check(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(w, "\nIdle: %v; %s\n", idle, verdict(float64(idle.total())/1e6, idleBytes/1e6))
	fmt.Fprintf(w, "With %d flows, %d hosts, %d bindings and %d calls: %v\n", status.Flows, status.Hosts, status.Bindings, large.calls, full)
	each := full.total() / opt.Flows
	fmt.Fprintf(w, "That is %d bytes a flow; %s\n", each, verdict(float64(each), bytesPerFlow))
	return nil
}

func checkLoad(flows int) error {
	if least, most := 10*flowsPerCall, 500_000; flows < least || flows > most {
		return fmt.Errorf("give from %d to %d flows", least, most)
	}
	return nil
}

func compareCosts(ctx context.Context, w io.Writer, sites [2]*site, opt Options) error {
	const line = "%-16s %-24v %-24v %v\n"
	fmt.Fprintf(w, line, "µs of CPU time", fmt.Sprint(opt.Flows/10, " flows"), fmt.Sprint(opt.Flows, " flows"), "Ratio")
	for _, row := range []struct {
		name    string
		measure func(*site, context.Context, int) (float64, error)
	}{{"A new flow", (*site).flowCost}, {"A packet", (*site).packetCost}} {
		var costs [2]samples
		var ratios samples
		for round := range opt.Rounds {
			for i, s := range sites {
				cost, err := row.measure(s, ctx, opt.Flows/flowsPerProbe)
				if err != nil {
					return err
				}
				costs[i] = append(costs[i], cost)
			}
			ratios = append(ratios, costs[1][round]/costs[0][round])
		}
		fmt.Fprintf(w, line, row.name, costs[0], costs[1], ratios.String()+"; "+verdict(ratios.median(), costRatio))
	}
	return nil
}

type samples []float64

func (s samples) median() float64 { return slices.Sorted(slices.Values(s))[len(s)/2] }

func (s samples) String() string {
	return fmt.Sprintf("%.2f (%.2f to %.2f)", s.median(), slices.Min(s), slices.Max(s))
}

func verdict(got, target float64) string {
	if got < target {
		return fmt.Sprintf("under %v: met", target)
	}
	return fmt.Sprintf("under %v: MISSED", target)
}
