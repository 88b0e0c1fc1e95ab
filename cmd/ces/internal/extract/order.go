package extract

import (
	"cmp"
	"slices"
)

// reorderDepth is by how many packets one can be overtaken and still be put in its place.
const reorderDepth = 50

// An order puts a stream's packets back in sequence.
type order[T any] struct {
	waiting []numbered[T]
}

type numbered[T any] struct {
	index  int64
	packet T
}

// add takes a packet, and gives the first to out once enough are waiting.
func (o *order[T]) add(index int64, packet T, out func(T) error) error {
	i, _ := slices.BinarySearchFunc(o.waiting, index, func(n numbered[T], index int64) int { return cmp.Compare(n.index, index) })
	o.waiting = slices.Insert(o.waiting, i, numbered[T]{index, packet})
	return o.release(reorderDepth, out)
}

// release gives out all but the last keep packets.
func (o *order[T]) release(keep int, out func(T) error) error {
	for ; len(o.waiting) > keep; o.waiting = o.waiting[1:] {
		if err := out(o.waiting[0].packet); err != nil {
			return err
		}
	}
	return nil
}
