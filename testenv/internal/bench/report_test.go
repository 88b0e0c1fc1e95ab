package bench

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func sample() result {
	return result{
		row{title: "Work", item: "job", contenders: []contender{{name: "a"}, {name: "b & b"}, {name: "c"}}, target: 1.05, rounds: 4, length: time.Second},
		[]score{
			{rates: []float64{1000, 4000, 2000, 3000}, machine: 120, daemon: 12, ebpf: 1.2},
			{rates: []float64{1000, 2000, 4000, 3000}, machine: 100},
			{rates: []float64{500, 2000, 1000, 1500}, machine: 90},
		},
	}
}

func TestRatiosAreFormedWithinARound(t *testing.T) {
	var out strings.Builder
	sample().print(&out)
	const want = `  a                              2,500 (1,000 to 4,000)           µs each: machine 120, daemon 12.0, eBPF 1.20
  b & b                          2,500 (1,000 to 4,000)           µs each: machine 100, daemon -, eBPF -
  c                              1,250 (500 to 2,000)             µs each: machine 90.0, daemon -, eBPF -
  a / b & b                      1.00 (0.50 to 2.00)  target 1.05: MISSED
  a / c                          2.00 (2.00 to 2.00)

`
	if out.String() != want {
		t.Errorf("got\n%s\nwant\n%s", &out, want)
	}
}

func TestResultsReplaceTheirPartOfAPage(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := t.TempDir()
	path := filepath.Join(dir, "speed.md")
	check(os.WriteFile(path, []byte("before\n"+pageStart+"stale\n"), 0o644))
	if _, err := openPage(path); err == nil {
		t.Error("took a page whose results have no end")
	}
	check(os.WriteFile(path, []byte("before\n"+pageStart+"stale\n"+pageEnd+"after\n"), 0o644))
	p, err := openPage(path)
	check(err)
	check(p.write(results{rows: []result{sample()}}))

	text, err := os.ReadFile(path)
	check(err)
	for _, want := range []string{
		"before\n" + pageStart + "Measured on", "(speed.svg)", pageEnd + "after\n",
		"| Work | 4 × 1 s | b & b | 1.00 (0.50 to 2.00) | 1.05: MISSED |", "| Work, jobs | a | 2,500 | 120 | 12.0 | 1.20 |",
	} {
		if !strings.Contains(string(text), want) || strings.Contains(string(text), "stale") {
			t.Errorf("want %q and nothing stale in\n%s", want, text)
		}
	}

	svg, err := os.ReadFile(filepath.Join(dir, "speed.svg"))
	check(err)
	var chart struct {
		Rects []struct {
			Class string `xml:"class,attr"`
			Width string `xml:"width,attr"`
		} `xml:"rect"`
	}
	check(xml.Unmarshal(svg, &chart))
	if bar := chart.Rects[len(chart.Rects)-1]; bar.Class != "missed" || bar.Width != "235.0" {
		t.Errorf("a missed ratio of 1, on a scale to 2, is drawn as %+v", bar)
	}
}

func TestTheDocsHaveAPlaceForTheResults(t *testing.T) {
	if _, err := openPage("../../../docs/benchmarks.md"); err != nil {
		t.Error(err)
	}
}
