package dnsproxy

import (
	"crypto/rand"
	"crypto/subtle"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/dchest/siphash"
)

// A cookie (RFC 7873 and 9018) is the client's 8 bytes, and then ours: a version, 3 reserved
// bytes, the time, and a hash of all that and the client's address.
const (
	clientCookieSize = 8
	cookieTimeAt     = 12
	cookieHashAt     = 16
	cookieSize       = 24

	cookieVersion = 1
	cookieLife    = 3600 // seconds
	cookieSkew    = 300
)

// A cookieSecret lasts as long as the process. Losing it costs a resolver one round trip at most.
type cookieSecret [16]byte

func newCookieSecret() (k cookieSecret) {
	rand.Read(k[:])
	return k
}

// issue returns a new cookie with the client's part of the old.
func (k *cookieSecret) issue(old []byte, client netip.Addr, now time.Time) []byte {
	cookie := append(make([]byte, 0, cookieSize), old[:clientCookieSize]...)
	cookie = binary.BigEndian.AppendUint32(append(cookie, cookieVersion, 0, 0, 0), uint32(now.Unix()))
	return append(cookie, k.hash(cookie, client)...)
}

func (k *cookieSecret) valid(cookie []byte, client netip.Addr, now time.Time) bool {
	if len(cookie) != cookieSize {
		return false
	}
	age := int32(uint32(now.Unix()) - binary.BigEndian.Uint32(cookie[cookieTimeAt:]))
	return -cookieSkew <= age && age <= cookieLife &&
		subtle.ConstantTimeCompare(cookie[cookieHashAt:], k.hash(cookie[:cookieHashAt], client)) == 1
}

func (k *cookieSecret) hash(head []byte, client netip.Addr) []byte {
	le := binary.LittleEndian
	return le.AppendUint64(nil, siphash.Hash(le.Uint64(k[:]), le.Uint64(k[8:]), slices.Concat(head, client.AsSlice())))
}
