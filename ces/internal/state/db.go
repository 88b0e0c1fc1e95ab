package state

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"

	"customeredge/internal/draft"
)

const dbFile = "state.db"

// A database is an open state.db that was found whole.
type database struct {
	*bbolt.DB
	file fs.FileInfo
	sum  uint32 // of the records
}

// A checksum is the sum of the CRCs of all other records, as bbolt has none for its data.
// It holds only after the transaction that wrote it: an older release does not keep it up.
type checksum struct {
	Tx  int    `json:"tx"`
	Sum uint32 `json:"sum"`
}

var checksumSlot = slot{siteBucket, "checksum"}

func crcOf(at slot, value []byte) uint32 {
	if value == nil {
		return 0
	}
	return crc32.Update(crc32.ChecksumIEEE([]byte(at.bucket+"/"+at.key+"=")), crc32.IEEETable, value)
}

// A damage is why a state.db cannot be trusted.
type damage struct {
	path  string
	cause error
}

func (d damage) Error() string {
	return fmt.Sprintf(`%s is damaged (%v); bring back a backup with "ces restore", or move it away to start with new identities and bindings`, d.path, d.cause)
}

// guard runs f. bbolt meets a damaged page with a panic or a fault.
func guard(path string, f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = damage{path, fmt.Errorf("%v", p)}
		}
	}()
	return f()
}

// A visitor gets each record. It must not keep the value.
type visitor func(at slot, value []byte) error

func ignore(slot, []byte) error { return nil }

// openDB reads and checks a directory's state.db. It never makes one, nor changes one that is damaged.
func openDB(dir string, readOnly bool, visit visitor) (*database, error) {
	path := filepath.Join(dir, dbFile)
	db := new(database)
	var file *os.File
	err := guard(path, func() (err error) {
		if db.file, err = os.Stat(path); err != nil {
			return err
		}
		if db.file.Size() == 0 {
			return errors.New("it is empty") // which bbolt would take for a new one
		}
		options := bbolt.Options{Timeout: lockWait, ReadOnly: readOnly}
		options.OpenFile = func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag&^os.O_CREATE, mode)
			return file, err
		}
		if db.DB, err = bbolt.Open(path, 0, &options); err != nil {
			return err
		}
		return db.View(func(tx *bbolt.Tx) (err error) {
			if tx.Size() > db.file.Size() {
				return errors.New("it is cut short")
			}
			if err := checkPages(tx, file); err != nil {
				return err
			}
			db.sum, err = readAll(tx, visit)
			return err
		})
	})
	switch {
	case err == nil:
		return db, nil
	case db.DB != nil:
		db.Close()
	case file != nil: // a panic leaves it mapped, and so locked
		_ = unix.Flock(int(file.Fd()), unix.LOCK_UN)
		file.Close()
	}
	_, unreadable := errors.AsType[*fs.PathError](err)
	_, damaged := errors.AsType[damage](err)
	switch {
	case unreadable, damaged:
		return nil, err
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is %w", dir, ErrLocked)
	}
	return nil, damage{path, err}
}

// lockWait lets a gateway that was just killed finish dying.
const lockWait = time.Second

// readDB opens state.db only to read it. A directory with no state.db has no records.
func readDB(dir string, visit visitor) (sum uint32, err error) {
	db, err := openDB(dir, true, visit)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return 0, nil
	case err != nil:
		return 0, err
	}
	return db.sum, db.Close()
}

// visitRecords reads a directory's records through db or, if that is nil, from the file.
func visitRecords(dir string, db *database, visit visitor) error {
	if db == nil {
		_, err := readDB(dir, visit)
		return err
	}
	return guard(filepath.Join(dir, dbFile), func() error {
		return db.View(func(tx *bbolt.Tx) error {
			_, err := readAll(tx, visit)
			return err
		})
	})
}

func readAll(tx *bbolt.Tx, visit visitor) (sum uint32, err error) {
	var stored checksum
	err = tx.ForEach(func(name []byte, b *bbolt.Bucket) error {
		return b.ForEach(func(key, value []byte) error {
			at := slot{string(name), string(key)}
			if at == checksumSlot {
				return json.Unmarshal(value, &stored)
			}
			sum += crcOf(at, value)
			return visit(at, value)
		})
	})
	if err == nil && stored.Tx == tx.ID() && stored.Sum != sum {
		err = errors.New("its records do not match their checksum")
	}
	return sum, err
}

// write makes the changes in one transaction.
func (db *database) write(batch map[slot]Change) error {
	sum := db.sum
	err := db.Update(func(tx *bbolt.Tx) error {
		for at, c := range batch {
			value, err := c.value()
			if err != nil {
				return err
			}
			old, err := replace(tx, at, value)
			if err != nil {
				return err
			}
			sum += crcOf(at, value) - crcOf(at, old)
		}
		value, err := json.Marshal(checksum{tx.ID(), sum})
		if err == nil {
			_, err = replace(tx, checksumSlot, value)
		}
		return err
	})
	if err == nil {
		db.sum = sum
	}
	return err
}

func replace(tx *bbolt.Tx, at slot, value []byte) (old []byte, err error) {
	b, err := tx.CreateBucketIfNotExists([]byte(at.bucket))
	if err != nil {
		return nil, err
	}
	key := []byte(at.key)
	if old = b.Get(key); value == nil {
		return old, b.Delete(key)
	}
	return old, b.Put(key, value)
}

// draftDB drafts a state.db, so that a full disk or a crash never leaves one that is empty.
func draftDB(dir string, records map[slot]Change) (draft.File, error) {
	f, err := draft.Write(filepath.Join(dir, dbFile), nil)
	if err != nil {
		return f, err
	}
	db, err := bbolt.Open(f.Temp, 0, nil)
	if err == nil {
		err = errors.Join((&database{DB: db}).write(records), db.Close())
	}
	if err != nil {
		f.Discard()
	}
	return f, f.Explain(err)
}
