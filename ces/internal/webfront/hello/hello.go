// Package hello reads the server's name from the start of a TLS or HTTP/1
// stream, and writes the PROXY header that may be sent ahead of the stream.
package hello

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
)

// MaxLen is how far into a stream Name looks.
const MaxLen = 16 << 10

const maxName = 253

// Every error from Name is ErrMore, or wraps ErrNoName.
var (
	ErrMore   = errors.New("more bytes are needed")
	ErrNoName = errors.New("no server name")
)

func noName(cause string) error { return fmt.Errorf("%w: %s", ErrNoName, cause) }

// Name returns the server that a stream asks for, in lower case and with no
// port or final dot. An IP address is not a name. Given MaxLen bytes, it never
// returns ErrMore, and no later bytes change an outcome other than ErrMore.
func Name(data []byte) (name string, err error) {
	if len(data) == 0 {
		return "", ErrMore
	}
	read := httpHost
	if data[0] == recordHandshake {
		read = serverName
	}
	raw, err := read(data[:min(len(data), MaxLen)])
	switch {
	case errors.Is(err, ErrMore) && len(data) >= MaxLen:
		return "", noName("the greeting is too long")
	case err != nil:
		return "", err
	}
	return canonical(raw)
}

func canonical(name []byte) (string, error) {
	name = bytes.TrimSuffix(name, []byte("."))
	var label []byte
	for label = range bytes.SplitSeq(name, []byte(".")) {
		if len(label) == 0 || len(name) > maxName || !only(label, letters+digits+"-_") {
			return "", noName("not a DNS name")
		}
	}
	if only(label, digits) {
		return "", noName("an address")
	}
	return strings.ToLower(string(name)), nil
}

const (
	capitals = "ABCDEFGHIJKLMNOPQRSTUVWXYZ"
	letters  = capitals + "abcdefghijklmnopqrstuvwxyz"
	digits   = "0123456789"
)

func only(text []byte, set string) bool { return len(bytes.TrimLeft(text, set)) == 0 }
