package terminal

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A Console prints notices above a status line that is rewritten in place.
// Where the output is not a terminal, it prints only the notices.
type Console struct {
	w     io.Writer
	width int // zero if w is not a terminal

	mu            sync.Mutex
	status, shown string
	due           bool // a repaint
}

const repaintDelay = 200 * time.Millisecond

// NewConsole returns a Console that writes to w.
func NewConsole(w io.Writer) *Console { return &Console{w: w, width: widthOf(w)} }

// Is reports whether w is a terminal.
func Is(w io.Writer) bool { return widthOf(w) > 0 }

// widthOf is zero unless w is a terminal. A serial line may not know its width.
func widthOf(w io.Writer) int {
	const usual = 80
	f, ok := w.(*os.File)
	if !ok {
		return 0
	}
	size, err := unix.IoctlGetWinsize(int(f.Fd()), unix.TIOCGWINSZ)
	if err != nil {
		return 0
	}
	return cmp.Or(int(size.Col), usual)
}

// Status soon replaces the status line with text, which must be ASCII. It may be called at any rate.
func (c *Console) Status(text string) {
	if c.width == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.status = text[:min(len(text), c.width-1)] // a line that wraps cannot be rewritten
	if !c.due {
		c.due = true
		time.AfterFunc(repaintDelay, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.due = false
			c.paint(c.status)
		})
	}
}

// Clear removes the status line at once.
func (c *Console) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.status = ""
	c.paint("")
}

// Notice prints a line.
func (c *Console) Notice(text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.paint("")
	fmt.Fprintln(c.w, Cell(text))
	c.paint(c.status)
}

func (c *Console) paint(text string) {
	if text != c.shown {
		c.shown = text
		fmt.Fprint(c.w, "\r\x1b[K", text)
	}
}
