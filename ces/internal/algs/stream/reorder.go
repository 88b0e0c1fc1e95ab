package stream

import "slices"

const maxGaps = 64

// A run is consecutive bytes of the sender's stream.
type run struct {
	start int64
	data  []byte
}

func (r run) end() int64 { return r.start + int64(len(r.data)) }

// from returns the bytes at pos and after.
func (r run) from(pos int64) []byte {
	return r.data[min(max(pos-r.start, 0), int64(len(r.data))):]
}

// reorder keeps the bytes that arrived beyond a gap.
type reorder struct {
	runs   []run // in order, and not touching
	latest int64 // where the last segment went
}

// add stores a copy of r, unless that would make too many gaps.
func (o *reorder) add(r run) bool {
	i := 0
	for i < len(o.runs) && o.runs[i].end() < r.start {
		i++
	}
	j := i
	for j < len(o.runs) && o.runs[j].start <= r.end() {
		j++
	}
	if i == j && len(o.runs) == maxGaps {
		return false
	}
	joined := run{start: r.start}
	if i < j && o.runs[i].start <= r.start {
		joined = o.runs[i]
	}
	joined.data = append(joined.data, r.from(joined.end())...)
	if i < j {
		joined.data = append(joined.data, o.runs[j-1].from(joined.end())...)
	}
	o.runs, o.latest = slices.Replace(o.runs, i, j, joined), r.start
	return true
}

// take removes the runs that next has reached and returns their bytes from
// next on. It reports whether there were any such runs.
func (o *reorder) take(next int64) (data []byte, reached bool) {
	for len(o.runs) > 0 && o.runs[0].start <= next {
		data, reached = o.runs[0].from(next), true
		o.runs = slices.Delete(o.runs, 0, 1)
	}
	return data, reached
}

func (o *reorder) size() int {
	n := 0
	for _, r := range o.runs {
		n += len(r.data)
	}
	return n
}

// appendBlocks appends up to three SACK blocks, the newest first (RFC 2018).
func (o *reorder) appendBlocks(blocks []span) []span {
	newest := max(0, slices.IndexFunc(o.runs, func(r run) bool { return r.end() > o.latest }))
	for i := range min(len(o.runs), 3) {
		r := o.runs[(newest-i+len(o.runs))%len(o.runs)]
		blocks = append(blocks, span{r.start, r.end()})
	}
	return blocks
}
