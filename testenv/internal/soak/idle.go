package soak

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"customeredge/internal/wait"
	"customeredge/testenv/internal/testbed"
)

// settleTime outlasts the five minutes for which a gateway keeps a call whose end
// it has missed, and the timeouts of that call's flows.
const settleTime = 7 * time.Minute

// counts are what a gateway holds, by name.
type counts map[string]int

// count returns what a gateway holds, and whose idle counts apply to it. The routers of the
// pair change places, so theirs go by role.
func count(ctx context.Context, g *testbed.Gateway) (holder string, c counts, err error) {
	samples, err := g.Metrics(ctx)
	if err != nil {
		return "", nil, err
	}
	holder, c = g.Name, make(counts)
	wanted := map[string]string{"goroutines": "go_goroutines", "descriptors": "process_open_fds"}
	isStandby := false
	if g.Config.Standby != nil {
		holder, wanted["replicated entries"] = "the active router", "ces_standby_entries"
		if isStandby = samples["ces_standby_active"] == 0; isStandby {
			holder = "the standby"
		}
	}
	if !isStandby { // which has no tables
		wanted["flows"] = `ces_table_entries{table="flows"}`
		if g.Config.IPv6 {
			wanted["IPv6 addresses"] = "ces_ipv6_addresses"
		}
		c["eBPF entries"], err = g.Daemon.MapEntries()
	}
	for name, metric := range wanted {
		n, ok := samples[metric]
		if !ok {
			err = errors.Join(err, fmt.Errorf("the metrics of %s lack %s", g.Name, metric))
		}
		c[name] = int(n)
	}
	for name, n := range samples {
		if table, ok := strings.CutPrefix(name, `ces_table_entries{table="`); ok {
			c[strings.TrimSuffix(table, `"}`)] = int(n)
		}
	}
	return holder, c, err
}

// bindAll has each site look up every host that it can reach. A binding is kept
// for good, so those that the traffic needs must be among the idle counts.
func bindAll(ctx context.Context, bed *testbed.Bed) error {
	var group errgroup.Group
	for asker, gateway := range map[string]string{"hosta": steady, "hostb": restarted, "hostp": paired, "hostr": hidden} {
		for _, g := range bed.Gateways() {
			for _, h := range g.Config.Hosts {
				if len(h.Allow) == 0 && g.Name != gateway {
					continue
				}
				group.Go(func() error {
					return testbed.Until(ctx, func() error {
						_, err := bed.Host(asker).Lookup(ctx, h.Name+"."+g.Config.Zone)
						return err
					})
				})
			}
		}
	}
	return group.Wait()
}

// crossFamilies makes one connection on each IPv6 path, and waits until no flow is left. A host's
// first packet to the other family gives it eBPF entries, which last as long as its address.
func crossFamilies(ctx context.Context, bed *testbed.Bed) error {
	for port, paths := range map[uint16][]path{httpPort: transferPaths(), echoPort: heldPaths()} {
		for _, p := range slices.DeleteFunc(paths, func(p path) bool { return p.family != ipv6 }) {
			c, err := p.dial(ctx, bed, port)
			if err != nil {
				return err
			}
			c.Close()
		}
	}
	return testbed.Until(ctx, func() error {
		for _, g := range bed.Gateways() {
			_, c, err := count(ctx, g)
			if err != nil {
				return err
			}
			if c["flows"] > 0 {
				return fmt.Errorf("%s still has %d flows", g.Name, c["flows"])
			}
		}
		return nil
	})
}

// idleCounts returns the least that each gateway holds with no traffic, but with its peers connected.
func idleCounts(ctx context.Context, bed *testbed.Bed) (map[string]counts, error) {
	if err := bindAll(ctx, bed); err != nil {
		return nil, err
	}
	if err := crossFamilies(ctx, bed); err != nil {
		return nil, err
	}
	idle := make(map[string]counts)
	for range 8 {
		wait.For(ctx, 400*time.Millisecond)
		for _, g := range bed.Gateways() {
			holder, c, err := count(ctx, g)
			if err != nil {
				return nil, err
			}
			for name, n := range idle[holder] {
				c[name] = min(c[name], n)
			}
			c["sessions"] = 0 // those of the lookups are to end too
			if _, ok := c["IPv6 addresses"]; ok {
				c["IPv6 addresses"] = ipv6Neighbours(g) // some of which it may not have heard yet
			}
			idle[holder] = c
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
func settle(ctx context.Context, w io.Writer, bed *testbed.Bed, idle map[string]counts) error {
	start, seen := time.Now(), make(map[string]bool)
	for reminder := time.Tick(time.Minute); ; {
		var leaks error
		for _, g := range bed.Gateways() {
			holder, c, err := count(ctx, g)
			switch excess := c.excess(idle[holder]); {
			case err != nil:
				return err
			case seen[holder]:
			case len(excess) > 0:
				leaks = errors.Join(leaks, fmt.Errorf("%s still has %s", holder, strings.Join(excess, "; ")))
			default:
				seen[holder] = true
				fmt.Fprintf(w, "\nAfter %v, %s is idle: %v\n", time.Since(start).Round(time.Second), holder, map[string]int(c))
			}
		}
		if len(seen) == len(bed.Gateways()) {
			return nil
		}
		select {
		case <-reminder:
			fmt.Fprintf(w, "\nAfter %v, %v\n", time.Since(start).Round(time.Second), leaks)
		default:
		}
		if time.Since(start) > settleTime || !wait.For(ctx, time.Second) {
			return cmp.Or(leaks, errors.New("the routers of the pair have the same role"))
		}
	}
}
