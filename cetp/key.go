package cetp

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"strings"
)

const keyPrefix = "ed25519:"

// FormatKey writes a site's public key as its peers configure it.
func FormatKey(key ed25519.PublicKey) string {
	return keyPrefix + base64.StdEncoding.EncodeToString(key)
}

// ParseKey is the reverse of FormatKey.
func ParseKey(s string) (ed25519.PublicKey, error) {
	text, ok := strings.CutPrefix(s, keyPrefix)
	if !ok {
		return nil, fmt.Errorf("key does not start with %q", keyPrefix)
	}
	key, err := base64.StdEncoding.Strict().DecodeString(text)
	if err != nil {
		return nil, fmt.Errorf("key is not base64: %w", err)
	}
	if len(key) != ed25519.PublicKeySize {
		return nil, fmt.Errorf("key has %d bytes, not %d", len(key), ed25519.PublicKeySize)
	}
	return key, nil
}
