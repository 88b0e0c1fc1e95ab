package algs

import (
	"fmt"
	"runtime"
	"time"

	"customeredge/ces/internal/reason"
	"customeredge/ces/internal/table"
)

// An ALG that panics loses the flow that it was working on, and nothing else. The
// flow stays in the table and refuses its packets, or each retransmission would open
// a new one and panic again.

// Quarantine is how long such a flow stays while its packets keep coming. SIP repeats
// a request for 32 seconds.
const Quarantine = time.Minute

// A Crash is an ALG's panic.
type Crash struct {
	Cause string
	Stack string
}

// guard calls into an ALG, and reports false if that panicked. f may be nil.
func (a *ALGs) guard(p *plugin, f *table.Flow, call func()) (ok bool) {
	defer func() {
		if ok {
			return
		}
		const longestStack = 4096
		stack := make([]byte, longestStack)
		crash := &Crash{Cause: fmt.Sprint(recover()), Stack: string(stack[:runtime.Stack(stack, false)])}
		a.table.Protect(nil)
		a.counters.Event(p.Name, "panic")
		a.Observer.Crashed(p.Name, f, crash)
	}()
	call()
	return true
}

// guard calls into the flow's ALG, unless that has crashed on it, and reports whether
// all is still well.
func (f *follower) guard(call func()) bool {
	if !f.hasCrashed() && !f.a.guard(f.plugin, f.flow, call) {
		f.crashed = f.a.now
		f.closePassive() // the flow will never be seen to close
	}
	return !f.hasCrashed()
}

func (f *follower) hasCrashed() bool { return !f.crashed.IsZero() }

// quarantine refuses a packet. In the end it lets the next one open a new flow.
func (f *follower) quarantine() error {
	if f.a.now.Sub(f.crashed) >= Quarantine {
		f.a.table.Doom(f.flow)
	}
	return reason.ALGFailed
}
