package sip

import (
	"crypto/rand"
	"encoding/binary"
	"unsafe"

	"github.com/dchest/siphash"
)

// A digest stands for text that is only ever compared, so that a record's size
// does not depend on what was sent.
type digest uint64

// then returns the digest of a sequence: what d stands for, and after it next.
func (d digest) then(next digest) digest {
	const multiplier = 31 // makes the order count; the results are stored, so it must stay
	return d*multiplier + next
}

// A seed keeps collisions unguessable. Unlike maphash's, it can be stored.
type seed [2]uint64

func newSeed() seed {
	var b [16]byte
	_, _ = rand.Read(b[:]) // it cannot fail
	return seed{binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:])}
}

func (s seed) digest(text string) digest {
	return digest(siphash.Hash(s[0], s[1], unsafe.Slice(unsafe.StringData(text), len(text))))
}
