package ces

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/state"
	"customeredge/internal/linux/systemd"
)

// openState succeeds even if the disk cannot be written.
func (g *gateway) openState() (stored state.Snapshot, secret [32]byte, err error) {
	if g.store, stored, err = state.Open(g.cfg.StateDir); err != nil {
		return stored, secret, err
	}
	g.onClose(g.store.Close)
	if stored.Lost {
		g.log.Warn("state.db is missing; hosts get new identities, and names get other proxy addresses", "directory", g.cfg.StateDir)
	}
	if stored.KeyLost {
		g.log.Warn(`the site's key is missing, so it gets a new one, which no peer knows; "ces restore" brings back the old one`, "directory", g.cfg.StateDir)
	}
	g.remounted = systemd.FromEnvironment().WatchRemount(g.cfg.StateDir)
	known := g.cfg.ProxyPool.Contains(stored.PoolCursor)
	if stored.ResumePool(g.cfg.ProxyPool, newRand()); !known {
		g.store.Put(state.PoolCursor(stored.PoolCursor)) // for a backup from before the next binding
	}
	secret, err = g.store.Secret()
	return stored, secret, err
}

var errRemounted = errors.New("the state directory can be written again, but not from this run of the unit; starting anew")

// keepState writes the engine's changes until ctx ends. It fails if only a restart would let it go on.
func (g *gateway) keepState(ctx context.Context) (fatal error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	g.store.Run(ctx, func(serial uint64, err error) {
		g.noteStored(serial, err)
		switch {
		case errors.Is(err, state.ErrReplaced):
			fatal = err
		case errors.Is(err, unix.EROFS) && g.remounted():
			fatal = errRemounted
		}
		if fatal != nil {
			stop()
		}
	})
	return fatal
}

// storeLastChanges writes what keepState has left. The engine is not told, or it would
// send what was waiting for the disk, and the router may have stepped down.
func (g *gateway) storeLastChanges() {
	g.turn((*engine.Engine).SaveLeases)
	if _, err := g.store.Flush(); err != nil {
		g.log.Warn("cannot store the last changes", "cause", err)
	}
}

func (g *gateway) noteStored(serial uint64, err error) {
	if g.faults.note(stateFault, err); err != nil {
		g.counters.add("state", "write_failed")
	}
	g.turn(func(e *engine.Engine, now time.Time) { e.Stored(now, serial, err) })
}
