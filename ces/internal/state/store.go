package state

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"customeredge/internal/wait"
)

// ErrReplaced means that a directory that could not be written has come back with other
// contents, as when a disk is mounted late. Only a new start can take those up.
var ErrReplaced = errors.New("is not what it was at the start; start the gateway again")

// Nobody waits for a lease to be stored. So past a burst they go to disk at intervals,
// and a crowd of calls does not keep it syncing.
const (
	leaseBurst    = 100
	leaseInterval = 100 * time.Millisecond
)

// A Store writes changes in the background, many to a transaction. It keeps
// only the latest change to each record, so its queue is no longer than the
// tables that it mirrors.
//
// It opens even a directory that cannot be written. Each flush then fails, until the directory can be.
type Store struct {
	dir         string
	kick, nudge chan struct{} // a change is queued; kick is for an urgent one

	mu     sync.Mutex
	queued map[slot]Change
	serial uint64
	watch  func(Record) // may be nil

	disk    sync.Mutex
	lock    *os.File          // nil until the directory exists
	db      *database         // nil until it can be written
	sum     uint32            // of the records at the start
	unsaved map[string][]byte // new files, by name
	broken  error             // why db must not be touched again
}

// Open locks the directory and reads it. It never changes a damaged file.
func Open(dir string) (*Store, Snapshot, error) {
	s := &Store{
		dir: dir, kick: make(chan struct{}, 1), nudge: make(chan struct{}, 1),
		queued: make(map[slot]Change), unsaved: make(map[string][]byte),
	}
	// Only a gateway makes the secret, whereas "ces key" may have made the key.
	snap := Snapshot{Lost: isMissing(filepath.Join(dir, dbFile)) && !isMissing(filepath.Join(dir, secretFile))}
	snap.KeyLost = isMissing(filepath.Join(dir, keyFile)) && !isMissing(filepath.Join(dir, secretFile))
	var err error
	if s.db, err = s.connect(snap.add); cannotWrite(err) {
		if err = checkFormat(dir); err == nil {
			s.sum, err = readDB(dir, snap.add)
		}
	}
	if err != nil {
		s.Close()
		return nil, Snapshot{}, err
	}
	snap.PoolCursor = readCursor(dir)
	return s, snap, nil
}

// connect locks the directory, makes what it lacks, and opens state.db for writing.
func (s *Store) connect(visit visitor) (*database, error) {
	unprepared := prepare(s.dir)
	if s.lock == nil {
		var err error
		if s.lock, err = lock(s.dir); err != nil && (unprepared == nil || errors.Is(err, ErrLocked)) {
			return nil, err
		}
	}
	if unprepared != nil {
		return nil, unprepared
	}
	if isMissing(filepath.Join(s.dir, dbFile)) {
		f, err := draftDB(s.dir, nil)
		if err == nil {
			err = f.Create()
		}
		if err != nil {
			return nil, err
		}
	}
	return openDB(s.dir, false, visit)
}

// file reads a file of the directory, making it if it is missing.
func (s *Store) file(name string, contents func() ([]byte, error)) (data []byte, err error) {
	s.disk.Lock()
	defer s.disk.Unlock()
	if data, ok := s.unsaved[name]; ok {
		return data, nil
	}
	path := filepath.Join(s.dir, name)
	if data, err = readOrCreate(path, contents); (cannotWrite(err) || s.lock == nil) && isMissing(path) {
		data, err = contents()
		s.unsaved[name] = data
	}
	return data, err
}

// catchUp makes the writes that Open and file had to put off, as the disk took none.
func (s *Store) catchUp() error {
	if s.db == nil {
		db, err := s.connect(ignore)
		if err != nil {
			return err
		}
		if db.sum != s.sum {
			db.Close()
			return fmt.Errorf("%s %w", filepath.Join(s.dir, dbFile), ErrReplaced)
		}
		s.db = db
	}
	for name, data := range s.unsaved {
		path := filepath.Join(s.dir, name)
		stored, err := readOrCreate(path, func() ([]byte, error) { return data, nil })
		if err != nil {
			return err
		}
		if !bytes.Equal(stored, data) {
			return fmt.Errorf("%s %w", path, ErrReplaced)
		}
		delete(s.unsaved, name)
	}
	return nil
}

// Close releases the directory. Changes that were not flushed are lost.
func (s *Store) Close() (err error) {
	s.disk.Lock()
	defer s.disk.Unlock()
	if s.db != nil && s.broken == nil {
		err = s.db.Close()
	}
	s.lock.Close() // it may be nil
	s.broken = fs.ErrClosed
	return err
}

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
	s.tell(c)
	wait.Wake(signal)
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

	err := s.write(maps.Clone(batch))
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		maps.Copy(batch, s.queued)
		s.queued = batch
	}
	return serial, err
}

func (s *Store) write(batch map[slot]Change) error {
	s.disk.Lock()
	defer s.disk.Unlock()
	if s.broken != nil {
		return s.broken
	}
	if err := s.catchUp(); err != nil {
		return err
	}
	path := filepath.Join(s.dir, dbFile)
	if now, err := os.Stat(path); err != nil || !os.SameFile(now, s.db.file) {
		return fmt.Errorf(`%s has been removed or replaced under the gateway; "ces backup" can still save what it held`, path)
	}
	// The cursor goes first, so that it is never behind a binding.
	if at := (PoolCursor{}).slot(); batch[at] != nil {
		if err := writeCursor(s.dir, batch[at]); err != nil {
			return err
		}
		delete(batch, at)
	}
	err := guard(path, func() error { return s.db.write(batch) })
	if _, ok := errors.AsType[damage](err); ok {
		s.broken = err // bbolt may have kept its locks
	} else if err != nil {
		err = fmt.Errorf("writing %s: %w", path, err)
	}
	return err
}

// Run flushes changes as they come and reports each result, until ctx ends.
// After a failure it tries again every second.
func (s *Store) Run(ctx context.Context, done func(serial uint64, err error)) {
	pace := rate.NewLimiter(rate.Every(leaseInterval), leaseBurst)
	for err := error(nil); ctx.Err() == nil; {
		if err != nil {
			wait.For(ctx, time.Second)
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
			select {
			case <-ctx.Done():
			case <-s.kick:
			case <-time.After(leaseInterval):
			}
			pace.Allow() // spends what the pause has earned
		}
	}
	select {
	case <-s.nudge: // the flush will cover it
	default:
	}
}
