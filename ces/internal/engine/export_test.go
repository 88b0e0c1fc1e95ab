package engine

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
