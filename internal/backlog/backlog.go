// Package backlog carries events from the engine, which must never wait, to a
// reader that may be slow.
package backlog

import "sync"

// A Queue holds a bounded number of items, and counts those it had no room for.
type Queue[T any] struct {
	limit int
	ready chan struct{}

	mu    sync.Mutex
	items []T
	lost  uint64
}

// New returns a queue of at most limit items.
func New[T any](limit int) *Queue[T] {
	return &Queue[T]{limit: limit, ready: make(chan struct{}, 1)}
}

// Put adds an item, or loses it. It does not wait for the reader.
func (q *Queue[T]) Put(item T) {
	q.mu.Lock()
	if len(q.items) < q.limit {
		q.items = append(q.items, item)
	} else {
		q.lost++
	}
	q.mu.Unlock()
	select {
	case q.ready <- struct{}{}:
	default:
	}
}

// Ready yields when there may be something to take.
func (q *Queue[T]) Ready() <-chan struct{} { return q.ready }

// Take empties the queue. The lost items all came after those that it returns.
func (q *Queue[T]) Take() (items []T, lost uint64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	items, lost = q.items, q.lost
	q.items, q.lost = nil, 0
	return items, lost
}
