package engine

import (
	"net/netip"
	"time"
)

// An errorRate counts the errors and resets sent in one second to addresses that
// are not hosts of ours. The zero value is ready to use.
type errorRate struct {
	until    time.Time
	total    int
	byTarget map[netip.Addr]int
}

func (r *errorRate) allow(now time.Time, to netip.Addr) bool {
	if !now.Before(r.until) {
		*r = errorRate{until: now.Add(time.Second), byTarget: make(map[netip.Addr]int)}
	}
	if r.total >= linkErrorsPerSecond || r.byTarget[to] >= errorsPerSecond {
		return false
	}
	r.total++
	r.byTarget[to]++
	return true
}
