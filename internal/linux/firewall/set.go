package firewall

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// An entry is a range of a set's keys, and what a map has for it.
type entry struct{ first, last, value []byte }

// entriesOf pairs the two elements by which a set with one field holds each interval.
func entriesOf(elements []nftables.SetElement) (entries []entry, hasRanges bool) {
	isPaired := slices.ContainsFunc(elements, func(e nftables.SetElement) bool { return e.IntervalEnd })
	elements = slices.Clone(elements)
	slices.SortFunc(elements, func(a, b nftables.SetElement) int {
		endFirst := map[bool]int{true: -1}
		return cmp.Or(bytes.Compare(a.Key, b.Key), endFirst[a.IntervalEnd]-endFirst[b.IntervalEnd])
	})
	for i, e := range elements {
		last := e.Key
		switch {
		case e.IntervalEnd:
			continue
		case e.KeyEnd != nil:
			last = e.KeyEnd
		case isPaired && i+1 < len(elements):
			last = before(elements[i+1].Key)
		case isPaired:
			last = bytes.Repeat([]byte{0xff}, len(e.Key))
		}
		entries = append(entries, entry{e.Key, last, e.Val})
		hasRanges = hasRanges || isPaired || e.KeyEnd != nil
	}
	return entries, hasRanges
}

func before(key []byte) []byte {
	key = slices.Clone(key)
	for i := len(key) - 1; i >= 0; i-- {
		if key[i]--; key[i] != 0xff {
			break
		}
	}
	return key
}

// lookUp adds the test of a set or a map. A verdict map gives a rule for each verdict.
func (d *decoder) lookUp(l *expr.Lookup) {
	elements, wasRead := d.objects.elements(l.SetName)
	entries, hasRanges := entriesOf(elements)
	member := func(entries []entry) test {
		if len(entries) == 0 && wasRead {
			return newTest(family.whole(), l.Invert)
		}
		var k key
		var rows [][]span
		for i, e := range entries {
			if i == 0 {
				k = d.registers.key(l.SourceRegister, len(e.first))
			}
			if len(e.first) != len(entries[0].first) || len(e.last) != len(e.first) || hasRanges && !k.hasOrder() {
				return unknown // such as a catch-all element, which has no key
			}
			rows = append(rows, k.row(e.first, e.last))
		}
		return k.test(l.Invert, rows...)
	}
	if !l.IsDestRegSet || l.DestRegister != unix.NFT_REG_VERDICT {
		d.tests = append(d.tests, member(entries))
		return
	}
	var order []string
	byVerdict := make(map[string][]entry)
	for _, e := range entries {
		if byVerdict[string(e.value)] == nil {
			order = append(order, string(e.value))
		}
		byVerdict[string(e.value)] = append(byVerdict[string(e.value)], e)
	}
	for _, verdict := range order {
		r := d.Rule
		r.tests = append(slices.Clone(r.tests), member(byVerdict[verdict]))
		r.Action, r.target = mappedVerdict([]byte(verdict))
		d.mapped = append(d.mapped, &r)
	}
}

// mappedVerdict decodes the attributes that the library leaves as they came.
func mappedVerdict(attributes []byte) (a Action, target string) {
	d, err := netlink.NewAttributeDecoder(attributes)
	if err != nil {
		return carryOn, ""
	}
	d.ByteOrder = binary.BigEndian
	for d.Next() {
		switch d.Type() {
		case unix.NFTA_VERDICT_CODE:
			a = verdicts[expr.VerdictKind(d.Int32())]
		case unix.NFTA_VERDICT_CHAIN:
			target = d.String()
		}
	}
	return a, target
}
