package ces

import (
	"time"

	"customeredge/ces/internal/inspect"
	"customeredge/internal/admin"
)

// Talkers is Traffic without the flows.
func (a api) Talkers() (t admin.Traffic) {
	a.g.look(func(i *inspect.Inspector, now time.Time) { t = i.Traffic(now, a.g.pauses()) })
	return t
}

func (a api) Traffic() admin.Traffic {
	t := a.Talkers()
	a.g.look(func(i *inspect.Inspector, now time.Time) { t.Flows = i.BusyFlows(now, a.g.pauses()) })
	return t
}

// catchUp adds what the fast path has forwarded to the byte counts of hosts and peers.
func (a api) catchUp() {
	a.g.look(func(i *inspect.Inspector, _ time.Time) { i.CatchUp(a.g.pauses()) })
}
