package guide

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"customeredge/testenv/internal/testbed"
)

// A Shell runs a script as "sh -e" does, and returns what it printed.
type Shell func(script string) (string, error)

// Places has a Shell for each place that a page names.
type Places map[string]Shell

// On returns a Shell on a host of a testbed.
func On(t *testing.T, h *testbed.Host) Shell {
	return func(script string) (string, error) {
		return h.Run(t.Context(), "sh", "-ec", "exec 2>&1\n"+script)
	}
}

// A Guide is a page that a test is following.
type Guide struct {
	t      *testing.T
	page   string
	places Places
	left   []step
	output strings.Builder
}

// Open reads docs/guides/NAME.md, for a test in a package of testenv/e2e. The test fails if it
// ends before it has run the whole page.
func Open(t *testing.T, name string, places Places) *Guide {
	t.Helper()
	g := &Guide{t: t, page: filepath.Join("docs", "guides", name+".md"), places: places}
	text, err := os.ReadFile(filepath.Join("../../..", g.page))
	if err != nil {
		t.Fatal(err)
	}
	if g.left, err = parse(string(text)); err != nil {
		t.Fatalf("%s: %v", g.page, err)
	}
	t.Cleanup(func() {
		if len(g.left) > 0 && !t.Failed() && !t.Skipped() {
			t.Errorf("%s: line %d: the test ended before this block", g.page, g.left[0].line)
		}
	})
	return g
}

// Through runs the blocks up to the end of the section with this heading, and returns their output.
func (g *Guide) Through(heading string) string {
	g.t.Helper()
	count := 0
	for i, s := range g.left {
		if s.section == heading {
			count = i + 1
		}
	}
	return g.run(count)
}

// Finish runs the blocks that are left, and returns their output.
func (g *Guide) Finish() string {
	g.t.Helper()
	return g.run(len(g.left))
}

// Output returns all that the blocks have printed so far.
func (g *Guide) Output() string { return g.output.String() }

func (g *Guide) run(count int) string {
	g.t.Helper()
	if count == 0 {
		g.t.Fatalf("%s has no block left to run there", g.page)
	}
	start := g.output.Len()
	for _, s := range g.left[:count] {
		out, err := s.run(g.places)
		if err != nil {
			g.t.Fatalf("%s: line %d: %v\n--- the block:\n%s--- its output:\n%s", g.page, s.line, err, s.script, out)
		}
		g.output.WriteString(out)
	}
	g.left = g.left[count:]
	return g.Output()[start:]
}

func (s step) run(places Places) (output string, err error) {
	for _, place := range s.places {
		shell := places[place]
		if shell == nil {
			return output, fmt.Errorf("the test has no place %q", place)
		}
		out, err := shell(s.script)
		output += out
		if err != nil {
			return output, fmt.Errorf("on %s: %w", place, err)
		}
	}
	for _, shown := range s.shown {
		if line := missing(output, shown); line != "" {
			return output, fmt.Errorf("the page shows %q, which was not printed", line)
		}
	}
	return output, nil
}
