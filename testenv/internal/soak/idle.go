package soak

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"customeredge/testenv/internal/testbed"
)

// settleTime outlasts the five minutes for which a gateway keeps a call whose end
// it has missed, and the timeouts of that call's flows.
const settleTime = 7 * time.Minute

// counts are what a gateway holds, by name.
type counts map[string]int

func count(ctx context.Context, g *testbed.Gateway) (counts, error) {
	samples, err := g.Metrics(ctx)
	if err != nil {
		return nil, err
	}
	entries, err := g.Daemon.MapEntries()
	c := counts{"goroutines": int(samples["go_goroutines"]), "descriptors": int(samples["process_open_fds"]), "eBPF entries": entries}
	for name, n := range samples {
		if table, ok := strings.CutPrefix(name, `ces_table_entries{table="`); ok {
			c[strings.TrimSuffix(table, `"}`)] = int(n)
		}
	}
	if _, ok := c["flows"]; !ok || c["goroutines"] == 0 || c["descriptors"] == 0 {
		err = errors.Join(err, fmt.Errorf("the metrics of %s lack some counts: %v", g.Name, c))
	}
	return c, err
}

// idleCounts returns the least that each gateway holds before any traffic, but
// with its peer connected.
func idleCounts(ctx context.Context, bed *testbed.Bed) (map[string]counts, error) {
	// A binding is kept for good, so each host of either site is given its own now.
	for asker, gateway := range map[string]string{"hosta": steady, "hostb": restarted} {
		for _, g := range bed.Gateways() {
			for _, h := range g.Config.Hosts {
				if len(h.Allow) == 0 && g.Name != gateway {
					continue
				}
				err := testbed.Until(ctx, func() error {
					_, err := bed.Host(asker).Lookup(ctx, h.Name+"."+g.Config.Zone)
					return err
				})
				if err != nil {
					return nil, err
				}
			}
		}
	}
	idle := make(map[string]counts)
	for range 8 {
		sleep(ctx, 400*time.Millisecond)
		for _, g := range bed.Gateways() {
			c, err := count(ctx, g)
			if err != nil {
				return nil, err
			}
			for name, n := range idle[g.Name] {
				c[name] = min(c[name], n)
			}
			c["sessions"] = 0 // those of the lookups are to end too
			idle[g.Name] = c
		}
	}
	return idle, nil
}

// excess lists what is over its idle count.
func (c counts) excess(idle counts) (list []string) {
	for _, name := range slices.Sorted(maps.Keys(c)) {
		if c[name] > idle[name] {
			list = append(list, fmt.Sprintf("%d %s, not %d", c[name], name, idle[name]))
		}
	}
	return list
}

// settle waits for each gateway to be back at its idle counts.
func settle(ctx context.Context, w io.Writer, bed *testbed.Bed, idle map[string]counts) (leaks error) {
	start := time.Now()
	for _, g := range bed.Gateways() {
		for {
			c, err := count(ctx, g)
			if err != nil {
				return errors.Join(leaks, err)
			}
			excess := c.excess(idle[g.Name])
			if len(excess) == 0 {
				fmt.Fprintf(w, "\n%s is idle after %v: %v\n", g.Name, time.Since(start).Round(time.Second), map[string]int(c))
				break
			}
			if time.Since(start) > settleTime || !sleep(ctx, time.Second) {
				leaks = errors.Join(leaks, fmt.Errorf("%s still has %s", g.Name, strings.Join(excess, "; ")))
				break
			}
		}
	}
	return leaks
}
