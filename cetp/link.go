package cetp

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	minBackoff = 250 * time.Millisecond // also the least time between two dials
	maxBackoff = 30 * time.Second
	// dialPatience is how long a call of Dial goes without an Up or a Down.
	dialPatience = 1500 * time.Millisecond
	// settleTime is how long a new connection is safe from others by the same
	// process. Those come of both sides dialing at once.
	settleTime = 2 * time.Second
)

var (
	errSuperseded = errors.New("another connection was chosen")
	errSlowDial   = errors.New("still trying to connect")
)

// A link keeps up the control connection to one peer. All of that peer's events
// come from the goroutine of run, which is what puts them in order.
type link struct {
	Peer
	node  *Node
	block netip.Prefix

	current atomic.Pointer[conn]
	inbound chan *conn    // greeted connections
	wanted  chan struct{} // Dial was called

	// The rest belongs to run.
	wg       sync.WaitGroup
	inbox    <-chan Message // of current
	upSince  time.Time
	stopDial context.CancelFunc // nil unless dialing
	lastDial time.Time
	backoff  time.Duration
	retry    <-chan time.Time
	patience <-chan time.Time
	logged   string // the last failure in the log
}

type dialResult struct {
	conn *conn
	err  error
}

func (l *link) run(ctx context.Context) {
	defer l.wg.Wait()
	dialed := make(chan dialResult, 1)
	l.retry = time.After(0)
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-l.retry:
			l.startDial(ctx, dialed)
		case r := <-dialed:
			l.finishDial(ctx, r)
		case c := <-l.inbound:
			if err := l.adopt(c); err != nil {
				l.node.handshakeFailed(c, err)
			}
		case <-l.wanted:
			l.hurry()
		case <-l.patience:
			l.down(errSlowDial)
		case m, ok := <-l.inbox:
			if ok {
				l.node.config.Handle(Event{Peer: l.Zone, Kind: Received, Message: m})
			} else if ctx.Err() == nil {
				l.lost()
			}
		}
	}
}

func (l *link) startDial(ctx context.Context, result chan<- dialResult) {
	if l.stopDial != nil {
		return // its outcome sets the next retry
	}
	attempt, stop := context.WithCancel(ctx)
	l.stopDial, l.lastDial = stop, time.Now()
	l.wg.Go(func() {
		c, err := l.dial(ctx, attempt)
		result <- dialResult{c, err}
	})
}

func (l *link) finishDial(ctx context.Context, r dialResult) {
	l.stopDial()
	l.stopDial = nil
	if r.err == nil {
		r.err = l.adopt(r.conn)
	}
	if l.current.Load() == nil && ctx.Err() == nil {
		l.node.config.Count("dial_failed")
		l.backOff()
		l.down(r.err)
	}
}

// hurry brings the next dial forward.
func (l *link) hurry() {
	if l.current.Load() != nil {
		return
	}
	l.retry = time.After(time.Until(l.lastDial.Add(minBackoff)))
	if l.patience == nil {
		l.patience = time.After(dialPatience)
	}
}

func (l *link) backOff() {
	l.backoff = min(max(2*l.backoff, minBackoff), maxBackoff)
	l.retry = time.After(l.backoff + rand.N(l.backoff/4))
}

// adopt makes a greeted connection the current one. The newest wins, since a peer
// dials only if it has restarted or has lost the old one.
func (l *link) adopt(c *conn) error {
	old := l.current.Load()
	if l.leads() && old != nil && old.key == c.key && (c.dialed.IsValid() || time.Since(l.upSince) < settleTime) {
		c.fail(errSuperseded)
		return nil
	}
	err := l.setUp(c)
	if old != nil {
		// Even a failed set-up may have taken the tunnel from it.
		old.fail(cmp.Or(err, errSuperseded))
	}
	if err != nil {
		c.fail(err)
		return err
	}
	if l.stopDial != nil {
		l.stopDial()
	}
	c.pump(&l.wg)
	l.current.Store(c)
	l.inbox, l.upSince = c.inbox, time.Now()
	l.retry, l.patience, l.logged = nil, nil, ""
	l.node.config.Count("peer_up")
	l.node.config.Log.Info("peer is up", "peer", l.Zone, "address", c.stream.RemoteAddr().String())
	l.node.config.Handle(Event{Peer: l.Zone, Kind: Up, Block: l.block})
	return nil
}

func (l *link) lost() {
	err := context.Cause(l.current.Swap(nil).ctx)
	l.inbox = nil
	l.node.config.Count("peer_lost")
	switch {
	case errors.Is(err, errQueueFull):
		l.node.config.Count("limit_send_queue")
	case errors.Is(err, errOversized):
		l.node.config.Count("limit_message_size")
	}
	if time.Since(l.upSince) > deadInterval {
		l.backoff = 0 // a connection that fails at once is no better than none
	}
	l.backOff()
	l.down(err)
}

func (l *link) down(err error) {
	l.patience = nil
	if !errors.Is(err, errSlowDial) && err.Error() != l.logged {
		l.logged = err.Error()
		l.node.config.Log.Warn("peer is down", "peer", l.Zone, "cause", l.logged)
	}
	l.node.config.Handle(Event{Peer: l.Zone, Kind: Down, Err: err})
}
