package bench

import (
	"fmt"
	"io"
	"slices"
)

func (r row) report(out io.Writer, rates [][]float64) {
	for i, c := range r.contenders {
		fmt.Fprintf(out, "  %-22s %s\n", c.name, summarize(rates[i]))
	}
	for i, rival := range r.contenders[1:] {
		ratio := summarize(ratios(rates[0], rates[i+1]))
		fmt.Fprintf(out, "  %-22s %s", r.contenders[0].name+" / "+rival.name, ratio)
		if i == 0 {
			fmt.Fprintf(out, "  target %.2f: %s", r.target, verdict(ratio.median >= r.target))
		}
		fmt.Fprintln(out)
	}
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

func ratios(a, b []float64) []float64 {
	r := make([]float64, len(a))
	for i := range r {
		r[i] = a[i] / b[i]
	}
	return r
}

type summary struct{ median, least, most float64 }

func summarize(values []float64) summary {
	v, n := slices.Sorted(slices.Values(values)), len(values)
	return summary{(v[(n-1)/2] + v[n/2]) / 2, v[0], v[n-1]}
}

func (s summary) String() string {
	return fmt.Sprintf("%8.3f (%.3f to %.3f)", s.median, s.least, s.most)
}
