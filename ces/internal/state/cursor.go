package state

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Hosts go on using the proxy addresses that they have cached, whatever becomes of the
// records. So addresses are handed out in a circle, from a place that is kept apart
// from state.db, and an address rests for as long as the pool allows.

const cursorFile = "cursor"

// A PoolCursor is the last unused proxy address that was handed out.
type PoolCursor netip.Addr

// Its slot is in no bucket.
func (PoolCursor) slot() slot { return slot{key: cursorFile} }

func (c PoolCursor) value() ([]byte, error) { return c.text(), nil } //nolint:unparam // it implements Change

func (c PoolCursor) text() []byte { return fmt.Appendf(nil, "%-15s\n", netip.Addr(c)) }

// writeCursor writes in place, which needs no more room. A sync would double the wait
// for each new name, so [Snapshot.ResumePool] allows for a lost write.
func writeCursor(dir string, c Change) error {
	text, err := c.value()
	if err != nil {
		return err
	}
	f, err := os.OpenFile(filepath.Join(dir, cursorFile), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(text)
	return errors.Join(err, f.Close())
}

// readCursor returns the zero address if the file is missing or damaged.
func readCursor(dir string) netip.Addr {
	text, _ := os.ReadFile(filepath.Join(dir, cursorFile))
	a, _ := netip.ParseAddr(strings.TrimSpace(string(text)))
	return a
}

// ResumePool moves PoolCursor past the addresses that were handed out, and that the
// snapshot may not know of.
func (s *Snapshot) ResumePool(pool netip.Prefix, r *rand.Rand) {
	base, size := numberOf(pool.Addr()), uint32(1)<<(32-pool.Bits())
	var place uint32
	switch {
	case !pool.Contains(s.PoolCursor):
		// The gateway that wrote these records went on from the start of a gap, and earlier releases
		// from the start of the pool. So pick a random place in the middle half of the widest gap.
		start, length := s.widestGap(pool, size)
		place = start + length/4 + r.Uint32N(length/2+1)
	case len(s.Bindings) == 0:
		place = numberOf(s.PoolCursor) - base + size/64 // whatever lost the bindings may have lost the cursor's last writes too
	default:
		return
	}
	s.PoolCursor = netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, base+place%size)))
}

// widestGap finds the longest run of the circle with no binding, as an offset in the pool.
func (s *Snapshot) widestGap(pool netip.Prefix, size uint32) (start, length uint32) {
	var bound []uint32
	for _, b := range s.Bindings {
		if pool.Contains(b.Proxy) {
			bound = append(bound, numberOf(b.Proxy)-numberOf(pool.Addr()))
		}
	}
	if len(bound) == 0 {
		return 0, size
	}
	slices.Sort(bound)
	for i, next := range append(bound[1:], bound[0]+size) {
		if next-bound[i] > length {
			start, length = bound[i], next-bound[i]
		}
	}
	return start, length
}

func numberOf(a netip.Addr) uint32 { return binary.BigEndian.Uint32(a.AsSlice()) }
