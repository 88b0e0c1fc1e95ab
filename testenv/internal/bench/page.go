package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// The results replace what a page has between these lines.
const (
	pageStart = "<!-- results -->\n"
	pageEnd   = "<!-- end of results -->\n"
)

// A page is a Markdown file with a place for the results.
type page struct{ path, before, after string }

// openPage returns nil for an empty path.
func openPage(path string) (*page, error) {
	if path == "" {
		return nil, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	before, rest, _ := strings.Cut(string(text), pageStart)
	_, after, ok := strings.Cut(rest, pageEnd)
	if !ok {
		return nil, fmt.Errorf("%s needs the lines %q and %q", path, strings.TrimSpace(pageStart), strings.TrimSpace(pageEnd))
	}
	return &page{path, before, after}, nil
}

// write fills in the page, and puts the chart beside it under the same name.
func (p *page) write(all results) error {
	chart := strings.TrimSuffix(p.path, filepath.Ext(p.path)) + ".svg"
	var b strings.Builder
	fmt.Fprintf(&b, "Measured on %s.\n\n", hardware())
	fmt.Fprintf(&b, "![The rate of ces as a multiple of each peer's, with the targets](%s)\n\n", filepath.Base(chart))
	writeRatios(&b, all.rows)
	if l := all.lookups; l != nil {
		fmt.Fprintf(&b, "The first lookup of a peer's host takes %.2f ms more than a round trip to the peer, where one fsync takes %.2f ms.\n",
			l.overhead(), l.fsync.median)
		fmt.Fprintf(&b, "The target is %.0f ms or less: %s.\n\n", lookupMargin, verdict(l.overhead() <= lookupMargin))
	}
	writeDelays(&b, all.delays)
	all.call.write(&b)
	writeCosts(&b, all.rows)
	return errors.Join(
		os.WriteFile(chart, drawChart(all.rows), 0o644),
		os.WriteFile(p.path, []byte(p.before+pageStart+b.String()+pageEnd+p.after), 0o644),
	)
}

func writeRatios(b *strings.Builder, rows []result) {
	b.WriteString("| Work | Runs | Peer | Ratio: median (least to most) | Target |\n|---|---|---|---|---|\n")
	for _, r := range rows {
		fmt.Fprintf(b, "| %s | %s | %s | %s | %.2f: %s |\n", r.title, r.runs(), r.contenders[1].name, r.ratio(1), r.target, verdict(r.met()))
		for i := 2; i < len(r.scores); i++ {
			fmt.Fprintf(b, "| | | %s | %s | |\n", r.contenders[i].name, r.ratio(i))
		}
	}
	b.WriteString("\n")
}

func writeCosts(b *strings.Builder, rows []result) {
	b.WriteString("The median rates, and the [CPU time](#cpu-time) for each item in microseconds:\n\n")
	b.WriteString("| Work | Contender | A second | Machine | Daemon | eBPF |\n|---|---|--:|--:|--:|--:|\n")
	for _, r := range rows {
		title := fmt.Sprintf("%s, %ss", r.title, r.item)
		if strings.Contains(r.title, r.item+"s") {
			title = r.title
		}
		for i, s := range r.scores {
			fmt.Fprintf(b, "| %s | %s | %s | %s | %s | %s |\n",
				title, r.contenders[i].name, figure(summarize(s.rates).median), figure(s.machine), figure(s.daemon), figure(s.ebpf))
			title = ""
		}
	}
}

// hardware names the machine, as far as it will say.
func hardware() string {
	cores := fmt.Sprintf("%d cores", runtime.NumCPU())
	info, _ := os.ReadFile("/proc/cpuinfo")
	if m := regexp.MustCompile(`(?m)^model name\s*: (.+)`).FindSubmatch(info); m != nil {
		cores += " of " + string(m[1])
	}
	if regexp.MustCompile(`(?m)^flags\s*:.* hypervisor\b`).Match(info) {
		cores += " in a virtual machine"
	}
	var u unix.Utsname
	_ = unix.Uname(&u) // it fails only on a bad pointer
	release, _, _ := strings.Cut(unix.ByteSliceToString(u.Release[:]), "-")
	return cores + ", with Linux " + release
}
