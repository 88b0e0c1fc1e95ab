package packet

import (
	"cmp"
	"container/list"
	"errors"
	"net/netip"
	"slices"
	"time"

	"customeredge/nat"
)

const (
	maxDatagrams      = 4096
	sourceShare       = 64
	maxHeldBytes      = 8 << 20
	fragmentOverhead  = 64  // counted for each, beside its data
	maxFragments      = 128 // of one datagram: enough for the longest at an MTU of 576
	reassemblyTimeout = 10 * time.Second
)

// ErrBadFragment discards a datagram whose fragments overlap, disagree about
// its end, or are too many.
var ErrBadFragment = errors.New("inconsistent fragments")

// A Reassembler joins the fragments that arrive from one realm, in any order.
// It makes room by giving up the oldest datagram: the sender's own, if that has
// its whole share. The zero value is ready to use.
type Reassembler struct {
	bySource  map[netip.Addr][]*datagram // oldest first
	byAge     *list.List
	bytes     int
	abandoned Abandoned
}

// Abandoned counts the datagrams that were given up, by cause.
type Abandoned struct{ Late, OverShare, OverLimit int }

type datagramKey struct {
	src, dst netip.Addr
	proto    nat.Proto
	id       uint16
}

type datagram struct {
	key     datagramKey
	element *list.Element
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
	d := r.datagram(now, key)
	before := d.size()
	err := d.add(v)
	r.bytes += d.size() - before
	if err == nil && (d.total == 0 || d.have < d.total) {
		for r.byAge.Len() > maxDatagrams || r.bytes > maxHeldBytes {
			r.remove(r.oldest())
			r.abandoned.OverLimit++
		}
		return nil, nil
	}
	if r.remove(d); err != nil {
		return nil, err
	}
	return d.join()
}

// Expire gives up old datagrams, and returns those that it has given up since the
// last call.
func (r *Reassembler) Expire(now time.Time) Abandoned {
	for len(r.bySource) > 0 && !now.Before(r.oldest().expires) {
		r.remove(r.oldest())
		r.abandoned.Late++
	}
	n := r.abandoned
	r.abandoned = Abandoned{}
	return n
}

// datagram finds one, or starts it.
func (r *Reassembler) datagram(now time.Time, key datagramKey) *datagram {
	if r.bySource == nil {
		r.bySource, r.byAge = make(map[netip.Addr][]*datagram), list.New()
	}
	own := r.bySource[key.src]
	if i := slices.IndexFunc(own, func(d *datagram) bool { return d.key == key }); i >= 0 {
		return own[i]
	}
	if len(own) == sourceShare {
		r.remove(own[0])
		r.abandoned.OverShare++
	}
	d := &datagram{key: key, expires: now.Add(reassemblyTimeout)}
	r.bySource[key.src], d.element = append(r.bySource[key.src], d), r.byAge.PushBack(d)
	return d
}

func (r *Reassembler) oldest() *datagram { return r.byAge.Front().Value.(*datagram) }

func (r *Reassembler) remove(d *datagram) {
	r.byAge.Remove(d.element)
	r.bytes -= d.size()
	src := d.key.src
	if r.bySource[src] = slices.DeleteFunc(r.bySource[src], func(other *datagram) bool { return other == d }); len(r.bySource[src]) == 0 {
		delete(r.bySource, src)
	}
}

func (d *datagram) size() int { return d.have + len(d.pieces)*fragmentOverhead }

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
