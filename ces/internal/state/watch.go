package state

import (
	"bytes"
)

// Watch gives f each record that is on disk or queued, and from then on each change. A
// removal has no Value. The pool's cursor is not a record. f must not block or call the store.
func (s *Store) Watch(f func(Record)) error {
	s.disk.Lock()
	defer s.disk.Unlock()
	err := visitRecords(s.dir, s.db, func(at slot, value []byte) error {
		f(Record{at.bucket, at.key, bytes.Clone(value)})
		return nil
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watch = f
	for _, c := range s.queued {
		s.tell(c)
	}
	return err
}

func (s *Store) tell(c Change) {
	if s.watch == nil || c.slot().bucket == "" {
		return
	}
	if value, err := c.value(); err == nil { // or else the flush reports it
		s.watch(Record{c.slot().bucket, c.slot().key, value})
	}
}
