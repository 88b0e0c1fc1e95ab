package ces

import (
	"fmt"
	"slices"
	"time"

	"customeredge/ces/internal/inspect"
	"customeredge/internal/admin"
	"customeredge/internal/backlog"
)

const maxTracers = 8

// A tracer is one "ces trace".
type tracer struct {
	filter admin.Filter
	queue  *backlog.Queue[admin.Event]
}

func (a api) Trace(filter admin.Filter, queue *backlog.Queue[admin.Event]) (detach func(), err error) {
	m, t := &a.g.monitor, &tracer{filter, queue}
	a.g.look(func(i *inspect.Inspector, _ time.Time) {
		if len(m.tracers) == maxTracers {
			err = fmt.Errorf("%d traces are running already; end one", maxTracers)
			return
		}
		m.tracers = append(m.tracers, t)
		i.Trace(m.report)
	})
	return func() {
		a.g.look(func(i *inspect.Inspector, _ time.Time) {
			if m.tracers = slices.DeleteFunc(m.tracers, func(other *tracer) bool { return other == t }); len(m.tracers) == 0 {
				i.Trace(nil)
			}
		})
	}, err
}

func (m *monitor) report(ev admin.Event) {
	for _, t := range m.tracers {
		if t.filter.Passes(&ev) {
			t.queue.Put(ev)
		}
	}
}
