// Package sheet writes CSV files that are safe to open in a spreadsheet.
package sheet

import (
	"encoding/csv"
	"errors"
	"os"
	"strings"
	"time"
	"unicode"
)

// A File is a CSV file being written.
type File struct {
	file *os.File
	csv  *csv.Writer
}

// Create makes a file with a heading.
func Create(name string, heading ...string) (*File, error) {
	file, err := os.Create(name)
	if err != nil {
		return nil, err
	}
	f := &File{file, csv.NewWriter(file)}
	return f, f.Write(heading...)
}

// Write adds a row, whose cells it may change.
func (f *File) Write(row ...string) error {
	for i, cell := range row {
		row[i] = inert(cell)
	}
	return f.csv.Write(row)
}

// Close completes the file.
func (f *File) Close() error {
	f.csv.Flush()
	return errors.Join(f.csv.Error(), f.file.Close())
}

// Time writes a time in UTC, and nothing for the zero time.
func Time(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format("2006-01-02T15:04:05.000000Z")
}

// inert puts an apostrophe before whatever would start a formula, and spaces
// for control characters. A semicolon starts a cell too, where the decimal mark is a comma.
func inert(cell string) string {
	if strings.Trim(strings.TrimPrefix(cell, "-"), "0123456789.") == "" {
		return cell
	}
	var b strings.Builder
	start := true
	for _, r := range cell {
		switch {
		case unicode.IsControl(r):
			r = ' '
		case start && strings.ContainsRune("=+-@", r):
			b.WriteByte('\'')
		}
		start = r == ';' || start && (r == '"' || unicode.IsSpace(r))
		b.WriteRune(r)
	}
	return b.String()
}
