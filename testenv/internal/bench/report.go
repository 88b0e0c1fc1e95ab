package bench

import (
	"fmt"
	"io"
	"slices"
	"strconv"
)

// A score is how one contender did.
type score struct {
	rates []float64 // by round

	// Microseconds of CPU time for each item. The machine's include the load
	// generator's, and the other two. Zero means that there is no such part.
	machine, daemon, ebpf float64
}

// A result is a row with the score of each contender.
type result struct {
	row
	scores []score
}

// results are those of a whole run.
type results struct {
	rows    []result
	lookups *lookups // nil if not asked for
	delays  []delay
	call    *busyCall // nil if not asked for
}

func (r row) runs() string { return fmt.Sprintf("%d × %.0f s", r.rounds, r.length.Seconds()) }

// ratio compares ces with another contender, round by round.
func (r result) ratio(rival int) summary {
	ratios := slices.Clone(r.scores[0].rates)
	for i := range ratios {
		ratios[i] /= r.scores[rival].rates[i]
	}
	return summarize(ratios)
}

func (r result) met() bool { return r.ratio(1).median >= r.target }

func (r result) print(out io.Writer) {
	for i, s := range r.scores {
		fmt.Fprintf(out, "  %-30s %-32s µs each: machine %s, daemon %s, eBPF %s\n",
			r.contenders[i].name, summarize(s.rates), figure(s.machine), figure(s.daemon), figure(s.ebpf))
	}
	for i := 1; i < len(r.scores); i++ {
		fmt.Fprintf(out, "  %-30s %s", r.contenders[0].name+" / "+r.contenders[i].name, r.ratio(i))
		if i == 1 {
			fmt.Fprintf(out, "  target %.2f: %s", r.target, verdict(r.met()))
		}
		fmt.Fprintln(out)
	}
	fmt.Fprintln(out)
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

type summary struct{ median, least, most float64 }

func summarize(values []float64) summary {
	v, n := slices.Sorted(slices.Values(values)), len(values)
	return summary{(v[(n-1)/2] + v[n/2]) / 2, v[0], v[n-1]}
}

func (s summary) String() string {
	return fmt.Sprintf("%s (%s to %s)", figure(s.median), figure(s.least), figure(s.most))
}

// figure writes a number for a reader, and a dash for zero.
func figure(v float64) string {
	switch {
	case v == 0:
		return "-"
	case v < 10:
		return fmt.Sprintf("%.2f", v)
	case v < 100:
		return fmt.Sprintf("%.1f", v)
	}
	s := strconv.FormatFloat(v, 'f', 0, 64)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}
