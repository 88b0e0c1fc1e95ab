package multipath

import "runtime"

// heavyBatch is half of the bytes in a TCP aggregate.
const heavyBatch = 32 << 10

// A pacer keeps a reader from running ahead of WireGuard's workers. One that never gives way takes
// in a whole TCP window, whose packets have left the processor's cache when their turn comes.
type pacer struct{ bytes int }

// note is told the sizes of the packets in a batch.
func (p *pacer) note(sizes []int) {
	for _, size := range sizes {
		p.bytes += size
	}
}

// giveWay lets the workers have a heavy batch before the next is read.
func (p *pacer) giveWay() {
	if p.bytes >= heavyBatch {
		runtime.Gosched()
	}
	p.bytes = 0
}
