package nat

import (
	"hash/maphash"
	"iter"
)

// An index finds items by the hashes of their keys. It keeps no keys, since the
// items have them, so it takes a quarter of a map's memory. Unlike a map, it also
// shrinks.
//
// It is many small hash tables, so that no packet waits while a large one is resized
// or copied. The zero value is not ready to use.
type index[K comparable, T any] struct {
	seed   maphash.Seed
	shards [256]shard[T]
	len    int
}

func newIndex[K comparable, T any]() *index[K, T] { return &index[K, T]{seed: maphash.MakeSeed()} }

// locate returns a key's shard, and its hash there.
func (x *index[K, T]) locate(k K) (*shard[T], uint32) {
	hash := maphash.Comparable(x.seed, k)
	return &x.shards[uint8(hash>>32)], uint32(hash) | 1
}

// candidates yields the items that were added under k, and rarely another.
func (x *index[K, T]) candidates(k K) iter.Seq[*T] {
	return func(yield func(*T) bool) {
		s, hash := x.locate(k)
		if s.len == 0 {
			return
		}
		for i := s.home(hash); s.hashes[i] != 0; i = s.next(i) {
			if s.hashes[i] == hash && !yield(s.items[i]) {
				return
			}
		}
	}
}

func (x *index[K, T]) add(k K, item *T) {
	s, hash := x.locate(k)
	s.add(hash, item)
	x.len++
}

// remove reports whether the item was there under k.
func (x *index[K, T]) remove(k K, item *T) bool {
	s, hash := x.locate(k)
	if !s.remove(hash, item) {
		return false
	}
	x.len--
	return true
}

// all yields every item once. One that comes or goes meanwhile may or may not be seen.
func (x *index[K, T]) all(yield func(*T) bool) {
	var slots []*T
	for i := range x.shards {
		slots = append(slots[:0], x.shards[i].items...)
		for _, item := range slots {
			if item != nil && !yield(item) {
				return
			}
		}
	}
}

// A shard is a hash table with linear probing. The zero value is empty.
type shard[T any] struct {
	hashes []uint32 // zero marks a free slot
	items  []*T
	len    int
}

const minSlots = 8

func (s *shard[T]) home(hash uint32) int { return int(uint64(hash) * uint64(len(s.hashes)) >> 32) }

func (s *shard[T]) next(slot int) int {
	slot++
	if slot == len(s.hashes) {
		return 0
	}
	return slot
}

func (s *shard[T]) add(hash uint32, item *T) {
	s.len++
	if s.len*5 > len(s.hashes)*4 {
		s.resize()
	}
	s.place(hash, item)
}

func (s *shard[T]) place(hash uint32, item *T) {
	i := s.home(hash)
	for s.hashes[i] != 0 {
		i = s.next(i)
	}
	s.hashes[i], s.items[i] = hash, item
}

func (s *shard[T]) remove(hash uint32, item *T) bool {
	if s.len == 0 {
		return false
	}
	gap := s.home(hash)
	for ; s.hashes[gap] != hash || s.items[gap] != item; gap = s.next(gap) {
		if s.hashes[gap] == 0 {
			return false
		}
	}
	// Move back each later item that the gap would cut off from its home.
	for i := s.next(gap); s.hashes[i] != 0; i = s.next(i) {
		if s.distance(s.home(s.hashes[i]), i) >= s.distance(gap, i) {
			s.hashes[gap], s.items[gap], gap = s.hashes[i], s.items[i], i
		}
	}
	s.hashes[gap], s.items[gap] = 0, nil
	s.len--
	if s.len*8 < len(s.hashes) && len(s.hashes) > minSlots {
		s.resize()
	}
	return true
}

func (s *shard[T]) distance(from, to int) int {
	if to < from {
		to += len(s.hashes)
	}
	return to - from
}

// resize leaves the table three fifths full. It touches no item.
func (s *shard[T]) resize() {
	hashes, items, slots := s.hashes, s.items, max(s.len*5/3, minSlots)
	s.hashes, s.items = make([]uint32, slots), make([]*T, slots)
	for i, hash := range hashes {
		if hash != 0 {
			s.place(hash, items[i])
		}
	}
}
