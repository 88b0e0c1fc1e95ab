package state

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"runtime/debug"
	"sync"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/time/rate"
)

// errLocked means that a running gateway has the directory.
var errLocked = errors.New("in use by a running gateway")

// Nobody waits for a lease to be stored. So past a burst they go to disk at intervals,
// and a crowd of calls does not keep it syncing.
const (
	leaseBurst    = 100
	leaseInterval = 100 * time.Millisecond
)

// A Store writes changes in the background, many to a transaction. It keeps
// only the latest change to each record, so its queue is no longer than the
// tables that it mirrors.
type Store struct {
	db          *bbolt.DB
	kick, nudge chan struct{} // a change is queued that is urgent, or is not

	mu     sync.Mutex
	queued map[slot]Change
	serial uint64
}

// Open locks the directory and reads it. It never changes a damaged file.
func Open(dir string) (*Store, Snapshot, error) {
	if err := prepare(dir); err != nil {
		return nil, Snapshot{}, err
	}
	s := &Store{kick: make(chan struct{}, 1), nudge: make(chan struct{}, 1), queued: make(map[slot]Change)}
	path := filepath.Join(dir, "state.db")
	snap, err := s.load(path)
	if err == nil {
		if err = syncDir(dir); err == nil {
			return s, snap, nil
		}
	}
	if s.db != nil {
		s.db.Close()
	}
	if _, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, Snapshot{}, err
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, Snapshot{}, fmt.Errorf("%s is %w", dir, errLocked)
	}
	return nil, Snapshot{}, fmt.Errorf("%s is damaged (%w); restore it, or move it away to start with new identities and bindings", path, err)
}

func (s *Store) load(path string) (snap Snapshot, err error) {
	// bbolt meets a damaged page with a panic or a fault.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%v", p)
		}
	}()
	// The wait lets a gateway that was just killed finish dying.
	if s.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second}); err != nil {
		return snap, err
	}
	err = s.db.View(func(tx *bbolt.Tx) error {
		return tx.ForEach(func(name []byte, b *bbolt.Bucket) error {
			return b.ForEach(func(k, v []byte) error { return snap.add(slot{string(name), string(k)}, v) })
		})
	})
	return snap, err
}

// Close releases the directory. Changes that were not flushed are lost.
func (s *Store) Close() error { return s.db.Close() }

// Put queues a change and returns its serial number. It does not block.
func (s *Store) Put(c Change) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	at, signal := c.slot(), s.kick
	if at.bucket == leasesBucket {
		signal = s.nudge
	}
	s.queued[at] = c
	s.serial++
	select {
	case signal <- struct{}{}:
	default:
	}
	return s.serial
}

// Flush writes what is queued, and returns the serial number of the last
// change. If it fails, the changes stay queued. Call it from one goroutine.
func (s *Store) Flush() (uint64, error) {
	s.mu.Lock()
	batch, serial := s.queued, s.serial
	s.queued = make(map[slot]Change)
	s.mu.Unlock()
	if len(batch) == 0 {
		return serial, nil
	}

	err := s.db.Update(func(tx *bbolt.Tx) error {
		for at, c := range batch {
			if err := write(tx, at, c); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		maps.Copy(batch, s.queued)
		s.queued = batch
		return serial, fmt.Errorf("writing %s: %w", s.db.Path(), err)
	}
	return serial, nil
}

func write(tx *bbolt.Tx, at slot, c Change) error {
	b, err := tx.CreateBucketIfNotExists([]byte(at.bucket))
	if err != nil {
		return err
	}
	value, err := c.value()
	switch {
	case err != nil:
		return err
	case value == nil:
		return b.Delete([]byte(at.key))
	}
	return b.Put([]byte(at.key), value)
}

// Run flushes changes as they come and reports each result, until ctx ends.
// After a failure it tries again every second.
func (s *Store) Run(ctx context.Context, done func(serial uint64, err error)) {
	pace := rate.NewLimiter(rate.Every(leaseInterval), leaseBurst)
	for err := error(nil); ctx.Err() == nil; {
		if err != nil {
			pause(ctx, time.Second, nil)
		} else {
			s.await(ctx, pace)
		}
		var serial uint64
		serial, err = s.Flush()
		done(serial, err)
	}
}

// await returns when there is something to flush, or ctx ends.
func (s *Store) await(ctx context.Context, pace *rate.Limiter) {
	select {
	case <-ctx.Done():
	case <-s.kick:
	case <-s.nudge:
		if !pace.Allow() {
			pause(ctx, leaseInterval, s.kick)
			pace.Allow() // spends what the pause has earned
		}
	}
	select {
	case <-s.nudge: // the flush will cover it
	default:
	}
}

func pause(ctx context.Context, d time.Duration, unless <-chan struct{}) {
	select {
	case <-ctx.Done():
	case <-unless:
	case <-time.After(d):
	}
}
