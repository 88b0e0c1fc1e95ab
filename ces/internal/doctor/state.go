package doctor

import (
	"context"
	"errors"

	"customeredge/ces/internal/state"
)

// checkState finds what would spoil the next start. A running gateway reports on its own records,
// but it has its keys in memory, and does not notice what becomes of their files.
func (e *examination) checkState(_ context.Context, r *report) {
	read := state.Read
	if e.running {
		read = state.ReadKeys
	}
	switch image, err := read(e.Config.StateDir); {
	case errors.Is(err, state.ErrLocked):
	case err != nil && e.running:
		r.fault("the gateway could not start again with its state directory", err.Error())
	case err != nil:
		r.fault("the state directory cannot be used", err.Error())
	case e.running && image.Key == nil:
		r.warn("the site's key is not in "+e.Config.StateDir+", so the next start makes a new one, which no peer knows",
			`If the file was removed, stop the gateway and bring it back with "ces restore". Or else make that directory writable.`)
	}
}
