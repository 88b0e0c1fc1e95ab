package webfront

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"math/rand/v2"
	"time"

	"customeredge/internal/packet"
	"customeredge/nat"
)

// cookies let the gateway answer a SYN and keep nothing. Our initial sequence
// number holds the client's options in its low byte, under 24 bits of MAC.
type cookies struct{ mac hash.Hash }

// cookieLife is how long a cookie is good for, at least.
const cookieLife = 32 * time.Second

// cookieMSS are the sizes that three bits can stand for.
var cookieMSS = [8]uint16{88, 536, 1200, 1300, 1360, 1400, 1440, 1460}

func newCookies(r *rand.Rand) cookies {
	var key []byte
	for range 4 {
		key = binary.BigEndian.AppendUint64(key, r.Uint64())
	}
	return cookies{hmac.New(sha256.New, key)}
}

func (c cookies) make(now time.Time, t nat.Tuple, isn uint32, o packet.SYNOptions) uint32 {
	var bits uint8
	for i, mss := range cookieMSS {
		if mss <= o.MSS {
			bits = uint8(i)
		}
	}
	bits |= uint8(o.Scale+1) << 4
	if o.SACK {
		bits |= 1 << 3
	}
	return c.sign(now, t, isn, bits)
}

// check returns the options of the SYN that was answered with cookie.
func (c cookies) check(now time.Time, t nat.Tuple, isn, cookie uint32) (packet.SYNOptions, bool) {
	bits := uint8(cookie)
	o := packet.SYNOptions{MSS: cookieMSS[bits&7], SACK: bits&(1<<3) != 0, Scale: int8(bits>>4) - 1}
	return o, cookie == c.sign(now, t, isn, bits) || cookie == c.sign(now.Add(-cookieLife), t, isn, bits)
}

func (c cookies) sign(now time.Time, t nat.Tuple, isn uint32, bits uint8) uint32 {
	b := make([]byte, 0, sha256.Size)
	b, _ = t.Src.AppendBinary(b) // which cannot fail
	b, _ = t.Dst.AppendBinary(b)
	b = binary.BigEndian.AppendUint32(b, isn)
	b = binary.BigEndian.AppendUint64(b, uint64(now.UnixNano()/int64(cookieLife)))
	c.mac.Reset()
	c.mac.Write(append(b, bits))
	return binary.BigEndian.Uint32(c.mac.Sum(b[:0]))&^0xff | uint32(bits)
}
