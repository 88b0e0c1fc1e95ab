package report

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"customeredge/internal/terminal"
	"customeredge/voice"
)

// maxWidth keeps one long cell from widening its whole column.
const maxWidth = 48

// NewTable returns a Writer of aligned text for a terminal.
func NewTable(w io.Writer) Writer {
	return inOrder(&tableWriter{
		w:         w,
		calls:     table[voice.Call]{columns: callColumns()},
		streams:   table[voice.Stream]{columns: streamColumns()},
		reporters: table[voice.Reporter]{columns: reporterColumns()},
		paths:     table[voice.Path]{columns: pathColumns()},
	})
}

type tableWriter struct {
	w         io.Writer
	calls     table[voice.Call]
	streams   table[voice.Stream]
	reporters table[voice.Reporter]
	paths     table[voice.Path]
}

func (t *tableWriter) Call(c voice.Call) error         { return t.calls.add(c) }
func (t *tableWriter) Stream(s voice.Stream) error     { return t.streams.add(s) }
func (t *tableWriter) Reporter(r voice.Reporter) error { return t.reporters.add(r) }
func (t *tableWriter) Path(p voice.Path) error         { return t.paths.add(p) }

func (t *tableWriter) Finish(o Overview) error {
	w := bufio.NewWriter(t.w)
	if err := errors.Join(t.calls.print(w), t.streams.print(w), t.reporters.print(w), t.paths.print(w)); err != nil {
		return err
	}
	for _, c := range overviewColumns() {
		if value := c.value(o); value != "" {
			fmt.Fprintf(w, "%-16s %s\n", strings.ToLower(c.name), value)
		}
	}
	return w.Flush()
}

// A table spools its rows, with tabs between the cells, until their widths are known.
type table[T any] struct {
	columns columns[T]
	widths  []int
	rows    spool
}

func (t *table[T]) add(v T) error {
	if t.widths == nil {
		t.widths = make([]int, len(t.columns))
		heading := t.columns.names()
		for i, name := range heading {
			heading[i] = strings.ToUpper(name)
		}
		if err := t.addRow(heading); err != nil {
			return err
		}
	}
	return t.addRow(t.columns.row(v))
}

func (t *table[T]) addRow(row []string) error {
	for i := range row {
		row[i] = terminal.Cell(row[i])
		t.widths[i] = max(t.widths[i], min(utf8.RuneCountInString(row[i]), maxWidth))
	}
	_, err := fmt.Fprintln(&t.rows, strings.Join(row, "\t"))
	return err
}

func (t *table[T]) print(w io.Writer) error {
	if t.widths == nil {
		return nil
	}
	defer fmt.Fprintln(w)
	return t.rows.drain(func(r *bufio.Reader) error {
		lines := bufio.NewScanner(r)
		for lines.Scan() {
			cells := strings.Split(lines.Text(), "\t")
			last := len(cells) - 1
			for i, cell := range cells[:last] {
				fmt.Fprintf(w, "%-*s  ", t.widths[i], cell)
			}
			fmt.Fprintln(w, cells[last])
		}
		return lines.Err()
	})
}
