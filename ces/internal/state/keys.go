package state

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"customeredge/internal/draft"
)

const (
	keyFile     = "key"
	nextKeyFile = "key.next"
	secretFile  = "secret"
)

// Key returns the site's private key, making it on first use.
func Key(dir string) (ed25519.PrivateKey, error) { return keyIn(dir, keyFile) }

func keyIn(dir, name string) (ed25519.PrivateKey, error) {
	if err := prepare(dir); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, name)
	data, err := readOrCreate(path, newKey)
	if err != nil {
		return nil, err
	}
	return decodeKey(path, data)
}

// Key is like the function [Key]. If the directory cannot be written, a new key waits in memory.
func (s *Store) Key() (ed25519.PrivateKey, error) {
	data, err := s.file(keyFile, newKey)
	if err != nil {
		return nil, err
	}
	return decodeKey(filepath.Join(s.dir, keyFile), data)
}

func decodeKey(path string, data []byte) (ed25519.PrivateKey, error) {
	if key := parseKey(data); key != nil {
		return key, nil
	}
	return nil, fmt.Errorf("%s is not an Ed25519 key in PEM; restore it, or remove it and give the new key to every peer", path)
}

func parseKey(data []byte) ed25519.PrivateKey {
	block, _ := pem.Decode(data)
	if block == nil {
		return nil
	}
	parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
	key, _ := parsed.(ed25519.PrivateKey)
	return key
}

func newKey() ([]byte, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	return encodeKey(key)
}

func encodeKey(key ed25519.PrivateKey) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// StoredKey returns the site's key, or nil if it cannot be read. It changes nothing.
func StoredKey(dir string) ed25519.PrivateKey {
	data, _ := os.ReadFile(filepath.Join(dir, keyFile))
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
	if err := os.Rename(filepath.Join(dir, nextKeyFile), filepath.Join(dir, keyFile)); err != nil {
		return err
	}
	return draft.SyncDir(dir)
}

// Secret returns random bytes that never leave the site and outlast its keys,
// making them on first use.
func (s *Store) Secret() ([32]byte, error) {
	data, err := s.file(secretFile, newSecret)
	if err != nil {
		return [32]byte{}, err
	}
	return decodeSecret(filepath.Join(s.dir, secretFile), data)
}

// Secret is like [Store.Secret], for a command.
func Secret(dir string) ([32]byte, error) {
	if err := prepare(dir); err != nil {
		return [32]byte{}, err
	}
	path := filepath.Join(dir, secretFile)
	data, err := readOrCreate(path, newSecret)
	if err != nil {
		return [32]byte{}, err
	}
	return decodeSecret(path, data)
}

func newSecret() ([]byte, error) {
	var secret [32]byte
	_, err := rand.Read(secret[:])
	return fmt.Appendf(nil, "%x\n", secret), err
}

func decodeSecret(path string, text []byte) (secret [32]byte, err error) {
	data, err := hex.DecodeString(strings.TrimSpace(string(text)))
	if err != nil || len(data) != len(secret) {
		return secret, fmt.Errorf("%s is damaged; restore it, or remove it to give anonymous hosts new aliases, and then add every client again", path)
	}
	return [32]byte(data), nil
}
