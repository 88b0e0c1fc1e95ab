// Package wait has the two ways in which background goroutines rest and are woken.
package wait

import (
	"context"
	"time"
)

// For sleeps for d, or until ctx ends. It reports false if ctx has ended.
func For(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// Wake signals on a channel that has room for one signal. It never blocks, as a signal that is
// still unread stands for this one too.
func Wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
