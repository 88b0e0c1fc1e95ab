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

	"customeredge/cetp/internal/multipath"
)

const (
	minBackoff = 250 * time.Millisecond // also the least time between two dials
	maxBackoff = 30 * time.Second
	// dialPatience is how long a call of Dial goes without an Up or a Down.
	dialPatience = 1500 * time.Millisecond
	// settleTime is how long a new connection is safe from others by the same
	// process. Those come of both sides dialing at once.
	settleTime = 2 * time.Second
	// giveUpTime is how long we go on dialing a lost site that only fits a pattern.
	giveUpTime = 24 * time.Hour
	// recheckInterval bounds how late an expiry is noticed if the clock is set.
	recheckInterval = time.Minute
)

var (
	errSuperseded     = errors.New("another connection was chosen")
	errSlowDial       = errors.New("still trying to connect")
	errNewCredentials = errors.New("reconnecting with new credentials")
	errNoRelay        = errors.New("it has no relay any more")
)

// A liaison keeps up the control connection to one peer. All of that peer's events
// come from the goroutine of run, which is what puts them in order.
type liaison struct {
	zone string
	node *Node

	current atomic.Pointer[conn]
	paths   atomic.Pointer[multipath.Peer] // nil unless it has a block
	inbound chan *conn                     // greeted connections
	wanted  chan struct{}                  // Dial was called
	changed chan struct{}                  // SetTrust or SetUplinks was called
	done    chan struct{}                  // run has returned
	stalled atomic.Bool                    // TLS has timed out on an open socket

	// Under node.mu.
	state PeerState
	probe bool

	// The rest belongs to run.
	wg       sync.WaitGroup
	inbox    <-chan Message // of current
	upSince  time.Time
	lostAt   time.Time
	stopDial context.CancelFunc // nil unless dialing
	lastDial time.Time
	backoff  time.Duration
	retry    <-chan time.Time
	patience <-chan time.Time
	logged   string // the last failure in the log
	retired  bool

	// The tunnel outlives a connection, but not the proof that it rests on.
	block   netip.Prefix
	proof   proof
	recheck <-chan time.Time

	stopPaths context.CancelFunc
	moved     <-chan struct{} // of paths
	move      move
	narrowed  int // as last reported

	nudge      <-chan time.Time // while our WireGuard handshake is unanswered
	nudgeAfter time.Duration
}

type dialResult struct {
	conn *conn
	err  error
}

func (l *liaison) run(life context.Context) {
	defer close(l.done)
	defer l.wg.Wait()
	ctx, cancel := context.WithCancel(life)
	defer cancel()
	dialed := make(chan dialResult, 1)
	l.retry = time.After(0)
	for ctx.Err() == nil && !l.retired {
		select {
		case <-ctx.Done():
		case <-l.retry:
			l.startDial(ctx, dialed)
		case <-l.moved:
			l.followPaths()
			l.reportPaths()
		case <-l.move.timer:
			l.move.timer = nil
			l.move.tries++
			l.startDial(ctx, dialed)
		case r := <-dialed:
			l.finishDial(ctx, r)
		case c := <-l.inbound:
			if err := l.adopt(ctx, c); err != nil {
				l.node.handshakeFailed(c, err)
			}
		case <-l.wanted:
			l.hurry()
		case <-l.patience:
			l.down(errSlowDial)
		case <-l.changed:
			l.review()
			l.hurry()
		case <-l.recheck:
			l.review()
		case <-l.nudge:
			l.nudgeTunnel()
		case m, ok := <-l.inbox:
			if ok {
				l.node.config.Handle(Event{Peer: l.zone, Kind: Received, Message: m})
			} else if ctx.Err() == nil {
				l.lost()
			}
		}
	}
}

func (l *liaison) startDial(ctx context.Context, result chan<- dialResult) {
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

func (l *liaison) finishDial(ctx context.Context, r dialResult) {
	l.stopDial()
	l.stopDial = nil
	if r.err == nil {
		r.err = l.adopt(ctx, r.conn)
	}
	if ctx.Err() != nil || l.retired {
		return
	}
	if l.current.Load() != nil {
		l.followPaths()
		return
	}
	l.node.config.Count("dial_failed")
	l.backOff()
	l.down(r.err)
	if listed := l.node.currentTrust().peers[l.zone] != nil; !listed && (l.proof == nil || time.Since(l.lostAt) > giveUpTime) {
		l.dismiss(r.err)
	}
}

// hurry brings the next dial forward.
func (l *liaison) hurry() {
	if l.current.Load() != nil {
		return
	}
	l.retry = time.After(time.Until(l.lastDial.Add(minBackoff)))
	if l.patience == nil {
		l.patience = time.After(dialPatience)
	}
}

func (l *liaison) backOff() {
	l.backoff = min(max(2*l.backoff, minBackoff), maxBackoff)
	l.retry = time.After(l.backoff + rand.N(l.backoff/4))
}

// spare reports whether c is not needed, as it only comes of both sides dialing at once. A TCP
// connection between other addresses than the current one's is a move, and so is needed.
func (l *liaison) spare(c *conn) bool {
	old := l.current.Load()
	if !l.leads() || old == nil || old.ctx.Err() != nil || old.key != c.key || !old.proof[0].Equal(c.proof[0]) {
		return false
	}
	noBetter := c.circuit != nil || old.local() == c.local() && old.remote().Addr() == c.remote().Addr()
	return noBetter && !l.controlIsBroken() && (c.outbound() || time.Since(l.upSince) < settleTime)
}

// adopt makes a greeted connection the current one. The newest wins, since a peer
// dials only if it has restarted or has lost the old one.
func (l *liaison) adopt(ctx context.Context, c *conn) error {
	if l.spare(c) {
		c.fail(errSuperseded)
		return nil
	}
	// The trust may have changed since the handshake began.
	t := l.node.currentTrust()
	expires, err := t.verify(time.Now(), l.zone, c.proof)
	if err == nil && !l.block.IsValid() {
		if l.block, err = l.node.takeBlock(l); err == nil {
			l.startPaths(ctx)
		}
	}
	if err != nil {
		c.fail(err)
		return err
	}
	l.proof, l.recheck = c.proof, time.After(0)
	l.paths.Load().SetTerms(t.peer(l.zone).terms())
	err = l.setUp(c)
	if old := l.current.Load(); old != nil {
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
	l.retry, l.patience, l.logged, l.move = nil, nil, "", move{}
	l.publish(PeerState{Connected: true, Address: c.remote(), Key: c.proof.key(), Expires: expires, tunnelKey: c.key})
	l.node.config.Count("peer_up")
	l.node.config.Log.Info("peer is up", "peer", l.zone, "address", c.where())
	l.node.config.Handle(Event{Peer: l.zone, Kind: Up, Block: l.block})
	l.node.relayIsUp(l.zone)
	l.reportPaths()
	if c.circuit != nil {
		l.followPaths()
	}
	return nil
}

// review holds the connection and the tunnel to the trust and the time of now.
func (l *liaison) review() {
	t := l.node.currentTrust()
	l.recheck = nil
	if l.proof == nil {
		return // if the peer has been removed, its next dial fails and retires it
	}
	expires, err := t.verify(time.Now(), l.zone, l.proof)
	if err != nil {
		l.node.config.Count("peer_distrusted")
		l.dismiss(l.node.noteDistrust(l.zone, err))
		return
	}
	entry := t.peer(l.zone)
	l.paths.Load().SetTerms(entry.terms())
	l.node.tunnel.setAnchor(l.block, entry.Anchor)
	if !expires.IsZero() {
		l.recheck = time.After(min(time.Until(expires)+time.Millisecond, recheckInterval))
	}
	switch c := l.current.Load(); {
	case c == nil:
	case !c.trust.sameCredentials(t):
		c.fail(errNewCredentials)
	case c.circuit != nil && len(entry.Via) == 0:
		c.fail(errNoRelay)
	}
}

// dismiss takes from the peer all that it has.
func (l *liaison) dismiss(cause error) {
	if c := l.current.Swap(nil); c != nil {
		c.fail(cause)
		l.backOff()
	}
	if l.block.IsValid() {
		l.node.tunnel.remove(l.block)
		l.stopPaths()
		l.paths.Store(nil)
		l.reportMTU(0)
		l.node.config.Log.Warn("peer is cut off", "peer", l.zone, "cause", cause.Error())
	}
	l.node.noteAddress(l.zone, netip.AddrPort{})
	l.publish(PeerState{Cause: cause.Error()})
	l.node.config.Handle(Event{Peer: l.zone, Kind: Gone, Err: cause})
	l.node.freeBlock(l.block) // only now that no session has a tag from it
	l.block, l.proof, l.move = netip.Prefix{}, nil, move{}
	l.inbox, l.recheck, l.nudge, l.moved = nil, nil, nil, nil
	l.retired = l.node.retire(l)
}

func (l *liaison) lost() {
	err := context.Cause(l.current.Swap(nil).ctx)
	l.inbox, l.lostAt = nil, time.Now()
	l.node.tunnel.rest(l.block)
	l.paths.Load().Disconnect()
	l.node.config.Count("peer_lost")
	switch {
	case errors.Is(err, errQueueFull):
		l.node.config.Count("limit_send_queue")
	case errors.Is(err, errOversized):
		l.node.reject(l.zone, "limit_message_size", err.Error())
	}
	if time.Since(l.upSince) > deadInterval {
		l.backoff = 0 // a connection that fails at once is no better than none
	}
	l.backOff()
	if errors.Is(err, errNewCredentials) {
		l.hurry()
	}
	l.down(err)
}

func (l *liaison) down(err error) {
	l.patience = nil
	if !errors.Is(err, errSlowDial) {
		l.publish(PeerState{Cause: err.Error()})
		// A LAN host can make up any number of zones that fit a pattern.
		if err.Error() != l.logged && (l.proof != nil || l.node.currentTrust().peers[l.zone] != nil) {
			l.logged = err.Error()
			l.node.config.Log.Warn("peer is down", "peer", l.zone, "cause", l.logged)
		}
	}
	l.node.config.Handle(Event{Peer: l.zone, Kind: Down, Err: err})
}

// nudgeTunnel repeats a WireGuard handshake sooner than WireGuard would.
func (l *liaison) nudgeTunnel() {
	l.nudge, l.nudgeAfter = nil, 2*l.nudgeAfter
	if l.node.tunnel.nudge(l.block) {
		l.node.config.Count("tunnel_handshake_repeated")
		if l.nudgeAfter < handshakeTimeout {
			l.nudge = time.After(l.nudgeAfter)
		}
	}
}
