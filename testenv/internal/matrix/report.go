package matrix

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"customeredge/internal/terminal"
)

const legend = `Phones a and c are behind site A, b is behind site B, and d is public.
The servers are A, B and the public P. "aB" is phone a, registered at B.
">" is a call from the first phone of a pair, and "<" a call to it.
`

// Report checks the suites, prints a table for each, and fails if any run does.
func Report(ctx context.Context, out io.Writer, suites []Suite, opt Options) error {
	fmt.Fprint(out, legend)
	var failed, total int
	for _, s := range suites {
		fmt.Fprintf(out, "\n== %s: %s\n\n", s.Name, s.Title)
		results, err := s.Check(ctx, opt)
		if err != nil {
			return err
		}
		failed += printResults(out, results)
		total += len(results)
	}
	if failed > 0 {
		return fmt.Errorf("%d of %d runs failed", failed, total)
	}
	fmt.Fprintf(out, "\nAll %d runs passed.\n", total)
	return nil
}

// printResults prints a row for each pair, then the failures, and returns their number.
func printResults(out io.Writer, results []Result) (failed int) {
	var pairs, columns []string
	cells := make(map[[2]string]string)
	for _, r := range results {
		pair, column := fmt.Sprint(r.Caller, "-", r.Callee), fmt.Sprint(r.Mode, " >")
		if reverse := fmt.Sprint(r.Callee, "-", r.Caller); slices.Contains(pairs, reverse) {
			pair, column = reverse, fmt.Sprint(r.Mode, " <")
		}
		if !slices.Contains(pairs, pair) {
			pairs = append(pairs, pair)
		}
		if !slices.Contains(columns, column) {
			columns = append(columns, column)
		}
		cells[[2]string{pair, column}] = "ok"
		if r.Err != nil {
			cells[[2]string{pair, column}] = "FAIL"
			failed++
		}
	}
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprintf(table, "pair\t%s\n", strings.Join(columns, "\t"))
	for _, pair := range pairs {
		row := []string{pair}
		for _, column := range columns {
			row = append(row, cells[[2]string{pair, column}])
		}
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	table.Flush()
	for _, r := range results {
		if r.Err != nil {
			fmt.Fprintf(out, "\n%v\n  %s\n", r.Run, strings.ReplaceAll(terminal.Scrub(r.Err.Error()), "\n", "\n  "))
		}
	}
	fmt.Fprintf(out, "\n%d of %d passed\n", len(results)-failed, len(results))
	return failed
}
