// Package due keeps items in the order in which their time comes.
package due

import (
	"container/heap"
	"time"
)

// An Entry is an item's place in a Queue, and lives inside the item. The zero
// Entry is in no queue.
type Entry[T any] struct {
	at    time.Time
	item  *T // nil unless it is queued
	index int
}

// At returns the time that was last set.
func (e *Entry[T]) At() time.Time { return e.at }

// Queued reports whether the entry is in a queue.
func (e *Entry[T]) Queued() bool { return e.item != nil }

// A Queue has the item that is due soonest in front. The zero Queue is empty.
type Queue[T any] struct{ entries entries[T] }

// Len returns the number of items.
func (q *Queue[T]) Len() int { return len(q.entries) }

// Set adds an item, or moves it to another time.
func (q *Queue[T]) Set(e *Entry[T], item *T, at time.Time) {
	if e.at = at; e.Queued() {
		heap.Fix(&q.entries, e.index)
		return
	}
	e.item = item
	heap.Push(&q.entries, e)
}

// Remove takes an entry out, if it is in.
func (q *Queue[T]) Remove(e *Entry[T]) {
	if e.Queued() {
		heap.Remove(&q.entries, e.index)
		e.item = nil
	}
}

// Next returns an item whose time has come, or nil. The caller must move or remove it.
func (q *Queue[T]) Next(now time.Time) *T {
	if len(q.entries) == 0 || now.Before(q.entries[0].at) {
		return nil
	}
	return q.entries[0].item
}

// Items returns a copy of the items, in no order.
func (q *Queue[T]) Items() []*T {
	items := make([]*T, len(q.entries))
	for i, e := range q.entries {
		items[i] = e.item
	}
	return items
}

// entries implements [heap.Interface].
type entries[T any] []*Entry[T]

func (h entries[T]) Len() int           { return len(h) }
func (h entries[T]) Less(i, j int) bool { return h[i].at.Before(h[j].at) }

func (h entries[T]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *entries[T]) Push(x any) {
	e := x.(*Entry[T])
	e.index = len(*h)
	*h = append(*h, e)
}

func (h *entries[T]) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return e
}
