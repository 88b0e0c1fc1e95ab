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
// its whole share.
//
// Each fragment comes with a ticket, by which the caller knows it. The tickets of a datagram's
// first and last fragments are returned with the whole datagram. All others go to Release, as do
// those two if the datagram is given up.
type Reassembler[Ticket any] struct {
	Release func(Ticket)

	bySource  map[netip.Addr][]*datagram[Ticket] // oldest first
	byAge     *list.List
	bytes     int
	abandoned Abandoned
}

// Joined is a whole datagram.
type Joined[Ticket any] struct {
	Bytes       []byte
	First, Last Ticket
	LastOffset  int // of the last fragment's data
}

// Abandoned counts the datagrams that were given up, by cause.
type Abandoned struct{ Late, OverShare, OverLimit int }

type datagramKey struct {
	src, dst netip.Addr
	proto    nat.Proto
	id       uint16
}

type datagram[Ticket any] struct {
	key     datagramKey
	element *list.Element
	expires time.Time
	header  []byte
	pieces  []piece // by offset
	have    int
	total   int // zero until the last fragment arrives

	first, last Ticket // once header and total are set
}

type piece struct {
	offset int
	data   []byte
}

func (p piece) end() int { return p.offset + len(p.data) }

// Add takes a fragment, and returns the datagram if no other is missing. After an
// error, the fragment's ticket is still the caller's.
func (r *Reassembler[Ticket]) Add(now time.Time, v *View, t Ticket) (*Joined[Ticket], error) {
	key := datagramKey{v.Src.Addr(), v.Dst.Addr(), v.Proto, be.Uint16(v.Bytes[4:])}
	d := r.datagram(now, key)
	before := d.size()
	held, err := d.add(v, t)
	if err != nil {
		r.abandon(d)
		return nil, err
	}
	r.bytes += d.size() - before
	if !held {
		r.Release(t)
	}
	if d.total != 0 && d.have == d.total {
		r.remove(d)
		return d.join(), nil
	}
	for r.byAge.Len() > maxDatagrams || r.bytes > maxHeldBytes {
		r.abandon(r.oldest())
		r.abandoned.OverLimit++
	}
	return nil, nil
}

// Held returns how many tickets it has.
func (r *Reassembler[Ticket]) Held() (n int) {
	for _, own := range r.bySource {
		for _, d := range own {
			if d.header != nil {
				n++
			}
			if d.total != 0 {
				n++
			}
		}
	}
	return n
}

// Clear gives up every datagram.
func (r *Reassembler[Ticket]) Clear() {
	for len(r.bySource) > 0 {
		r.abandon(r.oldest())
	}
}

// Expire gives up old datagrams, and returns those that it has given up since the
// last call.
func (r *Reassembler[Ticket]) Expire(now time.Time) Abandoned {
	for len(r.bySource) > 0 && !now.Before(r.oldest().expires) {
		r.abandon(r.oldest())
		r.abandoned.Late++
	}
	n := r.abandoned
	r.abandoned = Abandoned{}
	return n
}

// datagram finds one, or starts it.
func (r *Reassembler[Ticket]) datagram(now time.Time, key datagramKey) *datagram[Ticket] {
	if r.bySource == nil {
		r.bySource, r.byAge = make(map[netip.Addr][]*datagram[Ticket]), list.New()
	}
	own := r.bySource[key.src]
	if i := slices.IndexFunc(own, func(d *datagram[Ticket]) bool { return d.key == key }); i >= 0 {
		return own[i]
	}
	if len(own) == sourceShare {
		r.abandon(own[0])
		r.abandoned.OverShare++
	}
	d := &datagram[Ticket]{key: key, expires: now.Add(reassemblyTimeout)}
	r.bySource[key.src], d.element = append(r.bySource[key.src], d), r.byAge.PushBack(d)
	return d
}

func (r *Reassembler[Ticket]) oldest() *datagram[Ticket] {
	return r.byAge.Front().Value.(*datagram[Ticket])
}

func (r *Reassembler[Ticket]) abandon(d *datagram[Ticket]) {
	r.remove(d)
	if d.header != nil {
		r.Release(d.first)
	}
	if d.total != 0 {
		r.Release(d.last)
	}
}

func (r *Reassembler[Ticket]) remove(d *datagram[Ticket]) {
	r.byAge.Remove(d.element)
	r.bytes -= d.size()
	src := d.key.src
	if r.bySource[src] = slices.DeleteFunc(r.bySource[src], func(other *datagram[Ticket]) bool { return other == d }); len(r.bySource[src]) == 0 {
		delete(r.bySource, src)
	}
}

func (d *datagram[Ticket]) size() int { return d.have + len(d.pieces)*fragmentOverhead }

// add reports whether it holds on to the ticket.
func (d *datagram[Ticket]) add(v *View, t Ticket) (held bool, err error) {
	field := be.Uint16(v.Bytes[6:])
	p := piece{int(field&offsetMask) * 8, v.transport()}
	i, found := slices.BinarySearchFunc(d.pieces, p, func(a, b piece) int { return cmp.Compare(a.offset, b.offset) })
	if found && d.pieces[i].end() == p.end() {
		return false, nil // a duplicate
	}
	last := field&moreFragments == 0
	header := max(ipLen, len(d.header))
	if p.offset == 0 {
		header = v.l4
	}
	switch {
	case len(p.data) == 0, len(d.pieces) == maxFragments, header+max(p.end(), d.total) > MaxLen,
		i > 0 && d.pieces[i-1].end() > p.offset,
		i < len(d.pieces) && (last || p.end() > d.pieces[i].offset),
		d.total != 0 && p.end() > d.total:
		return false, ErrBadFragment
	case last:
		d.total, d.last = p.end(), t
	case p.offset == 0:
		d.header, d.first = slices.Clone(v.Bytes[:v.l4]), t
	}
	p.data = slices.Clone(p.data)
	d.pieces = slices.Insert(d.pieces, i, p)
	d.have += len(p.data)
	return last || p.offset == 0, nil
}

func (d *datagram[Ticket]) join() *Joined[Ticket] {
	size := len(d.header) + d.total
	b := append(make([]byte, 0, size), d.header...)
	for _, p := range d.pieces {
		b = append(b, p.data...)
	}
	be.PutUint16(b[2:], uint16(size))
	v := View{Bytes: b, l4: len(d.header)}
	v.AllowFragments(d.key.id)
	return &Joined[Ticket]{b, d.first, d.last, d.pieces[len(d.pieces)-1].offset}
}
