package state

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"customeredge/internal/draft"
)

// A Record is one entry of state.db. It may be of a kind that only a later release knows.
type Record struct {
	Bucket string `json:"bucket"`
	Key    string `json:"key"`
	Value  []byte `json:"value"`
}

func (r Record) slot() slot             { return slot{r.Bucket, r.Key} }
func (r Record) value() ([]byte, error) { return r.Value, nil }

// Check reports what would keep a gateway from starting with the record.
func (r Record) Check() error {
	const maxName = 512
	if r.Bucket == "" || r.Key == "" || len(r.Bucket)+len(r.Key) > maxName || r.Value == nil || r.slot() == checksumSlot {
		return errors.New("a record has no place in a state directory")
	}
	return new(Snapshot).add(r.slot(), r.Value)
}

// An Image is a directory's contents, in a form that suits any machine. A file that is
// missing is nil.
type Image struct {
	Format  int        `json:"format"`
	Key     []byte     `json:"key"`
	NextKey []byte     `json:"next_key"`
	Secret  []byte     `json:"secret"`
	Cursor  netip.Addr `json:"cursor,omitzero"`
	Records []Record   `json:"-"` // too many for one document
}

func (im *Image) add(at slot, value []byte) error {
	im.Records = append(im.Records, Record{at.bucket, at.key, bytes.Clone(value)})
	return new(Snapshot).add(at, value)
}

// Read returns the image of a directory that no gateway has open.
func Read(dir string) (Image, error) {
	im, err := ReadKeys(dir)
	if err == nil {
		_, err = readDB(dir, im.add)
	}
	return im, err
}

// ReadKeys returns an image with no records, even if a gateway has the directory.
func ReadKeys(dir string) (im Image, err error) {
	if err := checkFormat(dir); err != nil {
		return im, err
	}
	im.Format, im.Cursor = format, readCursor(dir)
	// In this order, a switch of keys in between loses neither.
	var errs [3]error
	im.NextKey, errs[0] = readIfThere(filepath.Join(dir, nextKeyFile))
	im.Key, errs[1] = readIfThere(filepath.Join(dir, keyFile))
	im.Secret, errs[2] = readIfThere(filepath.Join(dir, secretFile))
	if err := errors.Join(errs[:]...); err != nil {
		return im, err
	}
	return im, im.checkKeys(dir)
}

// Records returns all that is on disk, as one transaction left it.
func (s *Store) Records() ([]Record, error) {
	s.disk.Lock()
	db, err := s.db, s.broken
	s.disk.Unlock() // so that writes go on meanwhile
	if err != nil {
		return nil, err
	}
	var im Image
	err = visitRecords(s.dir, db, im.add)
	return im.Records, err
}

func (im Image) checkKeys(dir string) (err error) {
	if im.Key != nil {
		_, err = decodeKey(filepath.Join(dir, keyFile), im.Key)
	}
	if err == nil && im.NextKey != nil {
		_, err = decodeKey(filepath.Join(dir, nextKeyFile), im.NextKey)
	}
	if err == nil && im.Secret != nil {
		_, err = decodeSecret(filepath.Join(dir, secretFile), im.Secret)
	}
	return err
}

// Check reports what would keep a gateway from starting with the image, whatever its records.
func (im Image) Check() error {
	switch {
	case im.Format > format:
		return fmt.Errorf("its state has format %d, but this ces reads only up to %d; upgrade ces", im.Format, format)
	case im.Format < 1 || im.Key == nil:
		return errors.New("it has no key")
	case im.checkKeys("") != nil:
		return errors.New("one of its keys is damaged")
	}
	return nil
}

// Exists reports whether a directory has keys or records, which [Image.Restore] would replace.
func Exists(dir string) bool {
	for _, name := range []string{keyFile, nextKeyFile, secretFile, dbFile} {
		if !isMissing(filepath.Join(dir, name)) {
			return true
		}
	}
	return false
}

// Restore makes a directory hold an image that has passed its checks. It fails if a gateway
// has the directory. Each file is on disk under another name before the first is replaced.
func (im Image) Restore(dir string, pool netip.Prefix) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("state directory: %w", err)
	}
	held, err := lock(dir)
	if err != nil {
		return err
	}
	defer held.Close()

	records, cursor := make(map[slot]Change), netip.Addr{}
	for _, r := range im.Records {
		records[r.slot()] = r
	}
	if secret, _ := readIfThere(filepath.Join(dir, secretFile)); secret != nil && bytes.Equal(secret, im.Secret) {
		// It is this site's directory, and hosts may have cached what it has bound since.
		for _, r := range bindingsIn(dir) {
			records[r.slot()] = r
		}
		cursor = readCursor(dir)
	}
	if !pool.Contains(cursor) {
		cursor = im.clearCursor(pool)
	}
	db, err := draftDB(dir, records)
	if err != nil {
		return err
	}
	drafts := draft.Set{db}
	defer drafts.Discard()
	if err := im.draftFiles(dir, PoolCursor(cursor), &drafts); err != nil {
		return err
	}
	for _, name := range []string{nextKeyFile, secretFile} { // which the image may lack
		if err := os.Remove(filepath.Join(dir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return drafts.Replace()
}

// bindingsIn returns none for a directory that is damaged.
func bindingsIn(dir string) []Record {
	var present Image
	if _, err := readDB(dir, present.add); err != nil {
		return nil
	}
	return slices.DeleteFunc(present.Records, func(r Record) bool { return r.Bucket != bindingsBucket })
}

// clearCursor returns a place in the pool that is far from where the image's gateway went on.
func (im Image) clearCursor(pool netip.Prefix) netip.Addr {
	s := Snapshot{Bindings: []Binding{{Proxy: im.Cursor}}}
	for _, r := range im.Records {
		_ = s.add(r.slot(), r.Value) // each has passed its check
	}
	s.ResumePool(pool, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))
	return s.PoolCursor
}

func (im Image) draftFiles(dir string, cursor PoolCursor, drafts *draft.Set) error {
	var err error
	files := map[string][]byte{formatFile: fmt.Appendln(nil, format), cursorFile: cursor.text(), keyFile: im.Key, nextKeyFile: im.NextKey, secretFile: im.Secret}
	for name, data := range files {
		if key := parseKey(data); key != nil { // PEM lets any text pass around it
			data, err = encodeKey(key)
		}
		if err == nil && data != nil {
			err = drafts.Add(filepath.Join(dir, name), data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
