// Package state keeps what a gateway must not forget, in one directory:
//
//	format    the format version of the whole directory, as a decimal number
//	key       the site's private key, as PKCS #8 in PEM
//	key.next  likewise, the key that is to replace it, if there is one
//	secret    32 random bytes in hexadecimal
//	state.db  identities, bindings, leases, sessions and more; see record.go
package state

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
)

// format is the version that this program writes. A change that an older
// program would misread needs a new one, and a migration from every earlier one.
const format = 1

// prepare makes the directory if need be, and checks that we can read it.
func prepare(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("state directory: %w", err)
	}
	path := filepath.Join(dir, "format")
	data, err := readOrCreate(path, func() ([]byte, error) { return fmt.Appendln(nil, format), nil })
	if err != nil {
		return err
	}
	switch n, err := strconv.Atoi(string(bytes.TrimSpace(data))); {
	case err != nil || n < 1:
		return fmt.Errorf("%s is damaged: it should hold a format version, such as %d", path, format)
	case n > format:
		return fmt.Errorf("%s has format %d, but this ces reads only up to %d; upgrade ces", dir, n, format)
	}
	return nil
}

// readOrCreate reads a file, first creating it if it is missing. The file
// appears whole or not at all, and if two programs race, both read the same.
func readOrCreate(path string, contents func() ([]byte, error)) ([]byte, error) {
	data, err := os.ReadFile(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return data, err
	}
	if data, err = contents(); err != nil {
		return nil, err
	}
	tmp, err := os.CreateTemp(filepath.Dir(path), ".new-*")
	if err != nil {
		return nil, err
	}
	defer os.Remove(tmp.Name())
	_, err = tmp.Write(data)
	if err = errors.Join(err, tmp.Sync(), tmp.Close()); err != nil {
		return nil, err
	}
	if err := os.Link(tmp.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	if err := syncDir(filepath.Dir(path)); err != nil {
		return nil, err
	}
	return os.ReadFile(path)
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
