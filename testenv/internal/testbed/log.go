package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"customeredge/internal/terminal"
)

func (h *Host) openLog(name string) (*os.File, error) {
	return os.OpenFile(h.Path(name+".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
}

// Logs returns the last lines of every log on the bed, each under its name.
func (b *Bed) Logs(lines int) string {
	var out strings.Builder
	paths, _ := filepath.Glob(filepath.Join(b.Dir(), "*", "*.log")) // the pattern is well-formed
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			text = []byte(err.Error())
		}
		if len(text) > 0 {
			fmt.Fprintf(&out, "--- %s\n%s", strings.TrimPrefix(path, b.Dir()+"/"), tail(string(text), lines))
		}
	}
	return out.String()
}

// tail returns the last n lines of text, made safe for a terminal.
func tail(text string, n int) string {
	const maxLine = 400
	lines := strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' })
	var out strings.Builder
	for _, line := range lines[max(0, len(lines)-n):] {
		out.WriteString(terminal.Scrub(line[:min(len(line), maxLine)]))
		out.WriteByte('\n')
	}
	return out.String()
}
