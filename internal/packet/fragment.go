package packet

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"customeredge/nat"
)

// A Reassembler holds at most 8 MiB, as no datagram is over 64 KiB.
const (
	maxDatagrams      = 128
	maxFragments      = 128 // of one datagram: enough for the longest at an MTU of 576
	reassemblyTimeout = 10 * time.Second
)

// ErrBadFragment discards a datagram whose fragments overlap, disagree about
// its end, or are too many.
var ErrBadFragment = errors.New("inconsistent fragments")

// A Reassembler joins the fragments that arrive from one realm, in any order.
// When full, it gives up the oldest datagram. The zero value is ready to use.
type Reassembler struct {
	datagrams []*datagram // oldest first
	abandoned int
}

type datagramKey struct {
	src, dst netip.Addr
	proto    nat.Proto
	id       uint16
}

type datagram struct {
	key     datagramKey
	expires time.Time
	header  []byte
	pieces  []piece // by offset
	have    int
	total   int // zero until the last fragment arrives
}

type piece struct {
	offset int
	data   []byte
}

func (p piece) end() int { return p.offset + len(p.data) }

// Add takes a fragment, and returns the whole packet if that was the last one
// missing.
func (r *Reassembler) Add(now time.Time, v *View) ([]byte, error) {
	key := datagramKey{v.Src.Addr(), v.Dst.Addr(), v.Proto, be.Uint16(v.Bytes[4:])}
	i := slices.IndexFunc(r.datagrams, func(d *datagram) bool { return d.key == key })
	if i < 0 {
		if len(r.datagrams) == maxDatagrams {
			r.abandonOldest()
		}
		i = len(r.datagrams)
		r.datagrams = append(r.datagrams, &datagram{key: key, expires: now.Add(reassemblyTimeout)})
	}
	d := r.datagrams[i]
	err := d.add(v)
	if err == nil && (d.total == 0 || d.have < d.total) {
		return nil, nil
	}
	r.datagrams = slices.Delete(r.datagrams, i, i+1)
	if err != nil {
		return nil, err
	}
	return d.join()
}

// Expire gives up old datagrams, and returns how many it has given up, for age
// or for room, since the last call.
func (r *Reassembler) Expire(now time.Time) int {
	for len(r.datagrams) > 0 && !now.Before(r.datagrams[0].expires) {
		r.abandonOldest()
	}
	n := r.abandoned
	r.abandoned = 0
	return n
}

func (r *Reassembler) abandonOldest() {
	r.datagrams = slices.Delete(r.datagrams, 0, 1)
	r.abandoned++
}

func (d *datagram) add(v *View) error {
	field := be.Uint16(v.Bytes[6:])
	p := piece{int(field&offsetMask) * 8, v.transport()}
	i, found := slices.BinarySearchFunc(d.pieces, p, func(a, b piece) int { return cmp.Compare(a.offset, b.offset) })
	if found && d.pieces[i].end() == p.end() {
		return nil // a duplicate
	}
	last := field&moreFragments == 0
	switch {
	case len(p.data) == 0, len(d.pieces) == maxFragments, p.end() > MaxLen-ipLen,
		i > 0 && d.pieces[i-1].end() > p.offset,
		i < len(d.pieces) && (last || p.end() > d.pieces[i].offset),
		d.total != 0 && p.end() > d.total:
		return ErrBadFragment
	case last:
		d.total = p.end()
	case p.offset == 0:
		d.header = slices.Clone(v.Bytes[:v.l4])
	}
	p.data = slices.Clone(p.data)
	d.pieces = slices.Insert(d.pieces, i, p)
	d.have += len(p.data)
	return nil
}

func (d *datagram) join() ([]byte, error) {
	size := len(d.header) + d.total
	if size > MaxLen {
		return nil, ErrBadFragment
	}
	b := append(make([]byte, 0, size), d.header...)
	for _, p := range d.pieces {
		b = append(b, p.data...)
	}
	be.PutUint16(b[2:], uint16(size))
	v := View{Bytes: b, l4: len(d.header)}
	v.AllowFragments(d.key.id)
	return b, nil
}
