package guest

import (
	"bytes"
	"sync"
)

// A console keeps what the kernel and qemu print.
type console struct {
	panicked func() // called when the kernel has printed the end of a panic

	mu   sync.Mutex
	text []byte
}

func (c *console) Write(b []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	line := bytes.LastIndexByte(c.text, '\n') + 1
	c.text = append(c.text, b...)
	if bytes.Contains(c.text[line:], []byte("end Kernel panic")) {
		c.panicked()
	}
	return len(b), nil
}

func (c *console) String() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return string(c.text)
}
