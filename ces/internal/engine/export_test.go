package engine

import "customeredge/ces/internal/wire"

// The limits that the tests go up to.
const (
	ParkedShare         = parkedShare
	ParkedLinkShare     = parkedLinkShare
	ParkTimeout         = parkTimeout
	ErrorsPerSecond     = errorsPerSecond
	LinkErrorsPerSecond = linkErrorsPerSecond
	MaxChores           = maxChores
)

// Held returns how many packets await a verdict.
func (e *Engine) Held() int {
	n := e.Parked()
	for _, r := range e.fragments {
		n += r.Held()
	}
	return n
}

// CountTries counts the times that a packet is decided from now on.
func (e *Engine) CountTries() *int {
	o := &tryCounter{Observer: e.observer}
	e.Observe(o)
	return &o.tries
}

type tryCounter struct {
	Observer
	tries int
}

func (o *tryCounter) Saw(a *wire.Arrival) {
	if !a.Halfway {
		o.tries++
	}
	o.Observer.Saw(a)
}
