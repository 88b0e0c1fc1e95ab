// Package ledger knows which of the engine's writes have reached the disk.
package ledger

import (
	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/state"
)

// A Disk takes writes. It must not block.
type Disk interface {
	// Store queues a write and returns its serial number, which is above the last.
	Store(state.Change) uint64
}

// A Ledger is a disk, and how far it has come.
type Ledger struct {
	Disk
	stored uint64
	err    error
}

// Stored notes that the writes up to serial are on disk, or why they are not.
func (l *Ledger) Stored(serial uint64, err error) {
	l.err = err
	if err == nil {
		l.stored = serial
	}
}

// Failing reports whether the last attempt to write failed.
func (l *Ledger) Failing() bool { return l.err != nil }

// Await returns nil if a write has finished, and otherwise why not.
func (l *Ledger) Await(serial uint64) error {
	switch {
	case serial <= l.stored:
		return nil
	case l.err != nil:
		return reason.NotStored
	}
	return reason.Wait{Serial: serial}
}

// Settled reports whether a write has finished or failed.
func (l *Ledger) Settled(serial uint64) bool { return serial <= l.stored || l.err != nil }
