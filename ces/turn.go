package ces

import (
	"context"
	"runtime"
	"sync"
	"time"

	"customeredge/ces/internal/engine"
	"customeredge/ces/internal/inspect"
	"customeredge/internal/wait"
)

// turns lets the gateway's goroutines have the engine one at a time. A turn is short,
// and writes nothing to the kernel: what it decides is carried out after it.
type turns struct {
	mu        sync.Mutex // guards the engine, the inspector and the outbox's open batch
	engine    *engine.Engine
	inspector *inspect.Inspector
	outbox    outbox

	busy     chan struct{} // says that the engine has work left
	settling sync.Mutex
	settled  func() // may be nil
}

// turn gives f the engine, and then carries out what it has decided.
func (t *turns) turn(f func(e *engine.Engine, now time.Time)) {
	if t.decide(f) {
		t.outbox.send()
	}
}

func (t *turns) decide(f func(e *engine.Engine, now time.Time)) (posted bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f(t.engine, time.Now())
	if t.engine.Busy() {
		wait.Wake(t.busy)
	}
	return t.outbox.post()
}

// look is a turn that only reads.
func (t *turns) look(f func(i *inspect.Inspector, now time.Time)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f(t.inspector, time.Now())
}

// showLife returns once it has had the engine, and its verdicts have gone out.
func (t *turns) showLife() {
	t.look(func(*inspect.Inspector, time.Time) {})
	t.outbox.send()
}

// pauses returns a function that lets others have a turn in the middle of a look.
func (t *turns) pauses() inspect.Pause {
	var p pacer
	return func() {
		t.mu.Unlock()
		p.giveWay()
		t.mu.Lock()
	}
}

// inSteps takes turns until step reports that there is no more to do.
func (t *turns) inSteps(step func(e *engine.Engine, now time.Time) (more bool)) {
	var p pacer
	for more := true; more; {
		t.turn(func(e *engine.Engine, now time.Time) { more = step(e, now) })
		if more {
			p.giveWay()
		}
	}
}

// A pacer keeps long work from holding a processor. Yielding is not enough, as Go
// looks for packets that have arrived only on one with nothing else to run.
type pacer struct{ rested time.Time }

func (p *pacer) giveWay() {
	const stint = 2 * time.Millisecond
	switch {
	case p.rested.IsZero():
		p.rested = time.Now()
	case time.Since(p.rested) >= stint:
		time.Sleep(10 * time.Microsecond)
		p.rested = time.Now()
	}
	runtime.Gosched()
}

// settle returns when the changes so far have ended all that they forbid.
func (t *turns) settle() {
	t.settling.Lock()
	defer t.settling.Unlock()
	t.inSteps((*engine.Engine).Work)
	if t.settled != nil {
		t.settled()
	}
}

// keepHouse does the work that changes leave.
func (t *turns) keepHouse(ctx context.Context) {
	for {
		select {
		case <-t.busy:
			t.settle()
		case <-ctx.Done():
			return
		}
	}
}
