package report

import (
	"errors"
	"maps"
	"slices"

	"customeredge/voice"
)

// maxWaiting is how many results wait for an earlier one, such as a call that
// goes on all day, before the list goes on without it.
const maxWaiting = 1000

// A queue takes results as they end, and passes them on by their numbers, which count from 1.
type queue[T any] struct {
	out     func(T) error
	passed  uint64
	waiting map[uint64]T
}

func newQueue[T any](out func(T) error) queue[T] {
	return queue[T]{out: out, waiting: map[uint64]T{}}
}

func (q *queue[T]) add(number uint64, result T) error {
	if number <= q.passed {
		return q.out(result)
	}
	q.waiting[number] = result
	for {
		next, ok := q.waiting[q.passed+1]
		if !ok && len(q.waiting) <= maxWaiting {
			return nil
		}
		if q.passed++; ok {
			delete(q.waiting, q.passed)
			if err := q.out(next); err != nil {
				return err
			}
		}
	}
}

func (q *queue[T]) flush() error {
	for _, number := range slices.Sorted(maps.Keys(q.waiting)) {
		if err := q.out(q.waiting[number]); err != nil {
			return err
		}
	}
	return nil
}

// inOrder has w take calls and streams in the order in which they began.
func inOrder(w Writer) Writer { return &ordered{w, newQueue(w.Call), newQueue(w.Stream)} }

type ordered struct {
	Writer
	calls   queue[voice.Call]
	streams queue[voice.Stream]
}

func (o *ordered) Call(c voice.Call) error     { return o.calls.add(c.Number, c) }
func (o *ordered) Stream(s voice.Stream) error { return o.streams.add(uint64(s.ID), s) }

func (o *ordered) Finish(overview Overview) error {
	if err := errors.Join(o.calls.flush(), o.streams.flush()); err != nil {
		return err
	}
	return o.Writer.Finish(overview)
}
