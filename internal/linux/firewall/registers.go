package firewall

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"
)

// A cell is one byte of nftables' registers: which byte of which field it holds.
type cell struct {
	field  field
	at     int // within the field, as the kernel lays it out
	mask   byte
	filled bool // or else it is padding, or was loaded by something that the library hides
}

const registerWidth = 4

type registers [64]cell

// from returns the cells from a register on, by either of its numberings.
func (rs *registers) from(register uint32) []cell {
	switch {
	case register >= unix.NFT_REG_1 && register <= unix.NFT_REG_4:
		return rs[(register-unix.NFT_REG_1)*unix.NFT_REG_SIZE:]
	case register >= unix.NFT_REG32_00 && register <= unix.NFT_REG32_15:
		return rs[(register-unix.NFT_REG32_00)*registerWidth:]
	}
	return nil
}

func (rs *registers) load(register uint32, cells []cell) {
	copy(rs.from(register), cells)
}

func cellsOf(f field) []cell {
	cells := make([]cell, widths[f])
	for i := range cells {
		cells[i] = cell{f, i, 0xff, true}
	}
	return cells
}

// inHostOrder reports whether a register holds the field as the machine's integer.
func (f field) inHostOrder() bool {
	return slices.Contains([]field{inIndex, outIndex, destinationType, state, status, mark}, f)
}

// A key says how to read data that is compared with registers. One comparison can
// cover several fields, and one field's first bytes can stand for a prefix.
type key struct {
	loads  []load
	pieces [][2]int // where each load's bytes start and end
}

func (rs *registers) key(register uint32, size int) (k key) {
	cells := rs.from(register)
	if size > len(cells) {
		return key{}
	}
	for start, end := 0, 0; start < size; start = end {
		first := cells[start]
		end = start + 1
		if !first.filled && start%registerWidth != 0 {
			continue
		}
		for end < size && first.field != opaque && cells[end].field == first.field && cells[end].at == end-start {
			end++
		}
		if first.at != 0 {
			first.field = opaque
		}
		mask := make([]byte, end-start)
		for i := range mask {
			mask[i] = cells[start+i].mask
		}
		k.loads = append(k.loads, load{first.field, first.field.read(mask)})
		k.pieces = append(k.pieces, [2]int{start, end})
	}
	return k
}

// read makes a value of the bytes in a register.
func (f field) read(b []byte) string {
	value := padded(string(b), widths[f])
	if f.inHostOrder() {
		return f.value(binary.NativeEndian.Uint32([]byte(value)))
	}
	return value
}

// row returns the spans between two pieces of data of the key's size.
func (k key) row(first, last []byte) (row []span) {
	for i, l := range k.loads {
		start, end := k.pieces[i][0], k.pieces[i][1]
		row = append(row, span{l.field.read(first[start:end]), l.field.read(last[start:end])})
	}
	return row
}

// hasOrder reports whether ranges of the key can be read. For a range of integers,
// nft converts them by an expression that the library hides.
func (k key) hasOrder() bool {
	return !slices.ContainsFunc(k.loads, func(l load) bool { return l.field.inHostOrder() })
}

func (k key) test(negated bool, rows ...[]span) test {
	switch len(k.loads) {
	case 0:
		return unknown
	case 1:
		return newTest(k.loads[0], negated, slices.Concat(rows...)...)
	}
	return test{loads: k.loads, rows: rows, negated: negated}
}
