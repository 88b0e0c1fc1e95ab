package nat

import (
	"hash/maphash"
	"iter"
)

// An index finds items by the hashes of their keys. It keeps no keys, since the
// items have them, so it takes a quarter of a map's memory. Unlike a map, it also
// shrinks.
//
// It is a hash table with linear probing. The zero value is not ready to use.
type index[K comparable, T any] struct {
	seed   maphash.Seed
	hashes []uint32 // zero marks a free slot
	items  []*T
	len    int
}

const minSlots = 16

func newIndex[K comparable, T any]() index[K, T] {
	x := index[K, T]{seed: maphash.MakeSeed()}
	x.resize()
	return x
}

func (x *index[K, T]) hash(k K) uint32 { return uint32(maphash.Comparable(x.seed, k)) | 1 }

func (x *index[K, T]) home(hash uint32) int { return int(uint64(hash) * uint64(len(x.hashes)) >> 32) }

func (x *index[K, T]) next(slot int) int {
	if slot++; slot == len(x.hashes) {
		return 0
	}
	return slot
}

// candidates yields the items that were added under k, and rarely another.
func (x *index[K, T]) candidates(k K) iter.Seq[*T] {
	return func(yield func(*T) bool) {
		hash := x.hash(k)
		for i := x.home(hash); x.hashes[i] != 0; i = x.next(i) {
			if x.hashes[i] == hash && !yield(x.items[i]) {
				return
			}
		}
	}
}

func (x *index[K, T]) add(k K, item *T) {
	if x.len++; x.len*5 > len(x.hashes)*4 {
		x.resize()
	}
	x.place(x.hash(k), item)
}

func (x *index[K, T]) place(hash uint32, item *T) {
	i := x.home(hash)
	for x.hashes[i] != 0 {
		i = x.next(i)
	}
	x.hashes[i], x.items[i] = hash, item
}

// remove reports whether the item was there under k.
func (x *index[K, T]) remove(k K, item *T) bool {
	hash := x.hash(k)
	gap := x.home(hash)
	for ; x.hashes[gap] != hash || x.items[gap] != item; gap = x.next(gap) {
		if x.hashes[gap] == 0 {
			return false
		}
	}
	// Move back each later item that the gap would cut off from its home.
	for i := x.next(gap); x.hashes[i] != 0; i = x.next(i) {
		if x.distance(x.home(x.hashes[i]), i) >= x.distance(gap, i) {
			x.hashes[gap], x.items[gap], gap = x.hashes[i], x.items[i], i
		}
	}
	x.hashes[gap], x.items[gap] = 0, nil
	if x.len--; x.len*8 < len(x.hashes) && len(x.hashes) > minSlots {
		x.resize()
	}
	return true
}

func (x *index[K, T]) distance(from, to int) int {
	if to < from {
		to += len(x.hashes)
	}
	return to - from
}

// resize leaves the table three fifths full. It reads and writes in order and
// touches no item, so a million take milliseconds.
func (x *index[K, T]) resize() {
	hashes, items, slots := x.hashes, x.items, max(x.len*5/3, minSlots)
	x.hashes, x.items = make([]uint32, slots), make([]*T, slots)
	for i, hash := range hashes {
		if hash != 0 {
			x.place(hash, items[i])
		}
	}
}

// snapshot returns every item.
func (x *index[K, T]) snapshot() []*T {
	items := make([]*T, 0, x.len)
	for _, item := range x.items {
		if item != nil {
			items = append(items, item)
		}
	}
	return items
}
