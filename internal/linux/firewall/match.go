package firewall

import (
	"math/bits"
	"net/netip"
	"slices"
	"sort"
	"strings"

	"go4.org/netipx"
)

// An answer is whether a test holds for a class of packets.
type answer uint8

const (
	never     answer = iota
	sometimes        // for some of them, or as something else decides
	mostly           // for all, up to a rate
	always
)

// A load is a field, under a mask of its full width.
type load struct {
	field field
	mask  string
}

func (f field) whole() load { return load{f, strings.Repeat("\xff", widths[f])} }

// A test holds if its loads are within the spans of one row. With one load, the rows
// are in order and apart.
type test struct {
	loads   []load
	rows    [][]span
	negated bool
	fixed   answer // if there are no loads
}

var unknown = test{fixed: sometimes}

func newTest(l load, negated bool, spans ...span) test {
	t := test{loads: []load{l}, negated: negated}
	slices.SortFunc(spans, func(a, b span) int { return strings.Compare(a.first, b.first) })
	for _, s := range spans {
		if n := len(t.rows) - 1; n >= 0 && s.first <= t.rows[n][0].last {
			t.rows[n][0].last = max(t.rows[n][0].last, s.last)
		} else if s.first <= s.last {
			t.rows = append(t.rows, []span{s})
		}
	}
	return t
}

// anyBit tests for some of a field's flags.
func anyBit(f field, flags uint32, negated bool) test {
	return newTest(load{f, f.value(flags)}, !negated, f.span(0, 0))
}

func (t test) holds(v *values) answer {
	if len(t.loads) == 0 {
		return t.fixed
	}
	a := t.finds(v)
	if t.negated && a != sometimes {
		return always - a
	}
	return a
}

func (t test) finds(v *values) answer {
	if len(t.loads) == 1 {
		return t.loads[0].within(v, t.rows, 0)
	}
	found := never
	for n := range t.rows {
		a := always
		for i, l := range t.loads {
			a = min(a, l.within(v, t.rows[n:n+1], i))
		}
		found = max(found, a)
	}
	return found
}

// within reports whether a load is in a column of rows that are in order.
func (l load) within(v *values, rows [][]span, column int) answer {
	if len(rows) > 0 && len(v[l.field]) == 0 {
		return sometimes
	}
	some, all := false, true
	for _, s := range v[l.field] {
		s = l.apply(s)
		i := sort.Search(len(rows), func(i int) bool { return rows[i][column].last >= s.first })
		meets := i < len(rows) && rows[i][column].first <= s.last
		some = some || meets
		all = all && meets && rows[i][column].first <= s.first && s.last <= rows[i][column].last
	}
	switch {
	case !some:
		return never
	case all:
		return always
	}
	return sometimes
}

// apply returns a span that holds all that the mask makes of s.
func (l load) apply(s span) span {
	first, last := []byte(s.first), []byte(s.last)
	isPrefix, varies := l.isPrefix(), false
	for i := range first {
		var free byte // the bits that can be anything within s
		if differ := first[i] ^ last[i]; varies {
			free = 0xff
		} else if differ != 0 && !isPrefix {
			free, varies = byte(uint(1)<<bits.Len8(differ)-1), true
		}
		first[i] = first[i] &^ free & l.mask[i]
		last[i] = (last[i] | free) & l.mask[i]
	}
	return span{string(first), string(last)}
}

// isPrefix reports whether the mask keeps values in their order.
func (l load) isPrefix() bool {
	rest := strings.TrimRight(l.mask, "\x00")
	for rest != "" && rest[0] == 0xff {
		rest = rest[1:]
	}
	return rest == "" || len(rest) == 1 && bits.LeadingZeros8(^rest[0]) == bits.OnesCount8(rest[0])
}

// named returns the values of a field that the rule asks for, if it does.
func (r *Rule) named(f field) (spans []span) {
	for _, t := range r.tests {
		i := slices.IndexFunc(t.loads, func(l load) bool { return l.field == f && l.isPrefix() })
		if i < 0 || t.negated {
			continue
		}
		for _, row := range t.rows {
			last := []byte(row[i].last)
			for j := range last {
				last[j] |= ^t.loads[i].mask[j]
			}
			spans = append(spans, span{row[i].first, string(last)})
		}
		break
	}
	return spans
}

func (r *Rule) addresses(f field) (ranges []netipx.IPRange) {
	for _, s := range r.named(f) {
		ranges = append(ranges, netipx.IPRangeFrom(netip.AddrFrom4([4]byte([]byte(s.first))), netip.AddrFrom4([4]byte([]byte(s.last)))))
	}
	return ranges
}

// Sources returns the source addresses that the rule asks for, if it does.
func (r *Rule) Sources() []netipx.IPRange { return r.addresses(source) }

// Destinations is like Sources.
func (r *Rule) Destinations() []netipx.IPRange { return r.addresses(destination) }

// Ports returns the first and last of each range of destination ports that the rule asks for.
func (r *Rule) Ports() (ranges [][2]uint16) {
	number := func(s string) uint16 { return uint16(s[0])<<8 | uint16(s[1]) }
	for _, s := range r.named(port) {
		ranges = append(ranges, [2]uint16{number(s.first), number(s.last)})
	}
	return ranges
}

func (r *Rule) matches(v *values) answer {
	a := always
	for _, t := range r.tests {
		if a = min(a, t.holds(v)); a == never {
			break
		}
	}
	return a
}
