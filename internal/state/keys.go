package state

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const nextKeyFile = "key.next"

// StoredKey returns the site's key, or nil if it cannot be read. It changes nothing.
func StoredKey(dir string) ed25519.PrivateKey {
	data, _ := os.ReadFile(filepath.Join(dir, "key"))
	return parseKey(data)
}

// NextKey returns the key that is to replace the site's, making it on first use.
func NextKey(dir string) (ed25519.PrivateKey, error) { return keyIn(dir, nextKeyFile) }

// HasNextKey reports whether a key is waiting for [SwitchKey].
func HasNextKey(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, nextKeyFile))
	return !errors.Is(err, fs.ErrNotExist)
}

// SwitchKey makes the next key the site's, and destroys the one before.
func SwitchKey(dir string) error {
	if err := os.Rename(filepath.Join(dir, nextKeyFile), filepath.Join(dir, "key")); err != nil {
		return err
	}
	return syncDir(dir)
}

// Secret returns random bytes that never leave the site and outlast its keys,
// making them on first use.
func Secret(dir string) (secret [32]byte, err error) {
	if err := prepare(dir); err != nil {
		return secret, err
	}
	path := filepath.Join(dir, "secret")
	data, err := readOrCreate(path, func() ([]byte, error) {
		_, err := rand.Read(secret[:])
		return fmt.Appendf(nil, "%x\n", secret), err
	})
	if err != nil {
		return secret, err
	}
	if data, err = hex.DecodeString(strings.TrimSpace(string(data))); err != nil || len(data) != len(secret) {
		return secret, fmt.Errorf("%s is damaged; restore it, or remove it to give anonymous hosts new aliases", path)
	}
	return [32]byte(data), nil
}
