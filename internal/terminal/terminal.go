// Package terminal writes text for a person at a terminal.
package terminal

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/sys/unix"
)

// Cell quotes text that a terminal would act on, and stands a dash for none.
func Cell(text string) string {
	switch {
	case text == "":
		return "-"
	case strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }):
		return strconv.Quote(text)
	}
	return text
}

// A Console prints notices above a status line that is rewritten in place.
// Where the output is not a terminal, it prints only the notices.
type Console struct {
	w      io.Writer
	width  int // zero if w is not a terminal
	status string
}

// NewConsole returns a Console that writes to w.
func NewConsole(w io.Writer) *Console {
	c := &Console{w: w}
	if f, ok := w.(*os.File); ok {
		if size, err := unix.IoctlGetWinsize(int(f.Fd()), unix.TIOCGWINSZ); err == nil {
			if c.width = int(size.Col); c.width == 0 {
				c.width = 80
			}
		}
	}
	return c
}

// Status replaces the status line, which must be ASCII. Empty text removes it.
func (c *Console) Status(text string) {
	if c.width > 0 && text+c.status != "" {
		c.status = text[:min(len(text), c.width-1)] // a line that wraps cannot be rewritten
		fmt.Fprint(c.w, "\r\x1b[K", c.status)
	}
}

// Notice prints a line.
func (c *Console) Notice(text string) {
	status := c.status
	c.Status("")
	fmt.Fprintln(c.w, Cell(text))
	c.Status(status)
}
