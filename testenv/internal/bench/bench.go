// Package bench measures ces beside the things that it would replace.
//
// Each contender of a row has a bed of its own, so none pays for another's
// hooks. They take turns, and a ratio is formed within each round, which cancels
// slow changes in the machine's load.
package bench

import (
	"cmp"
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
	CES       string        // the gateway's binary
	WireGuard string        // that of wireguard-go, for the row "tunnel"
	Rows      []string      // empty means all
	Rounds    int           // zero means each row's own
	Length    time.Duration // of one run; likewise
	Page      string        // a Markdown file to write the results into, if any
}

// What a row gets unless it or the options say otherwise.
const (
	usualRounds = 7
	usualLength = 2 * time.Second
)

// A row is one kind of work.
type row struct {
	name, title string
	item        string      // what is counted
	contenders  []contender // ces, then its rivals
	target      float64     // for the ratio of ces to the first rival
	rounds      int
	length      time.Duration

	measure func(ctx context.Context, bed *testbed.Bed, length time.Duration) (work, error)
}

// work is what one run got done.
type work struct{ items, seconds float64 }

// A contender is one way to do a row's work.
type contender struct {
	name     string
	topology func() *testbed.Topology
	start    func(context.Context, *testbed.Bed) (daemons, error)
	// verify runs last, and fails if something else did the work.
	verify func(ctx context.Context, bed *testbed.Bed, items float64) error
}

func rows(opt Options) []row {
	return []row{
		{name: "tcp", title: "Bulk TCP", item: "megabit", contenders: forwarders(), target: 1, measure: bulkTCP},
		{name: "udp", title: "172-byte UDP", item: "packet", contenders: forwarders(), target: 1.15, measure: smallUDP},
		{name: "tcp-firewall", title: "Bulk TCP, with a firewall", item: "megabit", contenders: firewalled(), target: 0.95, measure: bulkTCP},
		{name: "udp-firewall", title: "172-byte UDP, with a firewall", item: "packet", contenders: firewalled(), target: 1.05, measure: smallUDP},
		{name: "nat64", title: "Bulk TCP through NAT64", item: "megabit", contenders: translators(), target: 3, measure: crossingTCP},
		{
			name: "connect", title: "New TCP connections", item: "connection", contenders: connectors(), target: 0.95, measure: newConnections,
			rounds: 3, length: time.Minute,
		},
		{name: "dns-cached", title: "Cached DNS answers", item: "answer", contenders: caches(fewNames), target: 1.2, measure: queries},
		{name: "dns-proxy", title: "Proxy-address DNS answers", item: "answer", contenders: directories(), target: 1.2, measure: queries},
		{name: "dns-seldom", title: "DNS answers, seldom asked", item: "answer", contenders: slowCaches(), target: 1, measure: queries},
		{name: "tunnel", title: "Bulk TCP between sites", item: "megabit", contenders: tunnels(opt.WireGuard), target: 1.1, measure: bulkTCP},
		{name: "tunnel-udp", title: "172-byte UDP between sites", item: "packet", contenders: tunnels(opt.WireGuard), target: 1.5, measure: smallUDP},
		{
			name: "sip", title: "SIP calls", item: "call", contenders: sipHelpers(), target: 0.8, measure: calls,
			rounds: 3, length: 10 * time.Second, // twice as long as ces remembers a finished call
		},
	}
}

// Rows returns the names of the rows.
func Rows() []string {
	var names []string
	for _, r := range rows(Options{}) {
		names = append(names, r.name)
	}
	return append(names, lookupRow, delayRow, callRow)
}

// Run measures the rows and prints each. A missed target is printed, and is no
// error. A row that fails does not stop the others, but the page is then left alone.
func Run(ctx context.Context, out io.Writer, opt Options) error {
	if opt.Rounds < 0 || opt.Length != 0 && (opt.Length < time.Second || opt.Length > time.Minute) {
		return errors.New("a benchmark needs at least one round, and runs of 1s to 1m")
	}
	page, err := openPage(opt.Page) // now, so that a wrong name wastes no run
	if err != nil {
		return err
	}
	wanted := func(row string) bool {
		return ctx.Err() == nil && (len(opt.Rows) == 0 || slices.Contains(opt.Rows, row))
	}
	var all results
	var failures []error
	for _, r := range rows(opt) {
		if !wanted(r.name) {
			continue
		}
		r.rounds, r.length = cmp.Or(opt.Rounds, r.rounds, usualRounds), cmp.Or(opt.Length, r.length, usualLength)
		fmt.Fprintf(out, "%s: %ss a second, median (least to most) of %s\n", r.title, r.item, r.runs())
		scores, err := r.run(ctx, opt.CES)
		if err != nil {
			fmt.Fprint(out, "  failed\n\n")
			failures = append(failures, fmt.Errorf("%s: %w", r.title, err))
			continue
		}
		res := result{r, scores}
		res.print(out)
		all.rows = append(all.rows, res)
	}
	if wanted(lookupRow) {
		if all.lookups, err = runLookups(ctx, opt.CES, cmp.Or(opt.Rounds, usualRounds)); err != nil {
			failures = append(failures, fmt.Errorf("lookups: %w", err))
		} else {
			all.lookups.print(out)
		}
	}
	if wanted(delayRow) {
		if all.delays, err = runDelays(ctx, opt); err != nil {
			failures = append(failures, fmt.Errorf("delays: %w", err))
		}
		writeDelays(out, all.delays)
	}
	if wanted(callRow) {
		if all.call, err = runCall(ctx, opt); err != nil {
			failures = append(failures, fmt.Errorf("the call: %w", err))
		} else {
			all.call.write(out)
		}
	}
	if err := errors.Join(append(failures, ctx.Err())...); err != nil || page == nil {
		return err
	}
	return page.write(all)
}

// An entrant is a contender on its bed.
type entrant struct {
	contender
	bed     *testbed.Bed
	daemons daemons

	rates   []float64
	items   float64
	machine time.Duration // busy during its runs
	setUp   time.Duration // its daemons' CPU time before the first run
}

// run returns a score for each contender.
func (r row) run(ctx context.Context, ces string) (scores []score, err error) {
	var entrants []*entrant
	defer func() {
		for _, e := range entrants {
			err = errors.Join(err, e.bed.Close())
		}
	}()
	for _, c := range r.contenders {
		e := &entrant{contender: c}
		if e.bed, err = testbed.Up(c.topology(), testbed.Options{CES: ces}); err != nil {
			return nil, err
		}
		entrants = append(entrants, e)
		if e.daemons, err = c.start(ctx, e.bed); err == nil {
			e.setUp, err = e.daemons.cpuTime()
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", c.name, err)
		}
	}
	for round := range r.rounds {
		for turn := range entrants {
			e := entrants[(round+turn)%len(entrants)] // nobody is always first
			if err := r.runOnce(ctx, e); err != nil {
				return nil, fmt.Errorf("%s: %w", e.name, err)
			}
		}
	}
	for _, e := range entrants {
		s, err := r.score(ctx, e)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", e.name, err)
		}
		scores = append(scores, s)
	}
	return scores, nil
}

func (r row) runOnce(ctx context.Context, e *entrant) error {
	before, err := machineTime()
	if err != nil {
		return err
	}
	w, err := r.measure(ctx, e.bed, r.length)
	if err != nil {
		return err
	}
	if w.items <= 0 {
		return errors.New("nothing arrived")
	}
	after, err := machineTime()
	e.rates, e.items, e.machine = append(e.rates, w.items/w.seconds), e.items+w.items, e.machine+after-before
	return err
}

// score charges the daemons for the others' turns too, in which they clear up.
func (r row) score(ctx context.Context, e *entrant) (score, error) {
	used, err := e.daemons.cpuTime()
	if err != nil {
		return score{}, err
	}
	if err := e.verify(ctx, e.bed, e.items); err != nil {
		return score{}, err
	}
	s := score{rates: e.rates, machine: micros(e.machine, e.items), daemon: micros(used-e.setUp, e.items)}
	if len(e.bed.Gateways()) == 0 {
		return s, nil
	}
	// Timing the programs slows them, so it has a run of its own.
	var w work
	spent, err := e.daemons.timeEBPF(func() (err error) {
		w, err = r.measure(ctx, e.bed, time.Second)
		return err
	})
	s.ebpf = micros(spent, w.items)
	return s, err
}

func micros(total time.Duration, items float64) float64 { return total.Seconds() * 1e6 / items }
